"""`crjax sweep`: one run for each combination of some values, with a table and figures."""

import glob
import logging
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import jax

from crjax.cli.config.factories import import_named, user_code, user_files
from crjax.cli.config.grid import Combination, combinations
from crjax.cli.config.loading import load_config
from crjax.cli.config.schema import Config
from crjax.cli.config.schemes import build_scheme
from crjax.cli.config.workload import Workload, build_workload
from crjax.cli.display import showing_log
from crjax.cli.plots.plot import compare_runs
from crjax.cli.shared_ranks import SharedRanks, untimed_reducer
from crjax.cli.sweep_folder import SweepFolder
from crjax.cli.sweep_table import Target
from crjax.cli.train import run
from crjax.errors import InputError, RunError
from crjax.options import checked_folder
from crjax.runs.folder import new_folder_name
from crjax.runs.stored_run import StoredRun
from crjax.training import interrupts
from crjax.training.progress import duration

ConfigOf = Callable[[Combination], Config]
_LENGTHS = {"steps", "epochs"}


def sweep(path: Path, overrides: Sequence[str], simulate: bool, target: Target | None) -> bool:
    """Do the runs that are not finished yet. Returns whether all of them are now."""
    grid = combinations(overrides)

    def config_of(combination: Combination) -> Config:
        return load_config(path, combination.overrides)

    open_sweep = partial(Sweep, grid=grid, config_of=config_of, simulate=simulate, target=target)
    if output := _any_valid_config(grid, config_of).output:
        opened = open_sweep(checked_folder("output", output))
    else:
        opened = _default_sweep(f"{path.stem}-sweep", grid, open_sweep)
    with closing(opened):
        is_complete = opened.run()
        compare_runs(opened.folder.stored_runs(), opened.folder.path)
    return is_complete


class Sweep:
    """The runs of `grid` in a folder, which may hold some of them, and others, already.

    Args:
        build: gives a config's workload.
        target: adds the time to reach it to the table.

    Raises:
        InputError: if a run in the folder is not what its config, data and code would give now.
    """

    def __init__(
        self,
        path: Path,
        grid: Sequence[Combination],
        config_of: ConfigOf,
        simulate: bool,
        build: Callable[[Config], Workload] | None = None,
        target: Target | None = None,
    ) -> None:
        self._simulate, self._build = simulate, build or partial(build_workload, simulate=simulate)
        self._file_times: dict[Path, object] = {}
        self.folder = folder = SweepFolder(path, target)
        try:
            self._grid = folder.add(grid)
            # All are read now, since the user may edit the file while the sweep runs.
            self._configs = {name: self._load(name, config_of) for name in folder.runs}
            stored = folder.stored_runs()
            self._complete = {x.path.name for x in stored if self._check_and_is_complete(x)}
        except BaseException:
            self.close()
            raise

    def run(self) -> bool:
        """Do what remains of the grid's runs. Returns whether all of them are finished now."""
        folder, count = self.folder, len(self._grid)
        print(f"{count} runs in {folder.path}", flush=True)
        try:
            with closing(SharedRanks(self._simulate)) as ranks, showing_log(logging.WARNING):
                for number, name in enumerate(self._grid, start=1):
                    if name not in self._complete:
                        self._run(name, ranks)
                    elif folder.result(name)["error"]:  # an attempt to extend it has failed
                        folder.record(name, error="")
                    label = folder.runs[name].label
                    print(f"[{number}/{count}] {label}: {self._outcome(name)}", flush=True)
                    folder.write_results()
                    interrupts.check()
        except KeyboardInterrupt:
            folder.write_results()
            with suppress(OSError):  # the terminal may be gone
                print("\nInterrupted. The same command goes on from here.")
            raise
        finished = sum(folder.result(name)["status"] == "finished" for name in self._grid)
        print(f"{finished} of {count} runs finished. See {folder.path / 'results.csv'}.")
        if folder.target and finished:
            folder.target.check_is_measured(folder.stored_runs())
        return finished == count

    def close(self) -> None:
        self.folder.close()

    def _load(self, name: str, config_of: ConfigOf) -> Config | InputError:
        """A run's config. A sweep of an earlier release did not record the overrides."""
        combination, path = self.folder.runs[name], self.folder.path / name
        is_known = name in self._grid or combination.overrides
        try:
            config = config_of(combination) if is_known else load_config(path / "config.yaml")
        except InputError as error:
            return error
        return config.model_copy(update={"output": str(path), "resume": True})

    def _workload(self, name: str) -> Workload:
        """A run's workload, unless one of its files has changed since another run read it."""
        config = self._configs[name]
        if isinstance(config, InputError):
            raise config
        workload = self._build(config.model_copy(deep=True))
        for key in "callback", "evaluate":  # so that their modules count too
            if function := getattr(config, key):
                import_named(function, key)
        own = self.folder.path.absolute()  # it may be inside the data's folder
        named = config.data.path, config.validation, config.start, (config.delays or {}).get("path")
        for path in [*(Path(x) for x in named if isinstance(x, str)), *user_files().values()]:
            files = (x for x in sorted([path, *path.rglob("*")]) if own not in x.parents)
            times = [file.stat().st_mtime_ns for file in files if file.is_file()]
            if self._file_times.setdefault(path, times) != times:
                raise InputError(f"{path} has changed during the sweep. Repeat the command.")
        return workload

    def _check_and_is_complete(self, stored: StoredRun) -> bool:
        """Whether a stored run has all the steps that its config now asks for.

        Raises:
            InputError: if its settings, data or code differ in anything but a greater length.
        """
        name = stored.path.name
        with user_code():
            workload = self._workload(name)
            config = workload.config
            trainer = workload.trainer(untimed_reducer(config, workload.problem()))
            earlier = load_config(stored.path / "config.yaml")
            build_scheme(earlier)  # which fills in its block, as for `config`
            old, new = (x.model_dump(exclude={"output", "resume"}) for x in (earlier, config))
            longer = {x for x in _LENGTHS if old[x] is not None and (new[x] or 0) > old[x]}
            may_differ = longer if name in self._grid else _LENGTHS
            changed = [key for key in new if new[key] != old[key] and key not in may_differ]
            if stored.is_simulated != self._simulate:
                changed.append("--simulate")
            if changed:
                raise InputError(
                    f"{stored.path} holds a run with other settings ({', '.join(changed)}), and is "
                    "never overwritten. Use the earlier config and flags, or another output=."
                )
            if difference := trainer.difference_from(stored):
                raise InputError(
                    f"{stored.path} holds a run with {difference}, which cannot be compared with "
                    "new runs. Go back to what it had, or use another output=."
                )
        jax.clear_caches()
        total_steps = stored.manifest.get("total_steps", earlier.steps or 0)
        # A run that a callback has stopped would also have stopped with more steps to go.
        was_stopped = stored.manifest.get("step", 0) < total_steps
        return stored.status == "finished" and (was_stopped or not longer)

    def _run(self, name: str, ranks: SharedRanks) -> None:
        """Do one run, or the rest of it, and record its error if it fails."""
        try:
            self.folder.record(name, error="")
            with user_code():
                workload = self._workload(name)
                run(workload, ranks.reducer(workload.config, workload.problem()), progress=None)
        except Exception as error:
            is_ours = isinstance(error, InputError | RunError)
            self.folder.record(name, str(error) if is_ours else f"{type(error).__name__}: {error}")
            if not isinstance(error, InputError) or isinstance(error, RunError):
                ranks.close()  # some may be dead, or still busy
        finally:
            jax.clear_caches()  # no later run can use what this one has compiled

    def _outcome(self, name: str) -> str:
        result = self.folder.result(name)
        if result["status"] != "finished" or "loss" not in result:
            return f"{result['status']}. {result['error']}"
        steps, seconds = result["steps"], duration(result["seconds"])
        return f"loss {result['loss']:.5g} after {steps} steps, {seconds}"


def _any_valid_config(grid: Sequence[Combination], config_of: ConfigOf) -> Config:
    """A config that loads. If none does, it raises the error of the first."""
    for combination in grid[1:]:
        with suppress(InputError):
            return config_of(combination)
    return config_of(grid[0])


def _default_sweep(
    stem: str, grid: Sequence[Combination], open_sweep: Callable[[Path], Sweep]
) -> Sweep:
    """The folder under runs/ in which this sweep has begun, or else a new one."""
    for record in sorted(Path("runs").glob(f"{glob.escape(stem)}-*/sweep.json")):
        with suppress(InputError):
            with closing(SweepFolder(record.parent)) as folder:
                is_of_grid = len(folder.add(grid)) == len(folder.runs)
            if is_of_grid:
                return open_sweep(record.parent)
    return open_sweep(new_folder_name(stem))
