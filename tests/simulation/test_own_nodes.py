"""Every scheme is simulated by running its nodes, and the planner's formula agrees with that."""

import numpy as np
import optax
import pytest
from user_codes import FirstFew

import crjax
from crjax.simulation.events import EventClock

SCRIPTED = {"name": "scripted", "seconds_per_row": 0.01}
PAUSE = {"ranks": [1], "steps": [1, 2], "pause": 5}
SCHEMES = [
    crjax.CodedReduce(3, 2, 1, "cyclic"),
    crjax.GradientCoding(12, 1, "cyclic"),
    crjax.IgnoreStragglers(12, 1),
    crjax.MasterWorker(12),
    crjax.AllReduce(12),
]


def played(scheme, model, steps):
    return EventClock(scheme, 120, model).round_seconds(steps)


@pytest.mark.parametrize(
    "scheme", [crjax.IgnoreStragglers(4), crjax.GradientCoding(4, code=FirstFew(3))], ids=repr
)
def test_a_paused_worker_is_still_asleep_in_later_rounds(scheme):
    delays = SCRIPTED | {"events": [PAUSE, {"ranks": [2], "slowdown": 8}]}
    job = lambda w, x: (w - x) ** 2, 0.0, optax.sgd(0.1), np.arange(40.0), scheme, 9
    lines = crjax.simulate(*job, delays=delays, network={"message_seconds": 0}).metrics
    # Rank 1 wakes 0.2 s into step 7, and then needs 0.1 s.
    assert [x["round_seconds"] for x in lines] == pytest.approx([0.1, *[0.8] * 6, 0.3, 0.1])
    assert [1 in x["used"] for x in lines] == [True, *[False] * 6, True, True]


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize(
    "delays",
    [
        {"name": "shifted_exponential", "shift": 0.01, "rate": 100},
        SCRIPTED | {"events": [PAUSE, {"ranks": [2, 7, 8], "slowdown": 3}]},
    ],
    ids=["random", "pause"],
)
def test_running_the_nodes_gives_the_times_of_the_formula(scheme, delays):
    model = crjax.TimeModel(delays, {"message_seconds": 0.007, "latency_seconds": 0.001})
    by_formula = crjax.round_times(scheme, 120, model, 20)
    assert by_formula.std() > 0.001
    np.testing.assert_allclose(played(scheme, model, 20), by_formula, rtol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("delays", "network"),
    [
        (SCRIPTED | {"seconds_per_row": 1e300}, {}),
        (SCRIPTED | {"events": [{"ranks": [1, 2], "pause": 1e308}] * 2}, {}),
        ({"name": "shifted_exponential", "shift": 0, "rate": 5e-324}, {}),
        (SCRIPTED, {"message_seconds": 1e308}),
    ],
)
def test_times_that_no_clock_can_hold_are_refused(delays, network):
    model = crjax.TimeModel(delays, network)
    for scheme in crjax.HedgedReduce(2, 1), crjax.CodedReduce(2, 1), crjax.AllReduce(2):
        with pytest.raises(crjax.InputError, match=r"Step 0 .* Use shorter times"):
            played(scheme, model, 1)
    with pytest.raises(crjax.InputError, match="Use shorter times"):
        crjax.plan(2, 120, model, steps=2)


@pytest.mark.parametrize("seconds", [1e-300, 1e6])
def test_hedged_rounds_of_any_length_end(seconds):
    model = crjax.TimeModel(SCRIPTED | {"seconds_per_row": seconds}, {"message_seconds": 0})
    lengths = played(crjax.HedgedReduce(2, 1), model, 2)
    assert lengths == pytest.approx([60 * seconds] * 2, rel=0.01, abs=0.01)


@pytest.mark.parametrize("scheme", [*SCHEMES, crjax.GradientCoding(12, code=FirstFew(9))], ids=repr)
def test_round_times_are_those_of_a_simulated_run(scheme):
    delays = {"name": "shifted_exponential", "shift": 0.01, "rate": 100}
    job = lambda w, x: w * x, 0.0, optax.sgd(0.1), np.ones(180), scheme, 3
    lines = crjax.simulate(*job, delays=delays, seed=5).metrics
    predicted = crjax.round_times(scheme, 180, crjax.TimeModel(delays, seed=5), steps=3)
    assert isinstance(scheme, crjax.Scheme)
    np.testing.assert_allclose(predicted, [line["round_seconds"] for line in lines], rtol=1e-6)


@pytest.mark.parametrize(
    ("delays", "message"),
    [
        (SCRIPTED | {"events": [{"ranks": [3], "pause": 1}]}, "name rank 3"),
        ({"name": "trace", "seconds_per_row": 1, "slowdowns": [[1]]}, "times for 1 workers"),
    ],
)
def test_predictions_refuse_delays_for_other_workers(delays, message):
    with pytest.raises(crjax.InputError, match=message):
        crjax.round_times(crjax.AllReduce(2), 10, crjax.TimeModel(delays))
    with pytest.raises(crjax.InputError, match=message):
        crjax.plan(2, 10, crjax.TimeModel(delays))
