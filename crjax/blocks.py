"""Blocks of `key: value` pairs, which pydantic checks, and its errors in the user's terms.

pydantic is slow to import, so ranks never import this module.
"""

from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from pydantic_core import ErrorDetails

from crjax.errors import InputError, suggestion


class Block(BaseModel):
    """A config or one of its blocks. An unknown key is an error, and null means the default."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, value: object) -> object:
        if not isinstance(value, dict):
            return value
        return {key: item for key, item in value.items() if item is not None}


_Block = TypeVar("_Block", bound=Block)


def validated(kind: type[_Block], value: object, name: str = "") -> _Block:
    """`value` as a block of this kind, which messages call `name`.

    Raises:
        InputError: with the first wrong key and its fix.
    """
    try:
        return kind.model_validate(value)
    except ValidationError as error:
        # A misspelt key also leaves its right spelling missing: report the cause.
        first = min(error.errors(), key=lambda entry: entry["type"] != "extra_forbidden")
        raise InputError(_explain(first, kind, name)) from None


def _explain(error: ErrorDetails, block: Any, key: str) -> str:
    """One of pydantic's errors as a message. A field's description says what it should hold."""
    advice = None
    for part in error["loc"]:
        if not (isinstance(block, type) and issubclass(block, Block)):
            break  # the rest is a place in a list, or a member of a union
        key = f"{key}.{part}".lstrip(".")
        if part not in block.model_fields:
            return f"The key {key} is unknown. {suggestion(part, block.model_fields)}"
        field = block.model_fields[str(part)]
        block, advice = field.annotation, field.description
    given = f"{key} is {error['input']!r:.200}"
    match error["type"]:
        case "missing" if not advice:
            return f"{key} is missing. Add it."
        case "missing":
            return f"{key} is missing or incomplete. {advice}"
        case "value_error":
            return f"In {key}: {error['ctx']['error']}."
        case _ if advice:
            return f"{key} has {error['input']!r:.200}. {advice}"
        case "model_type" | "dict_type":
            return f"{given}. It should be a block of `key: value` lines, or in Python a dict."
        case "int_type" | "float_type" if isinstance(error["input"], str):
            return f"{given}, which is text. Write a number, without quotes or commas."
        case _:
            return f"{given}. {error['msg'].replace('Input', 'It', 1)}."
