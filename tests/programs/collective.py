"""`crjax.Collective` in a program that every rank runs. The arguments name the cases to run."""

import dataclasses
import json
import os
import signal
import sys
import threading
import time
from functools import partial
from unittest import mock

import jax
import numpy as np
from mpi4py import MPI
from references import full_batch, network, problem, relative_error, take
from user_codes import FirstFew, Pairs, weights_of

import crjax
from crjax.runtime.coordinator import Coordinator

jax.config.update("jax_enable_x64", True)
world = MPI.COMM_WORLD
rank, ROWS = world.rank, 53
PARAMS, DATA = problem(ROWS, features=30)
EDGES = [0, 7, 7, 30, 30, ROWS]  # rank 1 has None, and rank 3 has empty arrays
OWN = None if rank == 1 else take(DATA, slice(EDGES[rank], EDGES[rank + 1]))
NUMBERS = np.arange(3.0 * rank, 3.0 * rank + 3)  # 0 to 14, which add up to 105
TOLERANT = {
    "hr": crjax.HedgedReduce(2, workers=4),
    "cr": crjax.CodedReduce(2, workers=4),
    "gc": crjax.GradientCoding(4, 1, "cyclic"),
    "code": crjax.GradientCoding(4, code=Pairs()),
}
SCHEMES = TOLERANT | {"umw": crjax.MasterWorker(4), "rar": crjax.AllReduce(4)}
TRANSPORTS = "mpi4py", "mpi4jax"
UNPICKLABLE = threading.Lock()


@jax.jit
def gradient_sum(params, batch, weights):
    def row_loss(p, row):
        return network(p, row)

    return jax.grad(lambda p: weights @ jax.vmap(row_loss, (None, 0))(p, batch))(params)


def numpy_sum(scale, batch, weights):
    with UNPICKLABLE:
        return scale * (weights @ batch)


def descend(tree, steps, before=lambda step: None):
    """On rank 0: the worst error of these steps. The workers' parameters never change."""
    params, errors = PARAMS, []
    for step in tree.steps(steps):
        before(step)
        total = tree.reduce(gradient_sum, params if rank != 2 else None)
        if rank == 0:
            gradient = jax.tree.map(lambda g: g / tree.count, total)
            expected = full_batch(network, params, take(DATA, tree.rows(step)))[1]
            errors.append(relative_error(gradient, expected))
            params = jax.tree.map(lambda p, g: p - 0.1 * g, params, gradient)
        else:
            assert total is None
    return max(errors, default=None)


def exact():
    errors = {}
    for name, scheme in SCHEMES.items():
        for transport, batch_size in zip(TRANSPORTS, (None, 20), strict=True):
            with crjax.Collective(scheme, OWN, transport=transport, batch_size=batch_size) as tree:
                errors[f"{name} {transport}"] = descend(tree, 3)
    return errors


def frozen():
    """Rank 2 is frozen from step 1 until rank 0 has left the collective."""
    found, pid = {}, world.allgather(os.getpid())[2]

    def freeze(step):
        if rank == 0 and step == 1:
            os.kill(pid, signal.SIGSTOP)

    for name, scheme in TOLERANT.items():
        for transport in TRANSPORTS:
            with crjax.Collective(scheme, OWN, transport=transport) as tree:
                found[f"{name} {transport}"] = descend(tree, 4, freeze), tree.used
            if rank == 0:
                os.kill(pid, signal.SIGCONT)
            world.Barrier()
    return found


def lagging():
    """A worker sleeps through many more steps than the root announces to it unasked."""
    seen = []
    with crjax.Collective(TOLERANT["gc"], NUMBERS) as tree:
        for step in tree.steps(10**6):
            seen.append(step)
            total = tree.reduce(numpy_sum, float(step))
            if rank == 4 and step < 1:
                world.recv(source=0)
            elif rank == 4:
                world.send(step, 0)
            if rank == 0:
                assert abs(total - 105 * step) < 1e-6
                if step == 300:
                    world.send(None, 4)
                if world.iprobe(4) and world.recv(source=4) >= 300:
                    break
    world.Barrier()
    while rank == 0 and world.iprobe(4):
        world.recv(source=4)
    return seen if rank == 4 else None


def own_messages():
    """The program's messages, with a wildcard, around two calls of other shapes in each step."""
    found = []
    for name in "cr", "hr", "rar":
        wildcard = world.irecv(source=MPI.ANY_SOURCE, tag=MPI.ANY_TAG)
        wide = np.ones(3000)
        with crjax.Collective(SCHEMES[name], NUMBERS, transport="mpi4jax") as tree:
            for _ in range(2):
                for step in tree.steps(3):
                    assert world.bcast(step) == step
                    first = world.bcast(tree.reduce(lambda p, x, w: {"sum": w @ x}, None))
                    second = world.bcast(tree.reduce(lambda p, x, w: p * w.sum(), wide))
                    found.append([first["sum"], second.mean()])
        assert not wildcard.Test()
        world.Barrier()
        world.send("mine", (rank + 1) % world.size)
        assert wildcard.wait() == "mine"
    return found


def subcommunicators():
    comm = world.Split(rank % 2, key=-rank)
    with crjax.Collective(
        crjax.HedgedReduce(2, workers=2) if comm.size == 3 else crjax.AllReduce(1), NUMBERS, comm
    ) as tree:
        return [tree.reduce(numpy_sum, 1.0) for _ in tree.steps(1)]


def numpy_in_float64():
    """Without jax_enable_x64, nothing may pass through float32. The function reuses its array."""
    rows, out = NUMBERS + 1e-9, np.empty(1 << 20)

    def fill(params, batch, weights):
        out[:] = weights @ batch
        return out

    jax.config.update("jax_enable_x64", False)
    found = []
    for data in rows, crjax.Source(np.arange(15.0) + 1e-9):
        with crjax.Collective(SCHEMES["hr"], data) as tree:
            found += [tree.reduce(fill, None) for _ in tree.steps(2)]
    jax.config.update("jax_enable_x64", True)
    return [float(total[-1]) - 105 for total in found] if rank == 0 else None


def kinds_of_function():
    """Jitted functions that are compiled with the packing of their result, and some that cannot."""

    def scaled(params, batch, weights):
        return params["scale"] * (weights @ batch) * (1 + 0j * jax.random.normal(params["key"]))

    def power(exponent, batch, weights):
        return weights @ batch ** (exponent if exponent > 1 else 0)

    params, totals = {"scale": jax.numpy.array(2.0), "key": jax.random.key(0)}, []
    with crjax.Collective(SCHEMES["hr"], NUMBERS) as tree:
        for step in tree.steps(12):  # a new function in each step
            fn = jax.jit(lambda p, x, w, step=step: step * scaled(p, x, w))
            totals.append(tree.reduce(fn, params))
        for step in tree.steps(2):
            totals.append(tree.reduce(jax.jit(power, static_argnums=0), step + 1))
    return [float(np.real(total)) for total in totals] if rank == 0 else None


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Power:
    scale: float
    exponent: int = dataclasses.field(metadata={"static": True})


def changing_calls():
    """Calls that look alike, but differ in their results. The rows are 1 to 12."""
    rows, scheme = np.arange(3.0 * rank - 2, 3.0 * rank + 1) if rank else None, SCHEMES["hr"]

    def loss_sum(params, batch, weights):
        return weights @ (params[0] * batch + params[1]) ** 2

    def typed(dtype, params, batch, weights):
        return (weights @ (batch + 1e-6)).astype(dtype)

    def powers(params, batch, weights):
        return params.scale * weights @ batch**params.exponent

    jitted, jitted_powers = [jax.jit(loss_sum), jax.jit(jax.grad(loss_sum))], jax.jit(powers)
    found = {"grad": [], "types": [], "static": []}
    with crjax.Collective(scheme, rows) as tree:
        for step in tree.steps(3):
            for fn in *jitted, jax.jit(loss_sum), jax.jit(jax.grad(loss_sum)):
                found["grad"].append(np.asarray(tree.reduce(fn, np.array([1.0, 0.0]))).tolist())
            for dtype in np.float16, np.float64:
                total = tree.reduce(partial(typed, dtype), None)
                found["types"].append(rank or (total.dtype.name, float(total)))
            stale = None if rank % 2 else Power(np.ones(()), 1)
            params = stale if rank else Power(np.ones(()), step + 1)
            found["static"].append([tree.reduce(fn, params) for fn in (powers, jitted_powers)])
    return found


def unweighted_at_zero():
    """The errors of a function that ignores the weights, if params are 0 in the first steps."""

    def error(zero_steps, steps):
        try:
            with crjax.Collective(SCHEMES["gc"], NUMBERS) as tree:
                for step in tree.steps(steps):
                    tree.reduce(unweighted, float(step >= zero_steps))
        except crjax.InputError as error:
            return step, str(error)
        finally:
            world.Barrier()

    def unweighted(params, batch, weights):
        return np.sum(params * batch**2)

    return [error(1, 9), error(5, 9)]


def two_shapes_while_frozen():
    """Rank 2 is frozen from step 1 on. No call may then begin a job, which would wait for it."""
    pid, wide, totals = world.allgather(os.getpid())[2], np.ones(3000, np.float32), []
    begin = mock.patch.object(
        Coordinator, "install", autospec=True, side_effect=Coordinator.install
    )
    with begin as begun, crjax.Collective(SCHEMES["cr"], NUMBERS) as tree:
        for step in tree.steps(4):
            if rank == 0 and step == 1:
                os.kill(pid, signal.SIGSTOP)
                begun.reset_mock()
            first = tree.reduce(lambda p, x, w: (p * w.sum()).astype(np.float32), wide)
            second = tree.reduce(lambda p, x, w: {"sum": w @ x, "z": 1j * w.sum()}, None)
            totals.append(rank or [first.mean(), second["sum"], second["z"].imag])
    if rank == 0:
        os.kill(pid, signal.SIGCONT)
    world.Barrier()
    return totals, begun.call_count


def approximate():
    scheme = crjax.GradientCoding(4, code=FirstFew(3))
    with crjax.Collective(scheme, NUMBERS, delays={"ranks": [2], "seconds": 1}) as tree:
        totals = [tree.reduce(numpy_sum, 1.0) for _ in tree.steps(1)]
    weights = weights_of(scheme, 15, tree.used)
    return totals, weights @ np.arange(15), tree.decoding_error, np.mean(weights == 0)


def attempt(scheme=SCHEMES["umw"], data=NUMBERS, fn=numpy_sum, body=None, **options):
    """The error that this rank leaves with, or else its last step."""
    step = None
    try:
        with crjax.Collective(scheme, data, **options) as tree:
            for step in tree.steps(10**6 if body else 3):
                if body and step >= 1 and body():
                    break
                tree.reduce(fn, 1.0)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    finally:
        world.Barrier()
    return step


def leaving():
    found = {}
    for name in "cr", "hr", "rar":
        scheme = SCHEMES[name]
        found[name] = {
            "root breaks": attempt(scheme, body=lambda: rank == 0),
            "all break": attempt(scheme, body=lambda: True),
            "root raises": attempt(scheme, body=lambda: rank == 0 and 1 / 0),
            "worker raises": attempt(scheme, body=lambda: rank == 3 and 1 / 0),
            "worker breaks": attempt(scheme, body=lambda: rank == 1),
            "fn raises": attempt(scheme, fn=lambda p, x, w: w @ x + 0 / (rank - 1), body=lambda: 0),
        }
    never = {"name": "trace", "slowdowns": [[1, np.inf, 1, 1]]}
    found["timeouts"] = [
        attempt(SCHEMES[x], delays=never, timeout_seconds=1) for x in ("umw", "rar")
    ]
    return found


def refusals():
    return {
        "scheme": attempt(SCHEMES["cr" if rank == 2 else "hr"]),
        "matrix": attempt(crjax.GradientCoding(4, code=crjax.codes.Bernoulli(seed=rank // 4))),
        "shape": attempt(data=np.ones((3, 2 + (rank == 3)))),
        "type": attempt(data=NUMBERS.astype("f4" if rank == 0 else "f8")),
        "seed": attempt(seed=rank // 4),
        "source": attempt(data=None if rank == 1 else crjax.Source(np.ones(4))),
        "other rows": attempt(data=crjax.Source([0.0, 1.0, 2.0, float(rank == 3), 4.0, 5.0])),
        "rounding": attempt(
            crjax.GradientCoding(4, 2, [[1, 0], [0, 1], [1, 0.01], [0.01, 1]]),
            fn=lambda p, x, w: jax.numpy.bfloat16(w @ x),
        ),
        "text": attempt(data=np.array(["a"]) if rank == 4 else NUMBERS),
        "no rows": attempt(data=None),
        "size": attempt(crjax.MasterWorker(3)),
        "heal": attempt(heal=True),
        "sgd": attempt(crjax.IgnoreStragglers(4)),
        "unweighted": attempt(fn=lambda p, x, w: x.sum()),
        "mean": attempt(fn=lambda p, x, w: np.mean(w * x)),
        "normalized": attempt(fn=lambda p, x, w: w @ x / w.sum()),
        "whole numbers": attempt(fn=lambda p, x, w: int(w @ x)),
        "result": attempt(fn=lambda p, x, w: (w @ x) * np.ones(1 + (rank == 2))),
    }


def uncaught():
    with crjax.Collective(SCHEMES["rar"], NUMBERS) as tree:
        for _ in tree.steps(10**6):
            tree.reduce(lambda p, x, w: w @ x + 0 / (rank - 2), None)
    world.Barrier()


def finalize_unclosed():
    tree = crjax.Collective(SCHEMES["cr"], NUMBERS)
    for _ in tree.steps(2):
        tree.reduce(numpy_sum, 1.0)
    MPI.Finalize()
    print("finalized")
    sys.exit()


def threads_left():
    """All of this program's collectives have closed, and must leave no thread behind."""
    deadline = time.monotonic() + 20
    while threading.active_count() > 1 and time.monotonic() < deadline:
        time.sleep(0.1)
    return [thread.name for thread in threading.enumerate()]


report = {name: world.gather(globals()[name]()) for name in sys.argv[1:]}
if rank == 0:
    print("REPORT", json.dumps(report, default=float))
