"""Limits on the size of a data set, which are checked before the memory is allocated."""

from crjax.errors import InputError
from crjax.host.memory import require_memory

MAX_LINE_LENGTH = 1 << 24
MAX_CELL_LENGTH = 1 << 17
MAX_COLUMNS = 1_000_000
MAX_CATEGORIES = 10_000
_ALWAYS_UNPACKED = 1 << 28  # up to this many bytes, any compression ratio is accepted
_MAX_COMPRESSION_RATIO = 500


def require_dense(rows: int, features: int, where: str, fix: str, itemsize: int = 8) -> None:
    """Raises unless a dense matrix of this shape fits in memory."""
    what = f"{where}: {rows:,} rows of {features:,} features"
    require_memory(rows * features * itemsize, what, fix)


def require_width(width: int, where: str, fix: str) -> None:
    """Raises unless `width` columns can hold features and a label, and are not too many."""
    if not 2 <= width <= MAX_COLUMNS:
        raise InputError(
            f"{where} has {width:,} column{'' if width == 1 else 's'}, and a table needs from 2 to "
            f"{MAX_COLUMNS:,}: features and a label. {fix}"
        )


def require_unpackable(unpacked: int, packed: int, where: str) -> None:
    """Raises if a compressed file unpacks to implausibly many bytes, or to more than fit."""
    fix = "If it really is data, unpack it first."
    if unpacked > max(_ALWAYS_UNPACKED, _MAX_COMPRESSION_RATIO * packed):
        raise InputError(f"{where} unpacks to over {_MAX_COMPRESSION_RATIO} times its size. {fix}")
    require_memory(unpacked, f"Unpacked, {where}", fix)
