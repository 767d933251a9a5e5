"""`crjax plan`, which predicts the round time of each scheme and recommends one."""

import json
import sys
from contextlib import closing

from crjax.cli.config.schema import Config, SchemeConfig
from crjax.cli.config.schemes import count_workers, time_model
from crjax.cli.display import describe_scheme, print_table
from crjax.errors import InputError
from crjax.options import DEFAULT_STEPS
from crjax.schemes import AllReduce, HedgedReduce, MasterWorker
from crjax.simulation import planner
from crjax.simulation.timing import TimeModel, fastest_allreduce
from crjax.training.progress import duration

# Within this ratio of the fastest scheme, hr is the better choice, since a real run has stragglers
# that its config does not describe. In shorter rounds, the root's update makes it slower than
# simulated.
CLOSE_RATIO, SHORTEST_ROUND_SECONDS = 1.03, 0.03


def plan(config: Config, min_stragglers: int, measure: bool, as_json: bool) -> None:
    """Prints the schemes for a config's workers, the fastest first.

    Args:
        config: gives the workers, the rows of a step, and the delays.
        min_stragglers: the fewest stragglers that a scheme must tolerate.
        measure: whether to measure computing and message times on real ranks first.
        as_json: whether to print JSON in place of a table.
    """
    workers = MasterWorker(count_workers(config.scheme)).workers
    model = _measure_time_model(config, workers) if measure else time_model(config, workers)
    if not model.delays.has_compute_time:
        raise InputError(
            "plan needs to know how long computing takes. Add --measure to find out on real ranks, "
            "or state it, as in 'delays={name: scripted, seconds_per_row: 1e-4}'."
        )
    rows = config.batch_size or config.data.rows or _count_rows(config)
    steps = config.steps or DEFAULT_STEPS
    found = planner.plan(workers, rows, model, min_stragglers, steps)
    print(_describe_inputs(workers, rows, model), file=sys.stderr if as_json else sys.stdout)
    if as_json:
        entries = [
            {"scheme": scheme.to_config(), "load": float(scheme.load), "round_seconds": seconds}
            for scheme, seconds in found
        ]
        print(json.dumps(entries, indent=1))
        return
    print_table(
        ["scheme", "load", "round"],
        [[describe_scheme(s), f"{float(s.load):.4f}", duration(seconds)] for s, seconds in found],
    )
    best, seconds = choice = _recommended(found)
    print(_explain(choice, found, rows, model))
    if workers > planner.MAX_HEDGED_WORKERS:
        print(f"hr is left out: it is simulated for up to {planner.MAX_HEDGED_WORKERS:,} workers.")
    algorithm = fastest_allreduce(workers, model).algorithm
    print(f"The time of rar is that of Open MPI's fastest algorithm for this job, {algorithm}.")
    if min_stragglers:
        rounds = min(steps if model.delays.is_scripted else 1000, 10_000_000 // workers)
        rar = planner.round_times(AllReduce(workers), rows, model, rounds).mean()
        if rar < seconds:
            print(f"rar would win, at {duration(rar)} a round, but it tolerates no straggler.")
    block = ", ".join(f"{key}: {value}" for key, value in best.to_config().items())
    print(f"To use the best: 'scheme={{{block}}}'")


def _recommended(found: list[planner.Prediction]) -> planner.Prediction:
    """The fastest, unless that waits for every worker and hr is about as fast."""
    fastest, hedged = found[0], _fastest_hedged(found)
    if hedged and not fastest.scheme.stragglers and fastest.round_seconds >= SHORTEST_ROUND_SECONDS:
        return hedged if hedged.round_seconds <= CLOSE_RATIO * fastest.round_seconds else fastest
    return fastest


def _fastest_hedged(found: list[planner.Prediction]) -> planner.Prediction | None:
    return next((x for x in found if isinstance(x.scheme, HedgedReduce)), None)


def _explain(
    choice: planner.Prediction, found: list[planner.Prediction], rows: float, model: TimeModel
) -> str:
    """Says why the chosen scheme suits, by what the time of a round is spent on."""
    (best, seconds), fastest = choice, found[0]
    computing = (model.delays.shift + 1 / model.delays.rate) * rows / best.workers
    message = model.message_seconds + model.latency_seconds
    facts = f"A worker's even share takes {duration(computing)}, and a message {duration(message)}."
    if choice is not fastest:
        ratio, name = seconds / fastest.round_seconds, fastest.scheme.name
        reason = (
            f"it takes {ratio:.2f}× as long as {name}, and does not wait if a worker turns slow. "
            f"{name} needs no copies of the rows"
        )
    elif isinstance(best, HedgedReduce):
        reason = "computing is the limit, so it pays to compute a row again only when it is late"
    elif best.stragglers == 0:
        reason = (
            "these stragglers are too mild for tolerance to pay. It stops if any worker does; "
            "--min-stragglers 1 plans for that"
        )
    elif computing * best.load * best.workers < seconds / 2:
        reason = "the links are the limit, and with a code a parent hears fewer messages"
    else:
        reason = "stragglers come without warning, so often that covering for them in advance pays"
    if best.stragglers == 0 and (hedged := _fastest_hedged(found)):
        reason += f". hr would not stop, and takes {hedged.round_seconds / seconds:.2f}× as long"
    return f"{facts}\n{best.name} suits this job: {reason}."


def _count_rows(config: Config) -> int:
    from crjax.cli.config.rows import load_rows

    return len(load_rows(config).train[0])


def _measure_time_model(config: Config, workers: int) -> TimeModel:
    """Measures the config's computing and message times on real ranks."""
    from crjax.cli.config.workload import build_workload
    from crjax.cli.shared_ranks import SharedRanks
    from crjax.reducers.measure_timing import measure

    star = SchemeConfig(name="umw", workers=workers)  # it has no tree to heal
    config = config.model_copy(
        update={"scheme": star, "heal": False, "output": None, "resume": False}
    )
    workload = build_workload(config)
    print(f"Measuring on {workers + 1} ranks", file=sys.stderr)
    with closing(SharedRanks(simulate=False)) as ranks:
        reducer = ranks.real_reducer(config, workload.problem())
        trainer = workload.trainer(reducer, keep_best=None, tensorboard=False)
        reducer.problem = trainer.problem
        reducer.start()
        return measure(reducer, trainer.fresh.params, trainer.fresh.state)


def _describe_inputs(workers: int, rows: float, model: TimeModel) -> str:
    return (
        f"{workers} workers, {rows:,} rows; message_seconds {model.message_seconds:.3g}, "
        f"latency_seconds {model.latency_seconds:.3g}, "
        f"downlink_seconds {model.downlink_seconds:.3g}, "
        f"control_seconds {model.control_seconds:.3g}, "
        f"seconds_per_call {model.delays.call_seconds:.3g}, "
        f"shift {model.delays.shift:.3g}, rate {model.delays.rate:.3g}"
    )
