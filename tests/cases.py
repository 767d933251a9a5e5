"""Random problems that combine all options, and their gradients according to plain JAX."""

import inspect
import random
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from references import relative_error

import crjax


class Case(NamedTuple):
    """A problem with its options, and the arguments of one call on it."""

    loss_fn: object
    params: dict
    data: dict
    given: object  # the data as crjax gets it
    scheme: object
    options: dict  # batch_size, group_size, frozen, has_aux and sampling
    state: object
    step: int
    missing: list


def draw_scheme(choose, workers):
    """A random exact scheme. `choose` is a `random.Random`."""
    name, fanout = choose.choice(["cr", "cr", "hr", "hr", "gc", "umw", "rar"]), choose.randint(2, 4)
    stragglers, code = choose.randrange(min(fanout, workers)), choose.choice(["auto", "cyclic"])
    return {
        "cr": lambda: crjax.CodedReduce(fanout, stragglers=stragglers, code=code, workers=workers),
        "hr": lambda: crjax.HedgedReduce(fanout, stragglers=stragglers, workers=workers),
        "gc": lambda: crjax.GradientCoding(workers, stragglers, code),
        "umw": lambda: crjax.MasterWorker(workers),
        "rar": lambda: crjax.AllReduce(workers),
    }[name]()


def draw_case(seed, workers=None):
    """The random case with this seed."""
    choose, numbers = random.Random(seed), np.random.default_rng(seed)
    scheme, rows = draw_scheme(choose, workers or choose.randint(2, 14)), choose.randint(5, 150)
    takes = [name for name in ("keys", "step", "state", "frozen") if choose.random() < 0.6]
    form, has_aux = choose.choice(["mean", "rows", "tokens", "row weights"]), choose.random() < 0.5
    group_size = choose.choice([None, None, 1, 3, 8, 32])
    mask = (numbers.random((rows, 3)) < 0.5) | (np.arange(3) == 0)
    data = {
        "x": numbers.normal(size=(rows, 4)),
        "mask": mask,
        "weight": numbers.lognormal(0, 2, rows),
    }
    params = {"w": numbers.normal(size=(4, 3)), "z": choose.choice([0.5, 0.5 - 0.3j]) * np.ones(3)}
    state = {"scale": 0.7, "turn": np.int8(seed % 3), "key": jax.random.key(seed), "on": True}
    frozen = {"basis": numbers.normal(size=(4, 4)), "order": numbers.permutation(4)}

    def loss_fn(params, batch, keys=None, step=0, state=None, frozen=None):
        x = batch["x"] if frozen is None else batch["x"][:, frozen["order"]] @ frozen["basis"]
        h = jnp.tanh(x @ params["w"]) + step / 10
        if keys is not None:
            h *= jax.vmap(lambda key: jax.random.uniform(key, (3,)))(keys)
        if state is not None:
            h = jnp.roll(h, state["turn"], 1) * jnp.where(state["on"], state["scale"], 1)
            h += jax.random.normal(state["key"], (3,))
        if group_size:
            h = (h - h.mean(0)) / jnp.sqrt(h.var(0) + 0.1) + jnp.roll(h, 1, 0) * h
        losses = jnp.abs(h * params["z"] - 2) ** 2
        loss = {
            "mean": losses.mean(),
            "rows": losses.sum(1),
            "tokens": crjax.Weighted(losses, batch["mask"]),
            "row weights": crjax.Weighted(losses, batch["weight"]),
        }[form]
        aux = {"mean": h.mean(0), "weighted": crjax.Weighted(h > 0, batch["mask"])}
        return (loss, aux) if has_aux else loss

    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    names = ["params", "batch", *takes]
    loss_fn.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])
    options = {
        "batch_size": choose.choice([None, choose.randint(1, rows)]),
        "group_size": group_size,
        "frozen": frozen if "frozen" in takes else None,
        "has_aux": has_aux,
    }
    siblings = filter(None, map(scheme.children, range(scheme.workers)))
    missing = [r for x in siblings for r in choose.sample(x, choose.randint(0, scheme.stragglers))]
    state, step = state if "state" in takes else None, choose.randint(0, 9)
    options["sampling"] = choose.choice(["random", "epochs"])
    given = crjax.Source(data) if choose.random() < 0.4 else data
    return Case(loss_fn, params, data, given, scheme, options, state, step, missing)


def summing(scheme):
    """The scheme with its default code, which `reproducible` accepts."""
    block = scheme.to_config()
    return type(scheme)(**{k: v for k, v in block.items() if k not in ("name", "code")})


def bits(tree):
    """The bytes of each leaf, for checking that two pytrees are bitwise identical."""
    return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree)]


def plain_jax(case, source):
    """The case's value and gradient by `jax.value_and_grad`.

    `source` is a crjax object, which is asked only for the step's rows, groups and keys.
    """
    rows, keys = source.rows(case.step), source.keys(case.step)
    total = len(case.data["x"])
    size = case.options["batch_size"] or total
    before = case.step % -(-total // size) * size if case.options["sampling"] == "epochs" else 0
    assert len(set(rows)) == min(size, total - before)
    groups = source.groups(case.step) if case.options["group_size"] else [rows]
    assert sorted(np.concatenate(groups)) == list(rows)
    takes = list(inspect.signature(case.loss_fn).parameters)[2:]

    @jax.jit
    def of_group(params, batch, keys):
        given = {"keys": keys, "step": case.step, "state": case.state}
        given["frozen"] = case.options["frozen"]
        return case.loss_fn(params, batch, **{name: given[name] for name in takes})

    def joined(*parts):
        if not isinstance(parts[0], crjax.Weighted):
            return sum(len(group) * part for group, part in zip(groups, parts, strict=True)) / len(
                rows
            )
        values = jnp.concatenate([part.values for part in parts])
        weights = jnp.concatenate([part.weights.reshape(len(part.values), -1) for part in parts])
        return jnp.sum(values * weights) / jnp.broadcast_to(weights, values.shape).sum()

    def objective(params):
        parts = []
        for group in groups:
            batch = jax.tree.map(lambda column, group=group: column[group], case.data)
            result = of_group(params, batch, keys[np.searchsorted(rows, group)])
            loss, aux = result if case.options["has_aux"] else (result, None)
            parts.append((loss if isinstance(loss, crjax.Weighted) else loss.mean(), aux))
        loss, aux = jax.tree.map(joined, *parts, is_leaf=lambda x: isinstance(x, crjax.Weighted))
        return (loss, aux) if case.options["has_aux"] else loss

    return jax.value_and_grad(objective, has_aux=case.options["has_aux"])(case.params)


def worst_error(found, expected):
    """The larger relative error: that of the value with its aux, or that of the gradient."""
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    return max(map(relative_error, found, expected))
