"""NNX models as they are written, and `state`, in `Cluster.train` on three workers."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from references import plain_nnx_loop, relative_error, take

import crjax

jax.config.update("jax_enable_x64", True)
random = np.random.default_rng(0)
data = random.normal(size=(90, 4)), random.normal(size=(90, 3))
ADAM, STEPS, LATE = optax.adam(0.02), 12, {"ranks": [2], "seconds": 0.05}


class Net(nnx.Module):
    def __init__(self, normalized):
        options = {"param_dtype": float, "rngs": nnx.Rngs(0)}
        self.first = nnx.LoRA(4, 2, 8, base_module=nnx.Linear(4, 8, **options), **options)
        self.norm = nnx.BatchNorm(8, use_running_average=not normalized, momentum=0.8, **options)
        self.dropout, self.last = nnx.Dropout(0.3, rngs=nnx.Rngs(1)), nnx.Linear(8, 3, **options)

    def __call__(self, x):
        return self.last(self.dropout(jnp.tanh(self.norm(self.first(x)))))


def loss_fn(model, batch):
    return crjax.Weighted((model(batch[0]) - batch[1]) ** 2, batch[1] > -1)


def arrays(model):
    return nnx.state(model, nnx.Param), nnx.state(model, nnx.BatchStat)


def as_written(scheme, group_size=None, trainable=None):
    model, grouped, inside = Net(bool(group_size)), bool(group_size), []
    cluster.use(loss_fn, scheme=scheme, group_size=group_size, batch_size=37)
    result = cluster.train(
        model, ADAM, STEPS, trainable=trainable, callback=lambda _, model: inside.append(model)
    )
    expected = plain_nnx_loop(loss_fn, model, ADAM, data, cluster, STEPS, grouped, trainable)
    assert "aux" not in result.metrics[0] and result.state is None
    assert relative_error(arrays(inside[-1]), arrays(result.params)) == 0
    return max(map(relative_error, arrays(result.params), arrays(expected)))


def taught(w, batch, state, frozen, step):
    x = batch[0] @ frozen
    return ((x @ w - batch[1]) ** 2).mean() + step * ((x @ (w - state)) ** 2).mean(), x.mean()


def follow(teacher, w, aux):
    return 0.9 * teacher + 0.1 * w + aux


def with_a_teacher(scheme):
    basis, start = random.normal(size=(4, 4)), np.zeros((4, 3))
    cluster.use(taught, scheme=scheme, group_size=None, has_aux=True, frozen=basis)
    result = cluster.train(start, ADAM, STEPS, state=start + 1, update_state=follow)
    w, teacher, state = start, start + 1, ADAM.init(start)
    gradient = jax.jit(jax.grad(taught, has_aux=True))
    for step in range(STEPS):
        grads, aux = gradient(w, take(data, cluster.rows(step)), teacher, basis, step)
        updates, state = ADAM.update(grads, state)
        w = w + updates
        teacher = follow(teacher, w, aux)
    return relative_error((result.params, result.state), (w, teacher))


def kept_at_the_root():
    """A state that the loss does not take may be anything."""
    cluster.use(loss_fn, has_aux=False, frozen=None, group_size=8)
    options = {"state": [], "update_state": lambda seen, model, aux: [*seen, type(model).__name__]}
    return cluster.train(Net(True), ADAM, 2, **options).state


def large_and_frozen(solve):
    """With `solve`, the exported program calls LAPACK."""

    def loss_fn(w, batch, frozen):
        matrix = frozen["table"][-4:] + 9 * jnp.eye(4)
        matrix = jnp.linalg.inv(matrix) if solve else matrix
        return jnp.sin(batch[0] @ matrix @ w + frozen["table"].mean() + frozen["shift"])

    frozen, w = {"table": random.normal(size=(600_000, 4)), "shift": 2}, np.ones(4)
    cluster.use(loss_fn, scheme=HEDGED, has_aux=False, frozen=frozen)
    expected = jax.grad(lambda w: loss_fn(w, take(data, cluster.rows(0)), frozen).mean())(w)
    return relative_error(cluster.value_and_grad(w, 0)[1], expected)


def without_weight():
    cluster.use(lambda w, batch, step: crjax.Weighted(w * batch[0], (batch[0] < 9) & (step < 3)))
    try:
        cluster.train(1.0, ADAM, 5)
    except crjax.RunError as error:
        return str(error), len(error.result.metrics), float(cluster.value_and_grad(1.0, 0)[1])


def refusal(**options):
    try:
        cluster.train(1.0, ADAM, **options)
    except crjax.InputError as error:
        return str(error)


HEDGED, CODED, RING = crjax.HedgedReduce(3, 1, 1), crjax.CodedReduce(3, 1, 1), crjax.AllReduce(3)
with crjax.Cluster(loss_fn, data, HEDGED, delays=LATE) as cluster:
    report = {
        "dropout for each row": as_written(CODED),
        "groups under hr": as_written(HEDGED, 8),
        "groups under rar": as_written(RING, 8),
        "LoRA under rar": as_written(RING, trainable=nnx.LoRAParam),
        "a teacher under hr": with_a_teacher(HEDGED),
        "a teacher under rar": with_a_teacher(RING),
        "large and frozen": large_and_frozen(solve=False),
        "large, with a custom call": large_and_frozen(solve=True),
    }
    others = {"root": kept_at_the_root(), "no weight": without_weight()}
    others["refusals"] = [
        refusal(trainable=nnx.Param),
        refusal(state=1.0),
        refusal(update_state=max),
    ]
print("REPORT", json.dumps({"errors": report, **others}))
