"""Calling the user's callback, and taking over the edits that it makes to the parameters."""

from collections.abc import Callable
from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np

from crjax.errors import InputError, Stop
from crjax.gradient.inputs import is_array
from crjax.gradient.layout import PyTree, leaf_name
from crjax.training.evaluation_point import evaluation_point
from crjax.training.forms import Form
from crjax.training.metrics_writer import Metrics
from crjax.training.recorder import Recorder
from crjax.training.ties import Ties


def call_back(
    callback: Callable[[Metrics, PyTree], object],
    metrics: Metrics,
    recorder: Recorder,
    form: Form,
    ties: Ties,
) -> None:
    """Run `callback(metrics, params)`, and put the parameters that it edits into `recorder.state`.

    The callback gets its own containers, because other threads may still read the run's.
    """
    now = recorder.state
    point = evaluation_point(now.params, now.optimizer)
    model = ties.share(form.model(point, now.state))

    def adopt_edits() -> None:
        edited = form.trained(model)
        if list(map(id, jax.tree.leaves(edited))) == list(map(id, jax.tree.leaves(point))):
            return
        if point is not now.params:
            raise InputError(
                "The callback edits params, but under a schedule-free optimizer those are only an "
                "average of the points that it trains. Use another optimizer, or edit a copy."
            )
        params = _in_form_of(point, edited)
        ties.require_shared(edited)
        recorder.state = now._replace(params=params)

    try:
        callback(metrics, model)
    except Stop:
        adopt_edits()
        raise
    except BaseException:
        with suppress(InputError):  # the callback's own error matters more
            adopt_edits()
        raise
    adopt_edits()


def _in_form_of(params: PyTree, edited: PyTree) -> PyTree:
    """The edited values, with the structure and dtypes of `params`."""
    old, new = (dict(jax.tree.leaves_with_path(tree)) for tree in (params, edited))
    if odd := old.keys() ^ new.keys():
        raise InputError(
            f"The callback adds or removes the parameter {min(map(leaf_name, odd))}. It may only "
            "give the parameters new values, as arrays of the same shapes."
        )
    leaves = []
    for path, before in old.items():
        after = new[path]
        is_numeric = is_array(after) or isinstance(after, int | float | complex)
        if not is_numeric or np.shape(after) != before.shape:
            found = f"the shape {np.shape(after)}" if is_numeric else f"a {type(after).__name__}"
            raise InputError(
                f"The callback gives the parameter {leaf_name(path)} {found}. "
                f"Keep it an array of the shape {before.shape}."
            )
        leaves.append(before if after is before else jnp.array(after, before.dtype))
    return jax.tree.unflatten(jax.tree.structure(params), leaves)
