"""Finding, reading and writing a config's file."""

import importlib.resources
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from crjax.blocks import validated
from crjax.cli.config import yaml_text
from crjax.cli.config.overrides import (
    apply_overrides,
    drop_unused_delays,
    drop_unused_stragglers,
    parse_override,
)
from crjax.cli.config.schema import Config
from crjax.errors import InputError, suggestion
from crjax.files.options import READING_KEYS
from crjax.options import is_url

_PACKAGE = Path(str(importlib.resources.files("crjax")))
# The shipped configs are inside the package in a wheel, and beside it in a checkout.
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def shipped_configs() -> dict[str, Path]:
    """The configs that come with crjax, by names such as `quickstart`."""
    paths = sorted(SHIPPED.rglob("*.yaml"))
    return {path.relative_to(SHIPPED).with_suffix("").as_posix(): path for path in paths}


def find_config(name: str) -> Path:
    """The file at the path `name`, or else the shipped config of that name."""
    if Path(name).exists() and not Path(name).is_dir():
        return Path(name)
    shipped = shipped_configs()
    if name in shipped:
        return shipped[name]
    if Path(name).is_dir():
        raise InputError(f"{name} is a folder. Name a YAML file, such as a run's config.yaml.")
    raise InputError(
        f"There is no file {name}, and no shipped config of that name. {suggestion(name, shipped)}"
    )


def load_config(path: Path, overrides: Sequence[str] = ()) -> Config:
    """Reads and validates a config, with `key=value` overrides applied and its paths absolute."""
    settings = yaml_text.read(path)
    if not isinstance(settings, dict):
        raise InputError(f"{path} is not a config. It needs `data:` and `model:` blocks.")
    if _is_from_earlier_release(path):
        drop_unused_delays(settings)
        drop_unused_stragglers(settings)
    apply_overrides(settings, overrides)
    config = validated(Config, settings)
    config.data.path = _absolute(config.data.path, path.parent)
    config.validation = _absolute(config.validation, path.parent)
    config.start = _absolute(config.start, path.parent)
    if config.hosts != "slurm":
        config.hosts = _absolute(config.hosts, path.parent)
    if config.delays and "path" in config.delays:
        config.delays["path"] = _absolute(config.delays["path"], path.parent)
    return config


def _absolute(value: Any, config_folder: Path) -> Any:
    """The value, made absolute if it is a path. It may be relative to here, or to the config."""
    if not isinstance(value, str) or is_url(value):  # whatever reads a URL says what is wrong
        return value
    given = Path(value).expanduser()
    beside = not given.exists() and (config_folder / given).exists()
    return str((config_folder / given if beside else given).absolute())


def reading_options(overrides: Sequence[str]) -> dict[str, Any]:
    """`load_data`'s arguments from overrides, with or without `data.` before them."""
    data: dict[str, object] = {"path": ""}
    for text in overrides:
        key, value = parse_override(f"data.{text.removeprefix('data.')}")
        name = key.removeprefix("data.")
        if name not in READING_KEYS:
            raise InputError(f"{name} is not a way to read. {suggestion(name, READING_KEYS)}")
        data[name] = value
    return validated(Config, {"data": data, "model": "linear"}).data.reading_options()


def reach_user_code(config_path: Path) -> None:
    """Extends `sys.path`, for a user's modules beside the config or in the working directory."""
    sys.path += [str(folder.absolute()) for folder in (config_path.parent, Path.cwd())]


def dump_config(config: Config) -> str:
    """The config as YAML that `load_config` reads back, with its defaults written out."""
    settings = config.model_dump(exclude={"epochs" if config.epochs is None else "steps"})
    return yaml_text.dump(settings | {"scheme": config.scheme.model_dump(exclude_none=True)})


def _is_from_earlier_release(path: Path) -> bool:
    """Whether it is the config of a run from before keys without effect were refused."""
    is_of_run = path.name == "config.yaml" and path.with_name("manifest.json").exists()
    return is_of_run and not path.with_name("identity.json").exists()
