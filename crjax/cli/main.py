"""The `crjax` command. Heavy imports wait until a command needs them."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from crjax import __version__
from crjax.errors import InputError, RunError
from crjax.host import machine
from crjax.launch import shutdown
from crjax.launch.under_mpirun import connected_root, serve_if_worker
from crjax.training import interrupts

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def entry_point() -> NoReturn:
    """Run the command as the whole program, and exit with its status."""
    shutdown.exit_with(main())


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status."""
    serve_if_worker()  # before the config or the data is read: that is rank 0's job
    if machine.world_rank():
        machine.limit_threads()
    warnings.showwarning = _show_warning
    try:
        if machine.world_rank() and machine.ulfm_enabled():
            connected_root()  # connect now: the job survives a rank's death only after that
        with interrupts.handled():
            status = _run(_parse(argv))
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        status = BAD_INPUT if isinstance(error, InputError) else FAILED
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = FAILED
    except KeyboardInterrupt:
        status = INTERRUPTED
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
    with_config("simulate", "run the same job in one process, on a virtual clock")
    compare = with_config("compare", "run the job under every scheme")
    compare.add_argument("--simulate", action="store_true", help="on a virtual clock")
    sweep = with_config("sweep", "run every combination of values such as seed=0,1,2")
    sweep.add_argument("--simulate", action="store_true", help="on a virtual clock")
    sweep.add_argument("--target", metavar="METRIC=VALUE", help="add the time to reach it")
    plan = with_config("plan", "rank the exact schemes for these workers by round time")
    plan.add_argument("--min-stragglers", type=int, default=0, metavar="K", help="least tolerance")
    plan.add_argument("--measure", action="store_true", help="fit the time model on real ranks")
    plan.add_argument("--json", action="store_true", help="print a JSON list, best first")
    _add_plot_arguments(commands.add_parser("plot", help="draw figures of run folders"))
    data = commands.add_parser("data", help="show how a data file or folder is read")
    data.add_argument(
        "path", help="a CSV, TSV, Parquet, LIBSVM or .npz file, or a Parquet or .npy folder"
    )
    data.add_argument(
        "--label", metavar="COLUMN", help="a name or an index; by default label, target or the last"
    )
    data.add_argument("overrides", nargs="*", metavar="key=value", help="as missing=drop")
    doctor = commands.add_parser("doctor", help="check MPI, its launcher, mpi4jax and JAX")
    doctor.add_argument(
        "--hosts", nargs="+", metavar="HOST", help="also check these hosts, a hostfile, or slurm"
    )
    doctor.add_argument(
        "--devices", action="store_true", help="also check and time the workers beside plain JAX"
    )
    return parser


def _add_plot_arguments(plot: argparse.ArgumentParser) -> None:
    plot.add_argument(
        "runs",
        nargs="+",
        metavar="[LABEL=]RUN",
        help="a run folder, or a folder of them; runs with one label are drawn as a mean in a band",
    )
    plot.add_argument("--x", default="seconds", metavar="METRIC", help="such as step")
    plot.add_argument("--y", action="append", metavar="METRIC", help="may be repeated")
    plot.add_argument("--xlabel", metavar="TEXT")
    plot.add_argument("--ylabel", metavar="TEXT")
    plot.add_argument("--log", action=argparse.BooleanOptionalAction, help="for the y axis")
    plot.add_argument(
        "--format", action="append", choices=["png", "pdf", "svg"], help="may be repeated"
    )
    plot.add_argument("--output", metavar="FOLDER", help="for the figures that compare runs")


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _parser()
    arguments, rest = parser.parse_known_args(argv)  # argparse stops taking overrides at a flag
    if rest and (not hasattr(arguments, "overrides") or any(word[:1] == "-" for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    arguments.overrides = getattr(arguments, "overrides", []) + rest
    return arguments


def _run(arguments: argparse.Namespace) -> int:
    match arguments.command:
        case "doctor":
            from crjax.cli.doctor import doctor

            return doctor(arguments.hosts, arguments.devices)
        case "data":
            from crjax.cli.data import show

            show(arguments.path, arguments.label, arguments.overrides)
        case "plot":
            from crjax.cli.plots.comparisons import PlotOptions
            from crjax.cli.plots.plot import plot

            options = PlotOptions(
                x=arguments.x,
                y=arguments.y or (),
                xlabel=arguments.xlabel,
                ylabel=arguments.ylabel,
                log=arguments.log,
                formats=arguments.format or ["png"],
            )
            plot(arguments.runs, options, arguments.output)
        case _:
            return _run_config(arguments)
    return DONE


def _run_config(arguments: argparse.Namespace) -> int:
    """Run one of the commands that take a config."""
    from crjax.cli.config.loading import find_config, load_config, reach_user_code

    path = find_config(arguments.config)
    reach_user_code(path)
    if arguments.command == "sweep":
        from crjax.cli.sweep import sweep
        from crjax.cli.sweep_table import Target

        target = None if arguments.target is None else Target.parse(arguments.target)
        return DONE if sweep(path, arguments.overrides, arguments.simulate, target) else FAILED
    config = load_config(path, arguments.overrides)
    match arguments.command:
        case "plan":
            from crjax.cli.plan import plan

            plan(config, arguments.min_stragglers, arguments.measure, arguments.json)
        case "compare":
            from crjax.cli.compare import compare

            return DONE if compare(config, path.stem, arguments.simulate) else FAILED
        case _:
            with machine.gc_paused():
                from crjax.cli.train import train

            train(config, path.stem, simulate=arguments.command == "simulate")
    return DONE


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)
