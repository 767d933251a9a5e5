"""Keeping orbax's messages out of the program's log, with no lasting change to any logger."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from absl import logging as absl_logging


@contextmanager
def quiet_orbax() -> Iterator[None]:
    """Drop what orbax logs inside this block. Its errors come as exceptions too.

    orbax logs through absl, which calls `logging.basicConfig` if the root logger has no handler.
    The program's own call of that would then do nothing, so the root has a handler meanwhile.
    """

    def is_from_elsewhere(record: logging.LogRecord) -> bool:
        return "orbax" not in Path(record.pathname).parts

    absl_logger, placeholder = absl_logging.get_absl_logger(), _Placeholder()
    absl_logger.addFilter(is_from_elsewhere)
    logging.root.addHandler(placeholder)
    try:
        yield
    finally:
        logging.root.removeHandler(placeholder)
        absl_logger.removeFilter(is_from_elsewhere)


class _Placeholder(logging.Handler):
    """A root handler that changes nothing: it prints what Python prints if there is no handler."""

    def emit(self, record: logging.LogRecord) -> None:
        logger: logging.Logger | None = logging.getLogger(record.name)
        while logger:
            if any(handler is not self for handler in logger.handlers):
                return
            logger = logger.parent
        if logging.lastResort and record.levelno >= logging.lastResort.level:
            logging.lastResort.handle(record)
