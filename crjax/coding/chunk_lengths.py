"""The few lengths of chunk that a worker compiles, and how a number of rows is cut into them."""

from collections.abc import Sequence


def with_shorter_lengths(longest: int, shortest: int, unit: int = 1) -> list[int]:
    """Multiples of `unit`, each about a quarter of the one before, down to `shortest` or less."""
    lengths = [longest]
    while lengths[-1] > shortest:
        lengths.append(unit * -(-lengths[-1] // (4 * unit)))
    return lengths


def cheapest_lengths(rows: int, lengths: Sequence[int], call_rows: float) -> list[int]:
    """The chunks for these rows. A remainder gets one padded chunk, or several shorter ones.

    Args:
        call_rows: how many rows take as long as the fixed cost of a call.
    """
    longest, *shorter = lengths
    whole, rest = divmod(rows, longest)
    if not rest:
        return [longest] * whole
    endings = [[longest], cheapest_lengths(rest, shorter, call_rows)] if shorter else [[longest]]
    return [longest] * whole + min(endings, key=lambda x: sum(x) + len(x) * call_rows)
