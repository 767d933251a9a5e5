"""A problem's versions, which decide what is compiled and what is sent again."""

from contextlib import nullcontext
from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest

import crjax
from crjax.loss.prepared import prepare
from crjax.loss.problem import Problem


def loss_fn(w, x, frozen):
    return (w.sum() - frozen * x) ** 2


@pytest.fixture
def problem():
    scheme = crjax.MasterWorker(2)
    return Problem(loss_fn, np.arange(8.0), scheme, frozen=np.ones(()), check_loss=False)


@pytest.mark.parametrize(
    ("changes", "kept"),
    [
        ({"data": np.ones(8)}, {"code", "frozen"}),
        ({"frozen": np.zeros(())}, {"code", "rows"}),
        ({"loss_fn": partial(loss_fn)}, {"rows", "frozen"}),
        ({"scheme": crjax.CodedReduce(2, 1, 1)}, {"frozen"}),
    ],
)
def test_a_change_keeps_the_versions_of_the_other_parts(problem, changes, kept):
    old, new = problem.version._asdict(), problem.changed(**changes).version._asdict()
    assert {part for part in old if old[part] == new[part]} == kept


def test_only_new_code_or_new_shapes_are_traced_again(problem):
    params = np.ones(3)
    first = prepare(problem, params)
    assert prepare(problem, 2 * params, earlier=first) is first

    new_data = prepare(problem.changed(data=np.ones(8)), params, earlier=first)
    assert new_data.objective is first.objective
    assert new_data.version.code == first.version.code and new_data.version != first.version

    new_shapes = prepare(problem, np.ones(4), earlier=first)
    assert new_shapes.version.code != first.version.code
    assert new_shapes.version.rows == first.version.rows

    new_loss = prepare(problem.changed(loss_fn=partial(loss_fn)), params, earlier=new_shapes)
    assert new_loss.version.code != first.version.code

    back = prepare(problem.changed(loss_fn=loss_fn), params, earlier=new_loss)
    assert back.traced is first.traced


@pytest.mark.parametrize("change", ["scale", "name", "rolls"])
def test_a_loss_that_has_changed_since_its_trace_is_not_taken_for_the_same(change):
    settings = {"scale": 1.0, "name": "a", "rolls": False}

    def loss_fn(w, x):
        other = jnp.roll(x, 1) if settings["rolls"] else x
        return settings["scale"] * jnp.mean(w * x * other), {settings["name"]: x.mean()}

    problem = Problem(loss_fn, np.arange(8.0), crjax.MasterWorker(2), has_aux=True)
    first = prepare(problem, 1.0)
    settings[change] = {"scale": 2.0, "name": "b", "rolls": True}[change]
    with pytest.raises(crjax.InputError, match="mixes") if change == "rolls" else nullcontext():
        assert prepare(problem.reread(), 1.0, earlier=first).traced is not first.traced
