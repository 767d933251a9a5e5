"""Which operations a sum over rows may pass through, held against JAX's transposition rules."""

import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from references import full_batch, relative_error

import crjax
from crjax.loss.checks import flow

SCHEME = crjax.CodedReduce(3, 1, 1)
X = np.random.default_rng(0).normal(size=(12, 3)).astype(np.float32)
W, ONES = jnp.array([1.0, 2.0, 3.0]), jnp.ones(3)
MATRIX = jnp.array([[4.0, 1.0, 0.0], [1.0, 3.0, 1.0], [0.0, 1.0, 2.0]])
BCOO, BCSR = sparse.BCOO.fromdense(MATRIX), sparse.BCSR.fromdense(MATRIX)


def max_pool(x):
    return lax.reduce_window(x, -jnp.inf, lax.max, (2,), (1,), "VALID")


def tridiagonal(diagonal, right_side):
    below, above = ONES.at[0].set(0), ONES.at[-1].set(0)
    return lax.linalg.tridiagonal_solve(below, 4 + diagonal, above, right_side[:, None])


# Each is a function of `m`, a mean over the rows, and of the parameters.
LINEAR = {
    "optimization_barrier": lambda m, w: lax.optimization_barrier(m),
    "a barrier beside a factor": lambda m, w: jnp.multiply(*lax.optimization_barrier((m, w))),
    "a barrier beside a mixed value": lambda m, w: lax.optimization_barrier((m**2, m))[1],
    "scatter-sub": lambda m, w: w.at[jnp.array([0, 0, 1])].subtract(m),
    "scatter-mul, of the operand": lambda m, w: m.at[jnp.array([0, 0])].multiply(2.0),
    "scatter-mul, by the updates": lambda m, w: w.at[:2].multiply(m[:2]),
    "tridiagonal_solve": lambda m, w: tridiagonal(w, m),
    "custom_linear_solve": lambda m, w: jnp.linalg.solve(MATRIX + jnp.diag(w), m),
    "select_and_gather_add": lambda m, w: jax.jvp(max_pool, (W,), (m,))[1],
    "select_and_scatter_add": lambda m, w: jax.vjp(max_pool, W)[1](m[:2])[0],
    "bcoo_dot_general": lambda m, w: BCOO @ m,
    "bcsr_dot_general": lambda m, w: BCSR @ m,
}
NOT_LINEAR = {
    "a square after a barrier": lambda m, w: lax.optimization_barrier((w, m))[1] ** 2,
    "a mixed value through a barrier": lambda m, w: lax.optimization_barrier((m**2, m))[0],
    "scatter-sub at a mean": lambda m, w: w.at[(m > 1).astype(int)].subtract(1.0),
    "scatter-mul of two means": lambda m, w: m.at[:2].multiply(m[1:]),
    "scatter-mul at one index": lambda m, w: ONES.at[np.zeros(3, int)].multiply(
        lax.stop_gradient(m)
    ),
    "a mean in a tridiagonal matrix": lambda m, w: tridiagonal(m, w),
    "a mean in a matrix": lambda m, w: jnp.linalg.solve(MATRIX + jnp.diag(m), w),
    "an iterative solver": lambda m, w: jax.scipy.sparse.linalg.cg(MATRIX, m, maxiter=1)[0],
    "a mean that selects": lambda m, w: jax.jvp(max_pool, (m,), (w,))[1],
}


def loss_through(function):
    return lambda w, x: function(jnp.mean((w * x) ** 2, axis=0), w).sum()


@pytest.mark.parametrize(
    "name", [x if "barrier" in x else pytest.param(x, marks=pytest.mark.slow) for x in LINEAR]
)
def test_a_linear_function_of_a_mean_is_accepted_and_right(name):
    loss_fn = loss_through(LINEAR[name])
    found = crjax.coded_value_and_grad(loss_fn, X, SCHEME)(W, [2])
    assert relative_error(found, full_batch(loss_fn, W, X)) < 1e-5


@pytest.mark.parametrize("name", NOT_LINEAR)
def test_any_other_function_of_a_mean_is_refused_from_its_trace(name):
    with pytest.raises(crjax.InputError, match=r"(?s)mixes the rows.*primitives.py, line"):
        crjax.coded_value_and_grad(loss_through(NOT_LINEAR[name]), X, SCHEME)(W)


NOT_IN_THE_TABLES = {
    "the check follows their operands or their inner jaxprs": """
        optimization_barrier custom_linear_solve cond scan while jit call closed_call eval_jaxpr
        remat2 remat_opt custom_jvp_call linear_call composite shard_map""",
    "they run code that the check cannot read": """
        pure_callback io_callback ffi_call custom_lin call_hi_primitive
        call_hi_primitive_linearized""",
    "they have no results": "debug_callback debug_print dce_sink",
    "they work on mutable references, which the check does not follow": """
        get swap addupdate new_box box_get box_set new_log log_extend log_read new_variable
        get_variable set_variable""",
    "they combine values across devices or mapped axes, and a worker has one device": """
        all_gather all_gather_invariant all_gather_reduced all_to_all ragged_all_to_all pbroadcast
        ppermute preduced reduce_scatter unreduced_psum
        unreduced_reduce_scatter reduced_vary_cast_p vary_unreduced_cast_p""",
    "JAX can map it over rows only if its group sizes come from the rows": "ragged_dot_general",
    "no public function applies them to floats": "tie from_edtype to_edtype",
    "they are experimental sparse operations other than a BCOO or BCSR product": """
        bcoo_dot_general_sampled bcoo_extract bcoo_fromdense bcoo_todense bcoo_transpose
        bcsr_extract bcsr_fromdense bcsr_todense coo_fromdense coo_matmat coo_matvec coo_todense
        csr_fromdense csr_matmat csr_matvec csr_todense spsolve todense""",
}
LIST_TRANSPOSABLE = """
import json, jax.experimental.sparse, jax.scipy
from jax._src.interpreters import ad
print(json.dumps([p.name for p in [*ad.primitive_transposes, *ad.fancy_transposes]]))
"""


@pytest.mark.slow
def test_every_transposable_primitive_is_handled_or_has_a_reason():
    # A new process, since other libraries that the tests import register primitives too.
    transposable = set(
        json.loads(subprocess.check_output([sys.executable, "-c", LIST_TRANSPOSABLE]))
    )
    in_tables = flow.LINEAR_PRIMITIVES
    with_reason = {name for names in NOT_IN_THE_TABLES.values() for name in names.split()}
    assert transposable - in_tables - with_reason == set()
    # These two are identities, which differentiation removes.
    assert in_tables - transposable == {"name", "stop_gradient"}
    assert not in_tables & with_reason
