"""Checking the edits that a callback has made to the parameters."""

import jax
import jax.numpy as jnp
import numpy as np

from crjax.errors import InputError
from crjax.loss.inputs import is_array
from crjax.loss.layout import leaf_name
from crjax.pytrees import PyTree
from crjax.training.ties import Ties


def edited_params(params: PyTree, *, given: PyTree, returned: PyTree, ties: Ties) -> PyTree | None:
    """The parameters to continue with after a callback, or None if it has edited none.

    Args:
        params: the run's parameters.
        given: their evaluation point, of which the callback got a copy.
        returned: that copy, as the callback has left it.
    """
    if list(map(id, jax.tree.leaves(returned))) == list(map(id, jax.tree.leaves(given))):
        return None
    if given is not params:
        raise InputError(
            "The callback edits params, but under a schedule-free optimizer those are only an "
            "average of the points that it trains. Use another optimizer, or edit a copy."
        )
    edited = _in_form_of(params, returned)
    ties.require_shared(returned)
    return edited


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
