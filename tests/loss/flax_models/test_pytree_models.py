"""Splitting a model that is a function of a pytree into trained and frozen arrays."""

import jax
import numpy as np
import pytest

from crjax.loss.flax_models.pytree_models import from_pair

PARAMS, X = {"scale": np.float32(3), "w": np.float32(2)}, np.arange(4, dtype=np.float32)


@pytest.mark.parametrize(
    ("apply", "inputs", "is_argument"),
    [
        (lambda p, x: p["scale"] * p["w"] * x, [X], True),
        (lambda p, x: float(p["scale"]) * p["w"] * x, [X], False),
        (lambda p, x, mask: p["scale"] * p["w"] * x * mask, [X, np.ones(4)], True),
    ],
    ids=["plain", "needs the frozen value", "takes a second input"],
)
def test_a_frozen_array_is_an_argument_unless_the_model_needs_its_value(apply, inputs, is_argument):
    arguments, bind, *_ = from_pair(PARAMS, apply).split({"w"}, X)
    assert (arguments.frozen is not None) == is_argument

    def total(params, frozen):
        bound = bind(arguments._replace(params=params, frozen=frozen), None, True)
        return bound.model(*inputs).sum()

    grads = jax.jit(jax.grad(total))(arguments.params, arguments.frozen)
    expected = jax.grad(lambda w: apply(PARAMS | {"w": w}, *inputs).sum())(PARAMS["w"])
    assert grads == {"scale": None, "w": expected}
