"""LoRA on distilgpt2: its 82 million weights reach each worker once, and only adapters travel.

python experiments/examples/lora.py TEXT_FILE [STEPS [MODEL]]

MODEL is a GPT-2 on Hugging Face, or its folder. Needs huggingface_hub, safetensors and tokenizers.
"""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import crjax

NAME, LENGTH, RANK = "distilbert/distilgpt2", 32, 8


def fetch(name, file):
    from huggingface_hub import hf_hub_download  # here, so that workers need not import it

    return Path(name, file) if Path(name).is_dir() else Path(hf_hub_download(name, file))


def read_lines(path, name=NAME):
    """Tokens and their mask, a row for each line of several words."""
    from tokenizers import Padding, Tokenizer, Truncation

    tokenizer = Tokenizer.from_file(str(fetch(name, "tokenizer.json")))
    tokenizer.truncation, tokenizer.padding = Truncation(LENGTH + 1), Padding(length=LENGTH + 1)
    lines = [line.strip() for line in Path(path).read_text().splitlines() if len(line.split()) > 3]
    rows = tokenizer.compile().encode_batch(lines)
    return np.array([row.ids for row in rows]), np.array([row.attention_mask for row in rows])


class Dense(nnx.Module):
    def __init__(self, weights, name):
        self.weight, self.bias = (nnx.Param(weights[f"{name}.{x}"]) for x in ("weight", "bias"))

    def __call__(self, x):
        return x @ self.weight[...] + self.bias[...]


class Norm(Dense):
    def __call__(self, x):
        return jax.nn.standardize(x, epsilon=1e-5) * self.weight[...] + self.bias[...]


class Block(nnx.Module):
    def __init__(self, weights, name, heads):
        self.norms = nnx.List(Norm(weights, f"{name}.ln_{n}") for n in (1, 2))
        self.heads, self.attention = heads, Dense(weights, f"{name}.attn.c_attn")
        self.mix = Dense(weights, f"{name}.attn.c_proj")
        self.widen, self.narrow = (Dense(weights, f"{name}.mlp.c_{x}") for x in ("fc", "proj"))

    def __call__(self, x):
        parts = self.attention(self.norms[0](x)).reshape(*x.shape[:2], 3, self.heads, -1)
        attended = jax.nn.dot_product_attention(*jnp.unstack(parts, axis=2), is_causal=True)
        x += self.mix(attended.reshape(x.shape))
        return x + self.narrow(jax.nn.gelu(self.widen(self.norms[1](x))))


class GPT2(nnx.Module):
    def __init__(self, name=NAME, lora=True):
        from safetensors.numpy import load_file

        config, rngs = json.loads(fetch(name, "config.json").read_text()), nnx.Rngs(0)
        stored = load_file(fetch(name, "model.safetensors"))
        weights = {key.removeprefix("transformer."): array for key, array in stored.items()}
        self.tokens, self.positions = (
            nnx.Param(weights["wte.weight"]),
            nnx.Param(weights["wpe.weight"]),
        )
        layers = range(config["n_layer"])
        self.blocks = nnx.List(Block(weights, f"h.{n}", config["n_head"]) for n in layers)
        self.norm = Norm(weights, "ln_f")
        for block in self.blocks if lora else ():
            base = block.attention
            inputs, outputs = base.weight.shape
            block.attention = nnx.LoRA(inputs, RANK, outputs, base_module=base, rngs=rngs)

    def __call__(self, tokens):
        x = jnp.take(self.tokens[...], tokens, axis=0) + self.positions[: tokens.shape[1]]
        for block in self.blocks:
            x = block(x)
        return jnp.einsum("rtw,vw->rtv", self.norm(x), self.tokens[...])


def loss_fn(model, batch):
    tokens, mask = batch
    losses = optax.softmax_cross_entropy_with_integer_labels(model(tokens[:, :-1]), tokens[:, 1:])
    return crjax.Weighted(losses, mask[:, 1:])


if __name__ == "__main__":
    steps, name = int(sys.argv[2]) if sys.argv[2:] else 30, sys.argv[3] if sys.argv[3:] else NAME
    crjax.train(
        loss_fn,
        GPT2(name),
        optax.adam(2e-3),
        read_lines(sys.argv[1], name),
        crjax.HedgedReduce(fanout=2, depth=1),
        steps,
        batch_size=8,
        trainable=nnx.LoRAParam,
        callback=lambda line, model: print(f"step {line['step']}: loss {line['loss']:.3f}"),
    )
