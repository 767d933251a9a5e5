"""Losses that a worker would compute in another way than the caller, if it traced them itself.

The arguments name the cases to run.
"""

import dataclasses
import json
import logging
import os
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import settings
from references import relative_error

import crjax
from crjax.loss import prepared
from crjax.rows.identity import DataIdentity
from crjax.runtime.reconfiguration import Reconfiguration

X = np.ones(3000, np.float32)
X[1234] = 2
TREE = crjax.CodedReduce(2, 1, 1)
lam = 0.0


def penalized(w, x):
    return jnp.mean(x * w) + settings.l2 * w**2


def outcome(loss_fn, params=3.0, data=X, **changes):
    """The error of the gradient, or the refusal, while the settings have these values."""
    cluster.use(loss_fn, data, TREE)
    with mock.patch.multiple(settings, **changes or {"l2": 0.0}):
        try:
            found = cluster.value_and_grad(params)
        except crjax.InputError as error:
            return str(error)
        expected = jax.value_and_grad(lambda p: loss_fn(p, data).mean())(params)
        return relative_error(found, expected)


def changed_module():
    cluster.use(settings.ramped, np.zeros(6), TREE)
    with mock.patch.object(settings, "flag", True):
        ramped = float(cluster.value_and_grad(10.0, step=200)[1])
    table = np.r_[1, 1, 5, np.ones(99_997)]
    return ramped, {
        "a number": outcome(penalized, l2=1.0),
        "a table": outcome(
            lambda w, x: w * jnp.asarray(settings.table)[x.astype(int)], table=table
        ),
        "the rank": outcome(lambda w, x: w * x * (1 + settings.rank())),
        "LAPACK": outcome(lambda w, x: x * jnp.linalg.cholesky(w * jnp.eye(2) + 1)[1, 1]),
    }


def repeated_trains():
    global lam

    @jax.jit
    def loss_fn(w, batch, frozen):
        return (w - frozen * batch["y"] - jnp.sum(offsets)) ** 2 + lam * w**2

    def train():
        result = cluster.train(0.0, optax.sgd(0.5 / (1 + lam)), 2, validation={"y": np.zeros(2)})
        return float(result.params), result.metrics[-1]["validation_loss"]

    data, scale, found = {"y": np.full(6, 4.0)}, np.ones(()), {"globals": []}
    offsets = np.zeros(5000, np.float32)
    cluster.use(loss_fn, data, TREE, frozen=scale)
    for lam in 0, 1, 3:  # noqa: B007
        found["globals"].append(train())
    lam = 0
    data["y"][:] = -data["y"]
    found["in place"] = train()[0]
    data["y"] = np.full(9, 7.0)
    found["replaced"] = train()[0]
    scale[...] = 2
    found["frozen"] = train()[0]
    offsets[2500] = 1
    found["closed over"] = train()[0]
    cluster.use(penalized, X, frozen=None)
    return found


def count_compilations(folder):
    """On a worker: write a line for each compilation from now on."""
    jax.config.update("jax_log_compiles", True)
    logger = logging.getLogger("jax")
    logger.handlers, logger.propagate = [logging.FileHandler(Path(folder, str(os.getpid())))], False
    return "flax" in sys.modules or "optax" in sys.modules


class Counting:
    """A source that has its workers write down what they compile and import."""

    def __init__(self, folder):
        self.folder = folder

    def __len__(self):
        return 6

    def __getitem__(self, row):
        if settings.rank() and count_compilations(self.folder):
            raise ImportError("a worker has imported Flax or optax")
        return float(row)


def reuse():
    """What the workers compile and are sent for the same run again, and for another."""
    from flax import nnx

    def compilations():
        return sum(x.read_text().count("Finished XLA compilation") for x in Path(folder).iterdir())

    def train(l2, data):
        cluster.use(lambda m, x: m(x[:, None])[:, 0] ** 2 + l2 * m.bias[0] ** 2, data, scheme)
        before = compilations()
        cluster.train(nnx.Linear(1, 1, rngs=nnx.Rngs(0)), optax.adam(0.1), 2)
        return compilations() - before

    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for scheme in TREE, crjax.AllReduce(2):
            found[scheme.name] = [train(l2, crjax.Source(Counting(folder))) for l2 in (1, 1, 2)]
    cluster.use(penalized, X.copy(), TREE)
    changes, begin = [], Reconfiguration.__init__
    with mock.patch.object(Reconfiguration, "__init__", autospec=True) as patched:
        patched.side_effect = lambda x, *a, **k: changes.append(x) or begin(x, *a, **k)
        for _ in range(2):
            cluster.train(1.0, optax.sgd(0.1), 1)
    return found | {"rows sent": [change.rows for change in changes]}


def callbacks():
    def calling(w, x):
        return w * jax.pure_callback(settings.shifted, jax.typeof(x), x, vmap_method="expand_dims")

    return {
        "right": [outcome(calling), outcome(settings.printing)],
        "other trace": outcome(settings.printing, l2=1e-9),
        "other callback": outcome(calling, shift=1.0),
    }


def pytree_classes():
    """Classes that the script defines, under a loss that is exported and one that is pickled."""
    import zoo

    class Pair:
        def __init__(self, slope, offset, power):
            self.power, self.offset, self.slope = power, offset, slope

    jax.tree_util.register_pytree_node(
        Pair, lambda x: ((x.slope, x.offset), x.power), lambda power, x: Pair(*x, power)
    )

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Carry:
        total: jax.Array

    def own_node():
        def loss_fn(pair, x):
            doubled = jax.tree.map(lambda leaf: 2 * leaf, pair)
            carry = jax.jit(lambda c: c)(Carry(doubled.slope * x + doubled.offset))
            return carry.total**pair.power

        return loss_fn, Pair(jnp.ones(()), jnp.full((), 3.0), 2), X

    found = {}
    for make in own_node, zoo.own_pytree_class, *zoo.CONTAINERS:
        loss_fn, params, data = make()

        def printing(params, batch, loss_fn=loss_fn):
            jax.debug.callback(lambda: None)
            return loss_fn(params, batch)

        found[make.__name__] = [outcome(f, params, data) for f in (loss_fn, printing)]
    return found


def optimizers():
    """Under AllReduce, workers apply the caller's optimizer, unless it cannot be exported."""

    def printing(step):
        jax.debug.callback(lambda _: None, step)
        return settings.rate

    cluster.use(lambda w, x: (w - x) ** 2, np.zeros(4), crjax.AllReduce(2))
    noisy = optax.chain(optax.add_noise(0.0, 1.0, key=0), optax.sgd(0.25))
    with mock.patch.object(settings, "rate", 0.25):
        chosen = optax.sgd(lambda step: settings.rate), optax.sgd(printing), noisy
        return [float(cluster.train(8.0, optimizer, 3).params) for optimizer in chosen]


def other_platform():
    """The caller takes itself for a GPU, and learns from the workers that they are not."""
    with (
        mock.patch.object(prepared, "own_platform", lambda: "cuda"),
        crjax.Cluster(penalized, X, TREE, check_loss=False) as other,
    ):
        return float(other.value_and_grad(3.0)[1])


def wrong_later():
    """A loss that is right until step 5."""

    def loss_fn(w, x, step):
        return (w - x) ** 2 + (step >= 5) * w**2 / len(x)

    cluster.use(loss_fn, np.arange(64.0), TREE)
    try:
        cluster.train(1.0, optax.sgd(0.1), 7)
    except crjax.RunError as error:
        return isinstance(error, crjax.InputError), error.result.step, str(error)


def first_comparison():
    """Its failure is mended for one loss, and stays for another."""

    def squeezing(w, x):
        logits = (x[:, None] * w).squeeze()
        return jnp.mean(jax.nn.log_softmax(logits.reshape(len(logits), -1))[:, 0])

    def summing(w, x):
        return jnp.sum(w * x)

    return outcome(squeezing, jnp.arange(3.0)), outcome(summing), outcome(summing)


def masked_terms():
    def loss_fn(w, x):
        return crjax.Weighted((w * x) ** 2, x > 0) - crjax.Weighted(w * x, x > 1) / 2 + w**2

    def plain(w):
        return jnp.mean((w * x) ** 2, where=x > 0) - jnp.mean(w * x, where=x > 1) / 2 + w**2

    x, w, errors = np.random.default_rng(0).normal(size=(31, 3)), 1.0, []
    for _ in range(3):
        w -= 0.1 * jax.grad(plain)(w)
    for scheme in TREE, crjax.HedgedReduce(2, 1), crjax.AllReduce(2):
        cluster.use(loss_fn, x, scheme)
        errors.append(relative_error(cluster.train(1.0, optax.sgd(0.1), 3).params, w))
    return errors


class Words:
    """Rows of which some differ between processes: those that `odd` picks."""

    def __init__(self, odd, length=100_000):
        self.odd, self.length = odd, length

    def __len__(self):
        return self.length

    def __getitem__(self, row):
        return float(hash(f"word {row}") % 1000 if self.odd(row) else row % 7)


def sources():
    def refusal(rows, batch_size=16, steps=1):
        cluster.use(lambda w, x: w * x, crjax.Source(rows), TREE, batch_size=batch_size)
        try:
            cluster.train(1.0, optax.sgd(0.1), steps)
        except crjax.InputError as error:
            return str(error)

    same = refusal(Words(lambda row: False), steps=9)
    sampled = DataIdentity.of(crjax.Source(Words(lambda row: False)).as_columns()).rows
    of_step_4 = set(cluster.rows(4).tolist()) - sampled.keys()
    found = {
        "same": same,
        "hash": refusal(Words(lambda row: row % 10 == 3)),
        "later": refusal(Words(of_step_4.__contains__), steps=9),
    }
    cluster.use(batch_size=None, data=X)
    return found


with crjax.Cluster(penalized, X, TREE) as cluster:
    report = {name: globals()[name]() for name in sys.argv[1:]}
    print("REPORT", json.dumps(report | {"transport": cluster.transport}))
