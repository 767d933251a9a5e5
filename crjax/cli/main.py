"""The `crjax` command. Heavy imports wait until a command needs them."""

import argparse
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from crjax import __version__
from crjax.collective import machine
from crjax.collective.given import serve_and_exit, set_exit_status
from crjax.errors import InputError, RunError

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    if (place := machine.seat()) and place.rank > 0:
        serve_and_exit()  # before the config or the data is read: that is rank 0's job
    if place:
        machine.take_share()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    warnings.showwarning = _show_warning
    try:
        status = _run(_parser().parse_args(argv))
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        status = BAD_INPUT if isinstance(error, InputError) else FAILED
    except KeyboardInterrupt:
        status = INTERRUPTED
    set_exit_status(status)
    return status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="crjax",
        description="Distributed training that skips slow machines and keeps the exact gradient.",
        epilog="To begin: crjax train quickstart",
    )
    parser.add_argument("--version", action="version", version=f"crjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def with_config(name: str, purpose: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=purpose, description=purpose)
        command.add_argument("config", help="a YAML file, or a shipped config such as quickstart")
        command.add_argument("overrides", nargs="*", metavar="key=value", help="as scheme.depth=1")
        return command

    with_config("train", "train on real MPI ranks, started here or given by mpirun")
    commands.add_parser("doctor", help="check MPI, its launcher, mpi4jax and JAX")
    return parser


def _run(arguments: argparse.Namespace) -> int:
    if arguments.command == "doctor":
        from crjax.cli.doctor import doctor

        return doctor()

    from crjax.cli.config_file import find_config, load_config

    path = find_config(arguments.config)
    config = load_config(path, arguments.overrides)

    from crjax.cli.train import train

    train(config, path.stem)
    return DONE


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
