"""A transformer with dropout that learns the lines of any text file, byte by byte.

python experiments/examples/language_model.py TEXT_FILE [STEPS]

Lines are padded to one length, and `crjax.Weighted` makes the loss the mean over real bytes.
"""

import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import crjax

LENGTH, PADDING = 64, 0


def read_lines(path):
    """Each row is a newline, a line's bytes and a newline, cut or padded to LENGTH + 1."""
    lines = [b"\n" + x.strip() + b"\n" for x in Path(path).read_bytes().splitlines() if x.strip()]
    return np.array(lines, f"S{LENGTH + 1}").view(np.uint8).reshape(len(lines), -1).astype(np.int32)


class Block(nnx.Module):
    def __init__(self, width, **options):
        self.norms = nnx.List(nnx.LayerNorm(width, **options) for _ in range(2))
        self.attend = nnx.MultiHeadAttention(4, width, decode=False, **options)
        self.widen = nnx.Linear(width, 4 * width, **options)
        self.narrow = nnx.Linear(4 * width, width, **options)
        self.dropout = nnx.Dropout(0.1, rngs=options["rngs"])

    def __call__(self, x, mask):
        x += self.dropout(self.attend(self.norms[0](x), mask=mask))
        return x + self.dropout(self.narrow(nnx.gelu(self.widen(self.norms[1](x)))))


class Transformer(nnx.Module):
    def __init__(self, width=64, layers=2, dtype=np.float32):
        options = {"param_dtype": dtype, "rngs": nnx.Rngs(0)}
        self.bytes, self.positions = (nnx.Embed(n, width, **options) for n in (256, LENGTH))
        self.blocks = nnx.List(Block(width, **options) for _ in range(layers))
        self.norm, self.out = nnx.LayerNorm(width, **options), nnx.Linear(width, 256, **options)

    def __call__(self, tokens):
        x = self.bytes(tokens) + self.positions(jnp.arange(tokens.shape[1]))
        for block in self.blocks:
            x = block(x, nnx.make_causal_mask(tokens))
        return self.out(self.norm(x))


def loss_fn(model, lines):
    logits, targets = model(lines[:, :-1]), lines[:, 1:]
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, targets)
    return crjax.Weighted(losses, targets != PADDING)


if __name__ == "__main__":
    lines, steps = read_lines(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 300
    held_out, scheme = np.arange(len(lines)) % 20 == 0, crjax.HedgedReduce(fanout=2, depth=1)
    model, rows = Transformer(), lines[~held_out]
    batch_size = min(32, len(rows))
    trained = crjax.train(
        loss_fn, model, optax.adam(5e-3), rows, scheme, steps, batch_size=batch_size
    ).params
    for name, version in ("before", model), ("after", trained):
        version.eval()
        loss = nnx.jit(loss_fn)(version, lines[held_out][:512]).mean()
        print(f"{name}: {loss / np.log(2):.2f} bits a byte on held-out lines")
