"""Parameters that are tied: NNX variables or modules that occur more than once in a pytree.

JAX flattens such a pytree into separate leaves, which an optimizer would train apart. The first
of those leaves stands for the parameter here, and the others are called its copies.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import KeyPath, PyTreeDef
from optax.contrib import ScheduleFreeState

from crjax.errors import InputError
from crjax.loss.layout import leaf_name
from crjax.pytrees import PyTree


@dataclass(frozen=True)
class Ties:
    """The ties in one pytree of parameters. The same array in two places is not a tie."""

    nodes: dict[KeyPath, KeyPath] = field(default_factory=dict)
    """For each repeated variable or module, the path at which it first occurs."""
    copies: dict[KeyPath, KeyPath] = field(default_factory=dict)
    """For each copy, the path of the first leaf."""

    @classmethod
    def of(cls, params: PyTree) -> "Ties":
        """Find the ties in these parameters."""
        ties = cls()
        seen: dict[int, tuple[KeyPath, PyTree]] = {}  # it holds each node, so no id is used again

        def visit(tree: PyTree, prefix: KeyPath) -> None:
            for inner, node in _flatten_to_nnx_nodes(tree)[0]:
                path = (*prefix, *inner)
                if id(node) in seen:
                    first = ties.nodes[path] = seen[id(node)][0]
                    for rest, _ in jax.tree.leaves_with_path(node):
                        original = (*first, *rest)
                        ties.copies[(*path, *rest)] = ties.copies.get(original, original)
                elif _is_nnx_node(node):
                    seen[id(node)] = path, node
                    visit(node, path)

        visit(params, ())
        return ties

    def optimizer(self, inner: optax.GradientTransformation) -> optax.GradientTransformation:
        """`inner`, made to train each tied parameter as one. Its state keeps its structure."""
        if not self.copies:
            return inner

        def update(grads: PyTree, state: PyTree, params: PyTree, **extra: PyTree) -> PyTree:
            if "grad" in extra:
                extra["grad"] = self.summed(extra["grad"])
            if value_fn := extra.get("value_fn"):
                extra["value_fn"] = lambda params: value_fn(self.equalized(params))
            updates, state = inner.update(self.summed(grads), state, params, **extra)
            return self.equalized(updates), self._equalized_averages(state)

        return optax.GradientTransformationExtraArgs(inner.init, update)  # type: ignore[arg-type]

    def equalized(self, tree: PyTree) -> PyTree:
        """`tree`, with the first leaf's value in each copy."""
        leaves = dict(jax.tree.leaves_with_path(tree))
        return self._map_copies(lambda copy, first: leaves.get(first, copy), tree)

    def without_copies(self, tree: PyTree) -> PyTree:
        """`tree` with zeros in each copy, so that a sum over it counts each parameter once."""
        return self._map_copies(lambda copy, first: jnp.zeros_like(copy), tree)

    def share(self, params: PyTree) -> PyTree:
        """`params`, in which each repeated variable or module is one object again."""
        built: dict[KeyPath, PyTree] = {}

        def build(tree: PyTree, prefix: KeyPath) -> PyTree:
            found, structure = _flatten_to_nnx_nodes(tree)
            children = []
            for inner, node in found:
                path = (*prefix, *inner)
                if path in self.nodes:
                    node = built[self.nodes[path]]
                elif _is_nnx_node(node):
                    node = built[path] = build(node, path)
                children.append(node)
            return jax.tree.unflatten(structure, children)

        return build(params, ()) if self.nodes else params

    def require_shared(self, params: PyTree) -> None:
        """Refuse parameters in which a copy is no longer the same array as its first leaf."""
        leaves = dict(jax.tree.leaves_with_path(params))
        for copy, first in self.copies.items():
            if leaves.get(copy) is not leaves.get(first):
                raise InputError(
                    f"{leaf_name(first)} and {leaf_name(copy)} are one parameter, and only one of "
                    "the two is replaced. Set the shared variable's value: variable[...] = value."
                )

    def _map_copies(
        self, change: Callable[[jax.Array, KeyPath], jax.Array], tree: PyTree
    ) -> PyTree:
        def changed(path: KeyPath, leaf: jax.Array) -> jax.Array:
            return change(leaf, self.copies[path]) if path in self.copies else leaf

        return jax.tree.map_with_path(changed, tree) if self.copies else tree

    def summed(self, grads: PyTree) -> PyTree:
        """The whole gradient in each first leaf, and zeros in its copies."""
        leaves = dict(jax.tree.leaves_with_path(grads))
        for copy, first in self.copies.items():
            if copy in leaves:  # a config may have frozen the parameter
                leaves[first] = leaves[first] + leaves[copy]
        return self.without_copies(jax.tree.map_with_path(lambda path, _: leaves[path], grads))

    def _equalized_averages(self, state: PyTree) -> PyTree:
        """Tie a schedule-free optimizer's `z` as well, since its evaluation point depends on it."""

        def is_schedule_free(node: object) -> bool:
            return isinstance(node, ScheduleFreeState)

        def equalized(node: PyTree) -> PyTree:
            return node._replace(z=self.equalized(node.z)) if is_schedule_free(node) else node

        return jax.tree.map(equalized, state, is_leaf=is_schedule_free)


def _is_nnx_node(node: object) -> bool:
    nnx = sys.modules.get("flax.nnx")  # a program without Flax does not have to import it
    return nnx is not None and isinstance(node, nnx.Variable | nnx.Pytree)


def _flatten_to_nnx_nodes(tree: PyTree) -> tuple[list[tuple[KeyPath, PyTree]], PyTreeDef]:
    """Flatten `tree`, with the variables and modules below it as leaves."""
    return jax.tree.flatten_with_path(tree, lambda node: node is not tree and _is_nnx_node(node))
