"""Finding a config, reading its YAML, and applying `key=value` overrides."""

import io
import sys
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.nodes import ScalarNode
from ruamel.yaml.representer import RoundTripRepresenter

from crjax.cli.config.schema import Config, validate
from crjax.cli.config.yaml_text import BOOLEANS, MAX_BYTES, MAX_DEPTH, decode, parse
from crjax.coding.codes import CODES
from crjax.data.options import READING_KEYS
from crjax.errors import InputError, suggestion
from crjax.options import is_url
from crjax.simulation.delays import DELAY_KEYS, delay_kind

_NAMED_BLOCKS = ("data", "model", "optimizer", "scheme", "delays", "scheme.code")
_PACKAGE = Path(__file__).parents[2]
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
    try:
        with path.open("rb") as file:
            settings = parse(decode(file.read(MAX_BYTES + 1), str(path)), str(path))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not isinstance(settings, dict):
        raise InputError(f"{path} is not a config. It needs `data:` and `model:` blocks.")
    # Blocks come before their keys, or `optimizer=sgd` would undo `optimizer.learning_rate=1`.
    changes = dict(sorted(map(parse_override, overrides), key=lambda pair: pair[0].count(".")))
    _drop_outdated(settings, changes)
    for key, value in changes.items():
        _assign(settings, key, value)
    _drop_ineffective(settings, changes, everywhere=_is_from_earlier_release(path))
    config = validate(settings)
    for block, key in (config.data, "path"), (config, "validation"), (config, "start"):
        if isinstance(text := getattr(block, key), str):
            setattr(block, key, _absolute(text, path.parent))
    if isinstance(config.hosts, str) and config.hosts != "slurm":
        config.hosts = _absolute(config.hosts, path.parent)
    if config.delays and isinstance(text := config.delays.get("path"), str):
        config.delays["path"] = _absolute(text, path.parent)
    return config


def _absolute(text: str, config_folder: Path) -> str:
    """A relative path is looked for in the working directory, and then beside the config."""
    if is_url(text):  # it stays as typed, so that whatever reads it can say what is wrong
        return text
    given = Path(text).expanduser()
    beside = not given.exists() and (config_folder / given).exists()
    return str((config_folder / given if beside else given).absolute())


def reading_options(overrides: Sequence[str]) -> dict[str, Any]:
    """`load_data`'s arguments from overrides, with or without `data.` before them."""
    data: dict[str, object] = {"path": ""}
    for key, value in (parse_override(f"data.{text.removeprefix('data.')}") for text in overrides):
        if (name := key.removeprefix("data.")) not in READING_KEYS:
            raise InputError(f"{name} is not a way to read. {suggestion(name, READING_KEYS)}")
        data[name] = value
    return validate({"data": data, "model": "linear"}).data.reading_options()


def reach_user_code(config_path: Path) -> None:
    """Extends `sys.path`, for a user's modules beside the config or in the working directory."""
    sys.path += [str(folder.absolute()) for folder in (config_path.parent, Path.cwd())]


class _Representer(RoundTripRepresenter):
    """Writes YAML in which words such as `no` are quoted."""

    def represent_text(self, text: str) -> ScalarNode:
        style = "'" if text.lower() in BOOLEANS else None  # or it would be read as a boolean
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)


_Representer.add_representer(str, _Representer.represent_text)


def dump_config(config: Config) -> str:
    """The config as YAML that `load_config` reads back, with its defaults written out."""
    yaml, text = YAML(), io.StringIO()
    yaml.Representer = _Representer
    settings = config.model_dump(exclude={"epochs" if config.epochs is None else "steps"})
    yaml.dump(settings | {"scheme": config.scheme.model_dump(exclude_none=True)}, text)
    return text.getvalue()


def parse_override(override: str) -> tuple[str, object]:
    """The dotted key and the value of `key=value`."""
    key, equals, text = override.partition("=")
    if not equals or not all(key.split(".")):
        raise InputError(f"{override!r} is not an override. Write key=value, as in scheme.depth=1.")
    if key.count(".") >= MAX_DEPTH:
        raise InputError(f"An override is nested over {MAX_DEPTH} levels deep. Flatten it.")
    # A bare comma, bar or tab is not YAML.
    is_mark = key in ("data.separator", "data.decimal") and len(text) == 1
    is_path = key in ("output", "start", "data.path", "delays.path") and text not in ("", "null")
    return key, text if is_path or is_mark else parse(text, f"The value of {key}", key)


def _as_block(key: str, value: Any) -> Any:
    """A block that was given by its name alone, as in `model: mlp`, in its long form."""
    return {"name": value} if key in _NAMED_BLOCKS and isinstance(value, str) else value


def _drop_outdated(settings: dict[str, Any], changes: dict[str, Any]) -> None:
    """Removes the file's keys that would conflict with an override, as `epochs` with `steps`."""
    for given in settings, changes:
        for name in given.keys() & set(_NAMED_BLOCKS) - {"scheme.code"}:
            given[name] = _as_block(name, given[name])
    data = settings.get("data")
    if isinstance(data, dict) and changes.get("data.path") and data.get("name") == "digits":
        del data["name"]
    if changes.get("steps") and settings.pop("epochs", None):
        settings["sampling"] = settings.get("sampling") or "epochs"
    if changes.get("epochs"):
        settings.pop("steps", None)
    if isinstance(scheme := settings.get("scheme"), dict):
        for key, other in ("workers", "depth"), ("depth", "workers"):
            if changes.get(f"scheme.{key}"):
                scheme.pop(other, None)


def _drop_ineffective(settings: dict[str, Any], typed: Collection[str], everywhere: bool) -> None:
    """Removes the file's keys that an override has left without effect, or `everywhere` all such.

    Those that remain are refused when the delays and the scheme are built.
    """

    def is_typed(*keys: str) -> bool:
        return any(f"{text}.".startswith(f"{key}.") for key in keys for text in typed)

    delays, scheme = settings.get("delays"), settings.get("scheme")
    if isinstance(delays, dict) and "delays" not in typed:
        unused = set()
        if everywhere or is_typed("delays.name"):
            known = {key for keys in DELAY_KEYS.values() for key in keys}
            unused = known - set(DELAY_KEYS[delay_kind(delays)])
        for key, other in ("path", "slowdowns"), ("slowdowns", "path"):
            if is_typed(f"delays.{key}") and delays.get(key) is not None:
                unused.add(other)
        kept = [key for key in delays if key not in unused or is_typed(f"delays.{key}")]
        settings["delays"] = {key: delays[key] for key in kept}
    if isinstance(scheme, dict) and "scheme" not in typed and not is_typed("scheme.stragglers"):
        code = _as_block("scheme.code", scheme.get("code"))
        is_custom = isinstance(code, dict) and code.get("name") not in [*CODES]
        takes_code = scheme.get("name") in (None, "cr", "gc")
        if is_custom and takes_code and (everywhere or is_typed("scheme.code", "scheme.name")):
            settings["scheme"] = scheme | {"stragglers": None}


def _is_from_earlier_release(path: Path) -> bool:
    """Whether it is the config of a run from before keys without effect were refused."""
    is_of_run = path.name == "config.yaml" and path.with_name("manifest.json").exists()
    return is_of_run and not path.with_name("identity.json").exists()


def _assign(settings: dict[str, Any], key: str, value: object) -> None:
    """Sets a dotted key, and makes the blocks on the way to it."""
    *parents, last = key.split(".")
    for parent in parents:
        inner = settings.get(parent)
        if parent == "code" and isinstance(inner, str):  # as in `scheme.code.copies=3`
            inner = {"name": inner}
        # A copy, since a YAML alias may share this block with another key.
        settings[parent] = dict(inner) if isinstance(inner, dict) else {}
        settings = settings[parent]
    settings[last] = value
