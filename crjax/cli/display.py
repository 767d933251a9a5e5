"""What the commands print: the library's log, rows of facts, and tables."""

import logging
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.table import Table
from tqdm import tqdm

from crjax.coding.custom_code import CustomCode
from crjax.errors import log, printable
from crjax.schemes import Scheme


class _LogPrinter(logging.Handler):
    """Prints warnings to standard error, and other records to standard output."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            stream, text = sys.stderr, f"warning: {record.getMessage()}"
        else:
            stream, text = sys.stdout, record.getMessage()
        tqdm.write(text, stream)  # above any progress bar
        stream.flush()


@contextmanager
def showing_log(level: int) -> Iterator[None]:
    """Prints the library's log from `level` up, while the context is open."""
    printer = _LogPrinter()
    log.addHandler(printer)
    log.setLevel(level)
    log.propagate = False  # a handler on the root logger would print each line again
    try:
        yield
    finally:
        log.removeHandler(printer)
        log.propagate = True


def print_rows(rows: Mapping[str, str]) -> None:
    """Prints each name and its text, in two aligned columns."""
    for name, text in rows.items():
        print(f"{name:<15}", text.replace("\n", "\n" + " " * 16), flush=True)


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD)
    for index, name in enumerate(header):
        table.add_column(name, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    width = None if sys.stdout.isatty() else 200
    Console(markup=False, highlight=False, emoji=False, width=width).print(table)


def describe_scheme(scheme: Scheme) -> str:
    """A scheme's short name and shape, as in `cr fanout=3 depth=2 stragglers=1`."""
    # The short name of IgnoreStragglers is also that of an optimizer.
    name = "scheme sgd" if scheme.name == "sgd" else scheme.name
    return " ".join([name, *_shape(scheme)])


def name_scheme(scheme: Scheme) -> str:
    """A scheme's class name and shape, as the title of a run."""
    return f"{type(scheme).__name__}: {' '.join(_shape(scheme) or [f'workers={scheme.workers}'])}"


def _shape(scheme: Scheme) -> list[str]:
    block = scheme.to_config()
    details = [f"{key}={block[key]}" for key in ("fanout", "stragglers") if key in block]
    if "fanout" in block:
        details.insert(1, f"depth={scheme.tree.depth}")
    code = scheme.tree.codes[0]
    if isinstance(code, CustomCode):
        details.append(f"code={printable(repr(code.code))}")
    return details
