"""The built-in Flax models and their losses."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.typing import DTypeLike

from crjax.errors import InputError, suggestion, whole_number
from crjax.loss.layout import leaf_name
from crjax.pytrees import PyTree

ACTIVATIONS: dict[str, Callable[[jax.Array], jax.Array]] = {
    "relu": nnx.relu,
    "gelu": nnx.gelu,
    "tanh": nnx.tanh,
}


class Linear(nnx.Linear):
    """The model of linear and logistic regression: one kernel and one bias, which start at zero."""

    def __init__(self, features: int, outputs: int, dtype: DTypeLike, rngs: nnx.Rngs) -> None:
        zeros = nnx.initializers.zeros_init()
        super().__init__(features, outputs, kernel_init=zeros, param_dtype=dtype, rngs=rngs)

    def __call__(self, inputs: jax.Array) -> jax.Array:  # type: ignore[override]
        return super().__call__(inputs.reshape(len(inputs), -1))


class MLP(nnx.Module):
    """A fully connected network. `hidden` is the width of its hidden layer, or of each."""

    def __init__(
        self,
        features: int,
        outputs: int,
        dtype: DTypeLike,
        rngs: nnx.Rngs,
        hidden: int | Sequence[int] = 64,
        activation: str = "relu",
    ) -> None:
        if activation not in ACTIVATIONS:
            hint = suggestion(activation, ACTIVATIONS)
            raise InputError(f"model.activation {activation!r} is unknown. {hint}")
        listed = hidden if isinstance(hidden, list | tuple) else [hidden]
        widths = [features, *(whole_number("model.hidden", width, 1) for width in listed), outputs]
        self.activation = activation
        self.layers = nnx.List(
            nnx.Linear(a, b, param_dtype=dtype, rngs=rngs) for a, b in pairwise(widths)
        )

    def __call__(self, inputs: jax.Array) -> jax.Array:
        x = self.layers[0](inputs.reshape(len(inputs), -1))
        for layer in self.layers[1:]:
            x = layer(ACTIVATIONS[self.activation](x))
        return x


class CNN(nnx.Module):
    """The convolutional network of the paper's Table II, with 117,706 parameters on CIFAR-10.

    The paper leaves the pooling open. Here it is 4×4 max pooling after the first convolution,
    and the maximum over the whole image after the second.
    """

    def __init__(
        self, shape: tuple[int, ...], outputs: int, dtype: DTypeLike, rngs: nnx.Rngs
    ) -> None:
        if len(shape) not in (2, 3) or min(shape[:2]) < 16:
            raise InputError(
                f"The cnn needs images of 16×16 or more, with channels last, but a row of this "
                f"data has shape {shape}. Use data such as cifar10, or model.name=mlp."
            )
        options: dict[str, Any] = {"param_dtype": dtype, "rngs": rngs}
        glorot = {"kernel_init": nnx.initializers.glorot_uniform(), **options}
        self.first = nnx.Conv(math.prod(shape[2:]), 16, (3, 3), padding=1, **glorot)
        self.second = nnx.Conv(16, 64, (4, 4), padding="VALID", **glorot)
        self.head = MLP(64, outputs, dtype, rngs, hidden=(384, 192))

    def __call__(self, images: jax.Array) -> jax.Array:
        rows, height, width = len(images), images.shape[1] // 4, images.shape[2] // 4
        x = self.first(images.reshape(*images.shape[:3], -1))[:, : 4 * height, : 4 * width]
        x = nnx.relu(x.reshape(rows, height, 4, width, 4, -1).max(axis=(2, 4)))
        return self.head(nnx.relu(self.second(x).max(axis=(1, 2))))


MODELS: dict[str, Callable[..., nnx.Module]] = {
    "linear": Linear,
    "logistic": Linear,
    "mlp": MLP,
    "cnn": CNN,
}


def squared_error(outputs: jax.Array, labels: jax.Array) -> jax.Array:
    """½‖prediction − label‖² for each row."""
    rows = len(labels)
    return 0.5 * jnp.square(outputs.reshape(rows, -1) - labels.reshape(rows, -1)).sum(axis=1)


def cross_entropy(logits: jax.Array, labels: jax.Array) -> jax.Array:
    """Sigmoid cross-entropy for one output and softmax for more, for each row."""
    if logits.size == len(labels):
        logit = logits.reshape(-1)
        return jax.nn.softplus(jnp.where(labels == 1, -logit, logit))
    chosen = jax.nn.one_hot(labels, logits.shape[-1], dtype=bool)
    return -jnp.where(chosen, jax.nn.log_softmax(logits), 0).sum(axis=-1)


def predicted_class(logits: np.ndarray) -> np.ndarray:
    """Each row's most likely class, for logits as `cross_entropy` takes them."""
    return logits.reshape(-1) > 0 if logits.size == len(logits) else logits.argmax(axis=-1)


def l2_penalty(params: PyTree, l2: float) -> jax.Array:
    """The penalty l2/2 · ‖kernels‖². Biases are not penalized."""
    leaves = jax.tree.leaves_with_path(params)
    kernels = [leaf for path, leaf in leaves if leaf_name(path).split("/")[-1] == "kernel"]
    squares = sum(jnp.sum(jnp.square(jnp.abs(kernel))) for kernel in kernels)
    return jnp.asarray(l2 / 2 * squares)
