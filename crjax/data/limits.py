"""What a data set may ask of this machine, checked before the memory is spent."""

from crjax.errors import InputError
from crjax.host.memory import require_memory

LONGEST_LINE = 1 << 24
MOST_COLUMNS = 1_000_000
MOST_CATEGORIES = 10_000
_ALWAYS_UNPACKED = 1 << 28
_HIGHEST_RATIO = 500


def require_dense(rows: int, features: int, where: str, fix: str, itemsize: int = 8) -> None:
    what = f"{where}: {rows:,} rows of {features:,} features"
    require_memory(rows * features * itemsize, what, fix)


def require_width(width: int, where: str, fix: str) -> None:
    if not 2 <= width <= MOST_COLUMNS:
        raise InputError(
            f"{where} has {width:,} column{'s' * (width != 1)}, and a table needs from 2 to "
            f"{MOST_COLUMNS:,}: features and a label. {fix}"
        )


def require_unpackable(unpacked: int, packed: int, where: str) -> None:
    fix = "If it really is data, unpack it first."
    if unpacked > max(_ALWAYS_UNPACKED, _HIGHEST_RATIO * packed):
        raise InputError(f"{where} unpacks to over {_HIGHEST_RATIO} times its size. {fix}")
    require_memory(unpacked, f"Unpacked, {where}", fix)
