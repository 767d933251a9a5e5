"""CSV, TSV and whitespace-separated tables."""

from contextlib import closing, suppress

from crjax.data.files.columns.assembly import assemble
from crjax.data.files.columns.column import Origin, TextNeeded
from crjax.data.files.columns.selection import select
from crjax.data.files.layout import TableLayout, find_layout
from crjax.data.files.options import Options
from crjax.data.files.parsing import parse_blocks
from crjax.data.files.source import InputFile
from crjax.data.table import Table

_BLOCK_CELLS = 500_000
_WIDE = 500  # wider tables get larger blocks, since each column of a block has a fixed cost


def read_delimited(source: InputFile, sample: list[str], options: Options) -> Table:
    layout = find_layout(sample, options, source.name)
    line_length = sum(map(len, sample)) // len(sample) + 1
    size = line_length * max(16, _BLOCK_CELLS // min(layout.width, _WIDE))
    with suppress(TextNeeded):
        return _read(source, layout, options, size, skim=True)
    return _read(source, layout, options, size, skim=False)


def _read(source: InputFile, layout: TableLayout, options: Options, size: int, skim: bool) -> Table:
    """With `skim`, a column that has begun with plain numbers is parsed straight into floats."""
    origin = Origin(source.name, True, layout.decimal, declared=options.decimal is not None)
    chosen = select(layout.names or [None] * layout.width, origin, options)
    columns = [*chosen.inputs, chosen.label] if skim else []

    def numeric() -> set[int]:
        return {chosen.skipped + column.index for column in columns if column.skimmable}

    with closing(parse_blocks(source, layout, size, numeric)) as blocks:
        return assemble(blocks, source.most_lines(), chosen, options.missing, layout.notes)
