"""The warning about a long round, tested without MPI."""

import pytest

from crjax.runtime.launch import rank_group
from crjax.runtime.replies import Reduced, Waiting


@pytest.mark.parametrize(
    ("awaited", "cause"),
    [
        ({0: [2], 2: [5]}, "the root waits for rank 2; rank 2 waits for rank 5"),
        ({0: []}, "the last answers are just coming in"),  # as at the end of a heal
    ],
)
def test_a_long_round_always_gives_a_cause(monkeypatch, caplog, awaited, cause):
    monkeypatch.setattr(rank_group, "WARN_SECONDS", -1)
    ranks = object.__new__(rank_group.RankGroup)
    vars(ranks).update(_timeout=60, _last_round=-1)
    answers = iter([Waiting(awaited), Reduced([1], None, None)])
    ranks.await_round(lambda *_: next(answers), None, 7, False, None)
    assert caplog.messages == [f"Step 7 has taken 0 s: {cause}."]
