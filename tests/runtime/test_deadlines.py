"""The deadlines of rounds and of the start-up, tested without MPI."""

from functools import partial
from itertools import chain, repeat

import pytest

import crjax
from crjax.host.awake_clock import AwakeClock
from crjax.runtime import deadlines
from crjax.runtime.fault_policy import FaultPolicy
from crjax.runtime.replies import Reduced, Waiting


@pytest.mark.parametrize(
    ("awaited", "cause"),
    [
        ({0: [2], 2: [5]}, "the root waits for rank 2; rank 2 waits for rank 5"),
        ({0: []}, "the last answers are just coming in"),  # as at the end of a heal
    ],
)
def test_a_long_round_always_gives_a_cause(monkeypatch, caplog, awaited, cause):
    monkeypatch.setattr(deadlines, "WARN_SECONDS", -1)
    limits = deadlines.Deadlines(FaultPolicy(60))
    vars(limits).update(_last_round=-1)
    answers = iter([Waiting(awaited), Reduced([1], None, None)])
    limits.await_round(lambda _: next(answers), None, 7)
    assert caplog.messages == [f"Step 7 has taken 0 s: {cause}."]


@pytest.mark.parametrize("is_round", [True, False])
def test_a_deadline_counts_the_waiting_and_not_a_suspension(monkeypatch, is_round):
    gaps, times = chain([0.5, 86_400], repeat(0.5)), [0.0]
    monkeypatch.setattr(deadlines, "AwakeClock", partial(AwakeClock, lambda: times[-1]))

    def call(*_):
        times.append(times[-1] + next(gaps))
        return Waiting({0: [1]})

    limits = deadlines.Deadlines(FaultPolicy(700))
    with pytest.raises(crjax.RunError, match="the root waits for rank 1"):
        limits.await_round(call, None, 0) if is_round else limits.await_start(call)
    assert times[-1] == pytest.approx(86_400 + 700, abs=1)
