"""The deadlines of rounds and of the start-up, tested without MPI."""

from functools import partial
from itertools import chain, repeat

import pytest

import crjax
from crjax.host.awake_clock import AwakeClock
from crjax.runtime import deadlines
from crjax.runtime.fault_policy import FaultPolicy
from crjax.runtime.root_calls import Waiting


@pytest.mark.parametrize(
    ("awaited", "cause"),
    [
        ({0: [2], 2: [5]}, "the root waits for rank 2; rank 2 waits for rank 5"),
        ({0: []}, "the last answers are just coming in"),  # as at the end of a heal
    ],
)
def test_a_long_round_always_gives_a_cause(monkeypatch, caplog, awaited, cause):
    monkeypatch.setattr(deadlines, "WARN_SECONDS", -1)
    timer = deadlines.RoundTimer(FaultPolicy(60))
    vars(timer).update(_last_round=-1)
    timer.begin(7)
    timer.check(Waiting(awaited))
    assert caplog.messages == [f"Step 7 has taken 0 s: {cause}."]


@pytest.mark.parametrize("is_round", [True, False])
def test_a_deadline_counts_the_waiting_and_not_a_suspension(monkeypatch, is_round):
    gaps, times = chain([0.5, 86_400], repeat(0.5)), [0.0]
    monkeypatch.setattr(deadlines, "AwakeClock", partial(AwakeClock, lambda: times[-1]))

    def call():
        times.append(times[-1] + next(gaps))
        return Waiting({0: [1]})

    def await_round(call, policy):
        timer = deadlines.RoundTimer(policy)
        timer.begin(0)
        while times[-1] < 100_000:
            timer.check(call())

    with pytest.raises(crjax.RunError, match="the root waits for rank 1"):
        (await_round if is_round else deadlines.await_start)(call, FaultPolicy(700))
    assert times[-1] == pytest.approx(86_400 + 700, abs=1)
