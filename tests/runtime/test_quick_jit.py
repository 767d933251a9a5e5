"""`quick_jit` uses JAX's lowering interface, which may change in any release."""

import jax
import numpy as np

from crjax.runtime.quick_jit import quick_jit


def test_it_keeps_the_order_of_effects_and_shows_none_to_jax():
    seen = []

    def function(x):
        for number in range(3):
            jax.debug.callback(lambda value: seen.append(int(value)), x + number, ordered=True)
        return {"double": 2 * x}

    quick = quick_jit(function, [(np.int32(0),)])
    assert [int(quick(np.int32(x))["double"]) for x in (10, 20)] == [20, 40]
    assert seen == [10, 11, 12, 20, 21, 22]
    assert jax.make_jaxpr(function)(0).effects and not jax.make_jaxpr(quick)(0).effects
