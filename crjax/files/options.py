"""The options with which a user says how a file is to be read."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

from crjax.errors import InputError
from crjax.files.table import ColumnRoles

LABEL_NAMES = ("y", "label", "labels", "target")
"""The names that mark the label among columns that have no order."""


@dataclass(frozen=True)
class ReadOptions:
    """The checked arguments of `load_data`, which describes each of them."""

    label: str | int | None = None
    missing: str = "error"
    header: bool | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    ignore: Sequence[str | int] = ()
    categorical: Sequence[str | int] = ()
    like: ColumnRoles | None = None
    """For held-out rows: the training data's columns, which are then found by name."""

    def __post_init__(self) -> None:
        if self.missing not in ("error", "drop", "fill"):
            raise InputError(f"missing is {self.missing!r}. Use error, drop or fill.")
        mark = {"point": ".", "comma": ","}.get(self.decimal or "", self.decimal)
        object.__setattr__(self, "decimal", mark)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal is {self.decimal!r}. Use '.' or ','.")
        if self.header not in (None, True, False) or type(self.header) is int:
            raise InputError(f"header is {self.header!r}. Use true or false.")
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(f"encoding {self.encoding!r} is unknown. Try cp1252 or gbk.") from None

    def allow_only(self, names: Sequence[str], what: str) -> None:
        """Raises if an option outside `names` is set, since it would have no effect on `what`."""
        for option in fields(self):
            value = getattr(self, option.name)
            is_given = option.name in READING_KEYS and value not in (option.default, [])
            if is_given and option.name not in names:
                raise InputError(f"data.{option.name} does not apply to {what}. Remove it.")


READING_KEYS = tuple(option.name for option in fields(ReadOptions) if option.name != "like")
"""The options that a user can set, as arguments of `load_data` or in a config's `data` block."""
