"""The keys of a config, with their types and defaults. docs/config.md describes each."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    model_validator,
)

from crjax.blocks import Block
from crjax.files.options import READING_KEYS
from crjax.options import Amount, ClusterOptions, Count, GradientOptions, RunOptions
from crjax.schemes import SCHEMES
from crjax.simulation.blocks import NetworkBlock


def _listed(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]


def _classes(value: Any) -> object:
    """Checks `data.classes`, which is a number of classes, a list of their labels, or 0."""
    kinds = {type(item) for item in value} if isinstance(value, list) else set()
    is_list = kinds and (kinds == {str} or kinds <= {int, float, bool}) and len(set(value)) > 1
    if not is_list and not (type(value) is int and (value == 0 or 2 <= value <= 10**7)):
        raise ValueError(
            "give the number of classes, a list of all their labels, or 0 for regression"
        )
    return value


def _validation(value: object) -> object:
    """Checks `validation`, which is a bool, a fraction, a path or a split."""
    value = {"split": "test"} if value == "test" else value
    is_split = (
        isinstance(value, dict) and value.keys() == {"split"} and isinstance(value["split"], str)
    )
    is_fraction = isinstance(value, float) and 0 < value < 1
    if not (is_split or is_fraction or (isinstance(value, bool | str) and value != "")):
        raise ValueError(
            "give true for the data's own validation or test split, {split: name} for another, "
            "a fraction to hold out, or a path"
        )
    return value


def _code(value: object) -> object:
    """Checks the form of `scheme.code`."""
    is_block = isinstance(value, dict) and isinstance(value.get("name"), str)
    if not (is_block or isinstance(value, str | list)):
        raise ValueError("give a name, a block with a name and arguments, or a matrix")
    return value


def _hosts(value: object) -> object:
    """Checks the form of `hosts`."""
    is_list = isinstance(value, list) and all(isinstance(host, str) for host in value)
    if not (value and (is_list or isinstance(value, str))):
        raise ValueError("give a list such as [alpha:4, beta:4], the path of a hostfile, or slurm")
    return value


def _function_name(value: str) -> str:
    if ":" not in value:
        raise ValueError("name your function, as in my_module:f")
    return value


FunctionName = Annotated[str, AfterValidator(_function_name)]
_BY_COLUMN = "Give a column's name or its index."
_REQUIRED = Field(description="`data: digits` and `model: mlp` are a start.")
Columns = Annotated[list[str | int], BeforeValidator(_listed)]


class Section(Block):
    """A block of a config, in which a value of another type is an error."""

    model_config = ConfigDict(strict=True)

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, value: object) -> object:
        """Accepts shorthands: a name for a whole block, and 1e4 for a count."""
        if isinstance(value, str) and "name" in cls.model_fields:
            return {"name": value}  # `model: mlp`
        if not isinstance(value, dict):
            return value
        return {
            key: int(item) if key in cls.model_fields and _is_whole(item) else item
            for key, item in value.items()
        }


def _is_whole(value: object) -> bool:
    return isinstance(value, float) and value.is_integer() and abs(value) < 2**31


class OpenSection(Section):
    """A block whose other keys go to the function that it names."""

    model_config = ConfigDict(extra="allow")

    @property
    def options(self) -> dict[str, Any]:
        """The keys that are passed on to the function."""
        assert self.model_extra is not None
        return self.model_extra


class DataConfig(Section):
    """The `data` block: which data, and how it is read and split."""

    name: str | None = None
    path: str | None = None
    label: str | int | None = Field(None, description=_BY_COLUMN)
    missing: Literal["error", "drop", "fill"] = "error"
    header: bool | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal["point", "comma", ".", ","] | None = None
    ignore: Columns = Field(default_factory=list, description=_BY_COLUMN)
    categorical: Columns = Field(default_factory=list, description=_BY_COLUMN)
    rows: Count | None = None
    features: Count | None = None
    classes: Annotated[Any, AfterValidator(_classes)] = None
    standardize: bool = False
    test_fraction: Annotated[float, Field(ge=0, lt=1)] = 0.0

    @model_validator(mode="after")
    def _has_source(self) -> Self:
        if self.name is None and self.path is None:
            raise ValueError("give data.name, such as digits, or data.path")
        if self.features is not None and self.name != "synthetic":
            raise ValueError("data.features is only for synthetic data; remove it")
        given = list(self.reading_options())
        if given and self.name is not None and ":" not in self.name:
            raise ValueError(
                f"data.{given[0]} is only for your own file; remove it, or set data.name=null"
            )
        return self

    def reading_options(self) -> dict[str, Any]:
        """The arguments of `load_data` that differ from their defaults."""
        return self.model_dump(include=set(READING_KEYS), exclude_defaults=True)


class ModelConfig(OpenSection):
    """The `model` block: a built-in model or a user's function, and its arguments."""

    name: str
    l2: Amount = 0.0


class OptimizerConfig(OpenSection):
    """The `optimizer` block: an optax optimizer or a user's function, and its arguments."""

    name: str = "sgd"
    learning_rate: Any = None


class SchemeConfig(Section):
    """The `scheme` block.

    Keys that the named scheme lacks stay unused, so that `scheme.name=umw` works on any config.
    """

    name: Literal[*SCHEMES] = "cr"  # type: ignore[valid-type]
    fanout: int | None = None
    depth: int | None = None
    workers: int | None = None
    stragglers: int | None = None
    code: Annotated[Any, AfterValidator(_code)] = None


class Config(Section, GradientOptions, ClusterOptions, RunOptions):
    """A whole config: the options of `crjax.train`, and what its other arguments are built from."""

    data: Annotated[DataConfig, _REQUIRED]
    model: Annotated[ModelConfig, _REQUIRED]
    loss: FunctionName | None = None
    optimizer: OptimizerConfig = Field(default_factory=OptimizerConfig)
    scheme: SchemeConfig = Field(default_factory=SchemeConfig)
    network: NetworkBlock = Field(default_factory=NetworkBlock)
    trainable: Annotated[list[str], BeforeValidator(_listed), Field(min_length=1)] | None = None
    sharding: dict[str, list[str | list[str] | None]] | None = None
    hosts: Annotated[Any, AfterValidator(_hosts)] = None
    dtype: Literal["float32", "float64"] = "float32"
    validation: Annotated[Any, AfterValidator(_validation)] = None
    evaluate: FunctionName | None = None
    callback: FunctionName | None = None
    start: str | None = None
    output: str | None = None
