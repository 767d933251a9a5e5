"""Arrow's types and pandas' metadata, as every reader of typed columns interprets them."""

import re

import pyarrow as pa
from pyarrow import types

TEXT_TYPES = (pa.string(), pa.large_string(), pa.string_view())
UNNAMED_INDEX = re.compile(r"__index_level_\d+__")
"""The name under which pandas saves an index that has none."""


def is_list(kind: pa.DataType) -> bool:
    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


def is_number(kind: pa.DataType) -> bool:
    """Whether a type converts to floats, as booleans and columns of only nulls do too."""
    tests = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean, types.is_null
    return any(test(kind) for test in tests)


def kind_of(kind: pa.DataType) -> str:
    """A description that is the same for all types whose values can stand in one column."""
    if types.is_dictionary(kind):
        return kind_of(kind.value_type)
    if isinstance(kind, pa.BaseExtensionType):
        return kind_of(kind.storage_type)
    if is_list(kind):
        return f"lists of {kind_of(kind.value_type)}"
    return "numbers" if is_number(kind) else "text" if kind in TEXT_TYPES else str(kind)


def decoded(array: pa.Array) -> pa.Array:
    """The values of a dictionary array. Other arrays stay as they are."""
    if not types.is_dictionary(array.type):
        return array
    if types.is_string_view(array.type.value_type):  # polars' kind, which has no `take`
        return array.dictionary.cast(pa.string()).take(array.indices)
    return array.dictionary_decode()


def as_floats(array: pa.Array) -> pa.Array:
    if types.is_decimal(array.type):  # the direct cast is not correctly rounded
        array = array.cast(pa.string())
    return array if array.type == pa.float64() else array.cast(pa.float64(), safe=False)


def pandas_types(schema: pa.Schema) -> dict[str, str]:
    """pandas' type for each column, in the DataFrame's order. Empty if pandas did not write it."""
    columns = (schema.pandas_metadata or {}).get("columns", [])
    return {entry.get("field_name"): entry.get("pandas_type") for entry in columns}


def pandas_index(schema: pa.Schema) -> list[str]:
    """The columns that pandas recorded as the DataFrame's index."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in schema.names if name in index]
