"""`crjax sweep`: one run for each combination of some values, with a table and figures."""

import glob
import logging
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path

import jax

from crjax.cli.config.factories import user_code
from crjax.cli.config.grid import Combination, combinations
from crjax.cli.config.loading import load_config
from crjax.cli.config.schema import Config
from crjax.cli.config.schemes import build_scheme
from crjax.cli.config.workload import build_workload
from crjax.cli.display import showing_log
from crjax.cli.plots.comparisons import PlotOptions
from crjax.cli.plots.plot import compare_runs
from crjax.cli.shared_ranks import SharedRanks, stand_in
from crjax.cli.sweep_folder import SweepFolder
from crjax.cli.sweep_table import Target
from crjax.cli.train import run
from crjax.errors import InputError, RunError
from crjax.training import interrupts
from crjax.training.options import checked_folder
from crjax.training.progress import duration
from crjax.training.storage.folder import new_folder_name
from crjax.training.storage.stored_run import StoredRun, holds_run

ConfigOf = Callable[[Combination], Config]
_LENGTHS = {"steps", "epochs"}


def sweep(path: Path, overrides: Sequence[str], simulate: bool, target: Target | None) -> bool:
    """Do the runs that are not finished yet. Returns whether all of them are now."""
    grid = combinations(overrides)

    def config_of(combination: Combination) -> Config:
        return load_config(path, combination.overrides)

    output = _any_usable(grid, config_of).output
    opened = Sweep(checked_folder("output", output), grid, config_of, simulate) if output else None
    with closing(
        opened or _default_sweep(f"{path.stem}-sweep", grid, config_of, simulate)
    ) as found:
        is_complete = found.run(target)
        if folders := found.folder.run_folders():
            compare_runs(folders, found.folder.path, PlotOptions())
    return is_complete


class Sweep:
    """The runs of `grid` in a folder, which may hold some of them, and others, already.

    Raises:
        InputError: if a run in the folder is not what its config, data and code would give now.
    """

    def __init__(
        self, path: Path, grid: Sequence[Combination], config_of: ConfigOf, simulate: bool
    ) -> None:
        self._config_of, self._simulate = config_of, simulate
        self.folder = folder = SweepFolder(path)
        try:
            self._grid = folder.add(grid)
            self._complete = {
                x for x in folder.runs if holds_run(path / x) and self._is_complete(x)
            }
        except BaseException:
            self.close()
            raise

    def run(self, target: Target | None = None) -> bool:
        """Do what remains of the grid's runs. Returns whether all of them are finished now."""
        folder, count = self.folder, len(self._grid)
        print(f"{count} runs in {folder.path}", flush=True)
        try:
            with closing(SharedRanks(self._simulate)) as ranks, showing_log(logging.WARNING):
                for number, name in enumerate(self._grid, start=1):
                    if name not in self._complete:
                        self._run(name, ranks)
                    label = folder.runs[name].label
                    print(f"[{number}/{count}] {label}: {self._outcome(name)}", flush=True)
                    folder.write_results(target)
                    interrupts.check()
        except KeyboardInterrupt:
            folder.write_results(target)
            with suppress(OSError):  # the terminal may be gone
                print("\nInterrupted. The same command goes on from here.")
            raise
        finished = sum(folder.result(name, target)["status"] == "finished" for name in self._grid)
        print(f"{finished} of {count} runs finished. See {folder.path / 'results.csv'}.")
        if target and finished:
            target.require_metric([StoredRun(path) for path in folder.run_folders()])
        return finished == count

    def close(self) -> None:
        self.folder.close()

    def _config(self, name: str) -> Config:
        """That of a run in this folder. An earlier release did not record a run's overrides."""
        combination, path = self.folder.runs[name], self.folder.path / name
        is_known = name in self._grid or combination.overrides
        config = self._config_of(combination) if is_known else load_config(path / "config.yaml")
        return config.model_copy(update={"output": str(path), "resume": True})

    def _is_complete(self, name: str) -> bool:
        """Whether a stored run has all the steps that it is to have. It must not be stale."""
        stored = StoredRun(self.folder.path / name)
        with user_code():
            workload = build_workload(config := self._config(name))
            trainer = workload.trainer(stand_in(config, workload.problem()))
            build_scheme(earlier := load_config(stored.path / "config.yaml"))
            old, new = (x.model_dump(exclude={"output", "resume"}) for x in (earlier, config))
            changed = [key for key in new if new[key] != old[key]]
            longer = [
                x for x in _LENGTHS & {*changed} if old[x] is not None and (new[x] or 0) > old[x]
            ]
            if name not in self._grid:
                changed = [key for key in changed if key not in _LENGTHS]
            changed += ["--simulate"] if stored.is_simulated != self._simulate else []
            if others := [key for key in changed if key not in longer]:
                raise InputError(
                    f"{stored.path} holds a run with other settings ({', '.join(others)}), and is "
                    "never overwritten. Use the earlier config and flags, or another output=."
                )
            if difference := trainer.difference_from(stored):
                raise InputError(
                    f"{stored.path} holds a run with {difference}, which cannot be compared with "
                    "new runs. Go back to what it had, or use another output=."
                )
        jax.clear_caches()
        # A run that a callback has stopped would also have stopped with more steps to go.
        was_stopped = stored.manifest.get("step", 0) < stored.manifest.get(
            "total_steps", earlier.steps or 0
        )
        return stored.status == "finished" and (was_stopped or not longer)

    def _run(self, name: str, ranks: SharedRanks) -> None:
        """Do one run, or the rest of it, and record its error if it fails."""
        try:
            self.folder.record(name, error="")
            with user_code():
                workload = build_workload(config := self._config(name), simulate=self._simulate)
                run(workload, ranks.reducer(config, workload.problem()), progress=None)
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


def _any_usable(grid: Sequence[Combination], config_of: ConfigOf) -> Config:
    """A config that loads. If none does, it raises the error of the first."""
    for combination in grid[1:]:
        with suppress(InputError):
            return config_of(combination)
    return config_of(grid[0])


def _default_sweep(
    stem: str, grid: Sequence[Combination], config_of: ConfigOf, simulate: bool
) -> Sweep:
    """The folder under runs/ in which this sweep has begun, or else a new one."""
    for record in sorted(Path("runs").glob(f"{glob.escape(stem)}-*/sweep.json")):
        with suppress(InputError):
            with closing(SweepFolder(record.parent)) as folder:
                is_of_grid = len(folder.add(grid)) == len(folder.runs)
            if is_of_grid:
                return Sweep(record.parent, grid, config_of, simulate)
    return Sweep(new_folder_name(stem), grid, config_of, simulate)
