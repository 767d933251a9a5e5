"""A caller with four devices of its own, and parameters that are sharded over them."""

import contextlib
import itertools

import jax
import optax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from references import full_batch, relative_error
from sharded_models import MESH, SHARDING, sharded, sharded_problem

import crjax

jax.config.update("jax_num_cpu_devices", 4)
params, data = sharded_problem(32)
own = jax.make_mesh((2, 2), ("data", "model"), (AxisType.Auto,) * 2)
explicit = jax.make_mesh((2, 2), ("data", "model"), (AxisType.Explicit,) * 2)


def plain(params, batch):
    return sharded(params, batch, on_mesh=False)


def with_own_mesh(params, batch):
    rows = jax.lax.with_sharding_constraint(batch[0], NamedSharding(own, P("data")))
    return sharded(params, (rows, batch[1]))


def placed(mesh):
    return jax.device_put(params, {name: NamedSharding(mesh, x) for name, x in SHARDING.items()})


expected, sgd = full_batch(plain, params, data), optax.sgd(1.0, momentum=0.9)
after = optax.tree.sub(params, expected[1])
for (loss_fn, mesh), is_set in itertools.product([(with_own_mesh, MESH), (plain, None)], [0, 1]):
    with jax.set_mesh(own) if is_set else contextlib.nullcontext():
        f = crjax.coded_value_and_grad(loss_fn, data, crjax.HedgedReduce(2, 1, 1), mesh=mesh)
        assert relative_error(f(placed(own)), expected) < 1e-5
        scheme, options = crjax.AllReduce(1), {"mesh": mesh, "validation": data}
        result = crjax.train(loss_fn, placed(own), sgd, data, scheme, 1, **options)
        assert relative_error(result.params, after) < 1e-5

f = crjax.coded_value_and_grad(sharded, data, crjax.MasterWorker(1), mesh=MESH)
assert relative_error(f(placed(explicit)), expected) < 1e-5
with jax.set_mesh(explicit):
    try:
        crjax.coded_value_and_grad(sharded, data, crjax.MasterWorker(1), mesh=MESH)(params)
    except crjax.InputError as error:
        print(error)
