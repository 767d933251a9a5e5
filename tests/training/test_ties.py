"""NNX variables that occur twice in a pytree train as the one parameter that they are."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from references import relative_error

import crjax
from crjax.training.ties import Ties

ROWS = np.linspace(1, 2, 4)
OPTIMIZERS = {
    "clipped": optax.chain(optax.clip_by_global_norm(0.5), optax.sgd(0.1)),
    "adamw": optax.adamw(0.1, weight_decay=0.1),
    "schedule-free": optax.contrib.schedule_free_adamw(0.1),
    "lbfgs": optax.lbfgs(),
}


def loss_of(first, second, other, x):
    return jnp.sum((first * x[:, None] + jnp.tanh(second[::-1]) * other - 3) ** 2, axis=1)


def trained(loss_fn, params, optimizer):
    return crjax.simulate(loss_fn, params, optimizer, ROWS, crjax.MasterWorker(1), 3).params


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_tied_parameter_trains_as_one_array_that_is_used_twice(name, float64):
    optimizer, start = OPTIMIZERS[name], jnp.array([0.3, -0.2])
    params = [shared := nnx.Param(start), shared, nnx.Param(start)]
    found = trained(lambda p, x: loss_of(*jax.tree.leaves(p), x), params, optimizer)
    once, other = trained(lambda p, x: loss_of(p[0], p[0], p[1], x), [start, start], optimizer)
    assert relative_error(found, [once, once, other]) < 1e-9


def test_shared_modules_and_variables_are_found_and_shared_again():
    class Layer(nnx.Module):
        def __init__(self, kernel):
            self.kernel, self.plain = kernel, nnx.data(np.zeros(1))

    array = np.ones(2)
    a = Layer(nnx.Param(array))
    b = Layer(a.kernel)
    params = {"layers": [a, b, b], "same array": [array, array]}
    ties = Ties.of(params)
    numbered = jax.tree.unflatten(jax.tree.structure(params), range(8))
    assert jax.tree.leaves(ties.equalized(numbered)) == [0, 1, 0, 3, 0, 3, 6, 7]
    first, second, third = ties.share(numbered)["layers"]
    assert second is third and first.kernel is second.kernel and first is not second
    with pytest.raises(crjax.InputError, match="layers/0/kernel and layers/1/kernel are one"):
        ties.require_shared(numbered)
