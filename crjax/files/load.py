"""`load_data`, which reads a user's table or file, and recognizes its format by its content.

The readers that need pyarrow are imported where they are used, since it slows start-up.
"""

import io
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from crjax.errors import InputError
from crjax.files.input_file import InputFile
from crjax.files.libsvm import is_libsvm, read_libsvm
from crjax.files.npz import read_npz
from crjax.files.options import ReadOptions
from crjax.files.prepare import ArraySplit, DataSet, Split, checked
from crjax.files.table import Table, with_features_of

_OTHER_FORMATS = {
    b"\x93NUMPY": "a single .npy array",
    b"ARROW1\0\0": "a Feather file",
    b"\x89HDF": "an HDF5 file",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"\x1f\x8b": "compressed twice",
    **{bytes([0x80, protocol]): "a pickle, which is never loaded" for protocol in range(2, 6)},
    **dict.fromkeys((b'{"', b'[{"', b"[[", b"{\n", b"[\n"), "JSON"),
}


def load_data(
    path: str | os.PathLike[str] | object,
    label: str | int | None = None,
    *,
    missing: str = "error",
    header: bool | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    ignore: Sequence[str | int] = (),
    categorical: Sequence[str | int] = (),
) -> Table:
    """Read a CSV, TSV, Parquet, LIBSVM or `.npz` file, a Parquet folder, or a DataFrame.

    What is left at None is worked out from the file, and the result's `notes` say how. Where the
    file allows two readings, an `InputError` names the option that settles it.

    Args:
        path: a file, which may be compressed with gzip, bzip2 or xz; a folder of Parquet files;
            or a pandas or polars DataFrame, or a pyarrow Table.
        label: the label's column, by name or by index from 0. The default is the one named
            label or target, or else the last.
        missing: "error", "drop" the rows that have missing cells, or "fill" those cells.
        header: whether the first row names the columns.
        encoding: the code page of a file that is not Unicode, such as "cp1252".
        separator: one character, or "tab" or "whitespace".
        decimal: "." or ",". The other mark may then group thousands.
        ignore: columns to leave out.
        categorical: columns to read as text, whatever they hold.

    Returns:
        A table with `features`, `labels`, `feature_names` and `notes`. If the data has a test
        split, that is in `test_features` and `test_labels`.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "drinks.csv")
        ...     _ = path.write_text("size;kind\\n1,5;tea\\n2;coffee\\n")
        ...     table = load_data(path, label="kind")
        >>> table.features.tolist(), table.labels.tolist()
        ([[1.5], [2.0]], ['tea', 'coffee'])
    """
    options = ReadOptions(
        label=label,
        missing=missing,
        header=header,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        ignore=_as_tuple(ignore),
        categorical=_as_tuple(categorical),
    )
    if not isinstance(path, str | os.PathLike):
        from crjax.files.tabular.typed_tables import read_frame

        return read_frame(path, options)
    if os.path.isdir(expanded := Path(path).expanduser()):
        from crjax.files.parquet import ParquetFolder

        return ParquetFolder(expanded, options).read()
    return _read_file(expanded, options)


def as_data_set(found: Table | DataSet, options: ReadOptions) -> DataSet:
    """A table's splits, checked."""
    if isinstance(found, DataSet):
        return found
    splits: dict[str, Split] = {
        "training": ArraySplit(*checked(found.features, found.labels, "training"))
    }
    if found.test_features is not None and found.test_labels is not None:
        splits["test"] = ArraySplit(*checked(found.test_features, found.test_labels, "test"))

    def read_held_out(path: Path, split: str | None) -> Split:
        table = _load_held_out(path, found, options, split)
        return ArraySplit(*checked(table.features, table.labels, "validation"))

    return DataSet(
        splits,
        read_held_out,
        notes=found.notes,
        feature_names=found.feature_names,
        true_weights=found.true_weights,
        validation_split=found.validation_split,
    )


def _load_held_out(
    path: Path, training: Table, options: ReadOptions, split: str | None = None
) -> Table:
    """The validation rows in a file or a Parquet folder, with the features of `training`."""
    if os.path.isdir(path):
        from crjax.files.parquet import read_held_out, validation_table

        return read_held_out(validation_table(path, split), training, options)
    held_out = _read_file(path, replace(options, like=training.columns))
    return with_features_of(training, held_out, str(path), options.missing)


def _read_file(file: Path, options: ReadOptions) -> Table:
    """Reads one file, and notes its compression."""
    if not os.path.isfile(file):
        problem = f"{file} is not a regular file" if os.path.exists(file) else None
        raise InputError(f"{problem or f'There is no file {file}'}. Check data.path.")
    source = InputFile(file, options.encoding)
    table = _read_by_content(source, options)
    if source.compression:
        return replace(table, notes=[source.compression, *table.notes])
    return table


def _as_tuple(columns: Sequence[str | int]) -> tuple[str | int, ...]:
    return (columns,) if isinstance(columns, str | int) else tuple(columns)


def _read_by_content(source: InputFile, options: ReadOptions) -> Table:
    """Calls the reader for the format that the file's first bytes or lines show."""
    if source.head.startswith((b"PK\3\4", b"PK\5\6")) or source.path.suffix.lower() == ".npz":
        options.allow_only((), "an .npz archive")
        unpacked = io.BytesIO(b"".join(source.blocks())) if source.compression else None
        return read_npz(source.path, unpacked)
    if source.head.startswith(b"PAR1") and b"\0" in source.head:  # PAR1 may name a CSV's column
        from crjax.files.parquet import read_parquet_file

        return read_parquet_file(source, options)
    kinds = [kind for magic, kind in _OTHER_FORMATS.items() if source.head.startswith(magic)]
    if source.head[257:262] == b"ustar":
        kinds.append("a tar archive")
    if kinds:
        raise InputError(
            f"{source.name} is {kinds[0]}. Save the data as CSV, Parquet, LIBSVM or .npz."
        )
    sample = source.first_lines()
    if options.separator is None and is_libsvm(sample):
        table = read_libsvm(source, sample, options)
    else:
        from crjax.files.tabular.csv_reader import read_delimited

        table = read_delimited(source, sample, options)
    if source.encoding != "utf-8":
        return replace(table, notes=[source.encoding, *table.notes])
    return table
