"""The scripts under experiments/examples, run small."""

import json
import re
import sys

import numpy as np
import pytest
from processes import REPOSITORY, run

pytestmark = pytest.mark.slow
TEXT = REPOSITORY / "docs" / "algorithms.md"


def numbers(pattern, script, *arguments, **options):
    output = run(
        [sys.executable, REPOSITORY / "experiments" / "examples" / script, *arguments], **options
    )
    return [float(found) for found in re.findall(pattern, output)]


def test_the_language_model_learns():
    before, after = numbers(r"([\d.]+) bits", "language_model.py", TEXT, 15)
    assert after < before - 2


def test_the_resnet_learns(tmp_path):
    random = np.random.default_rng(0)
    for name in [*(f"data_batch_{number}" for number in range(1, 6)), "test_batch"]:
        labels = np.arange(30) % 2  # CIFAR-10's layout, with red images and blue ones
        images = random.integers(128, size=(30, 3, 1024)) + 127 * np.eye(3)[2 * labels, :, None]
        np.c_[labels, images.reshape(30, -1)].astype(np.uint8).tofile(tmp_path / f"{name}.bin")
    assert numbers(r"accuracy ([\d.]+)", "resnet.py", 25, tmp_path)[0] > 90


@pytest.fixture
def tiny_gpt2(tmp_path):
    """A folder with a random model, and a file `text`."""
    from safetensors.numpy import save_file
    from tokenizers import Tokenizer, models, pre_tokenizers

    words = ["a", "tiny", "model", "of", "one", "line"]
    tokenizer = Tokenizer(models.WordLevel({word: n for n, word in enumerate(words)}, "a"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    tokenizer.save(str(tmp_path / "tokenizer.json"))
    (tmp_path / "config.json").write_text(json.dumps({"n_layer": 1, "n_head": 2}))
    (tmp_path / "text").write_text((" ".join(words) + "\n") * 10)
    shapes = {"wte": (6, 16), "wpe": (32, 16), "ln_f": (16,), "h.0.ln_1": (16,), "h.0.ln_2": (16,)}
    shapes |= {"h.0.attn.c_attn": (16, 48), "h.0.attn.c_proj": (16, 16)}
    shapes |= {"h.0.mlp.c_fc": (16, 64), "h.0.mlp.c_proj": (64, 16)}
    normal, weights = np.random.default_rng(0).standard_normal, {}
    for name, shape in shapes.items():
        weights[f"{name}.weight"] = normal(shape, np.float32) / shape[0] ** (len(shape) / 2 - 0.5)
        weights[f"{name}.bias"] = np.zeros(shape[-1], np.float32)
    save_file(weights, tmp_path / "model.safetensors")
    return tmp_path


def test_lora_learns(tiny_gpt2):
    losses = numbers(r"loss ([\d.]+)", "lora.py", tiny_gpt2 / "text", 40, tiny_gpt2)
    assert len(losses) == 40 and losses[-1] < 0.7 * losses[0]


def test_gpt2_has_the_exact_gradient_and_learns_although_a_worker_is_killed(tiny_gpt2):
    pattern = r"(?:jax\.grad by |: loss |Dead workers: \[)(\d[\d.]*(?:e.\d+)?)"
    error, *losses, dead = numbers(pattern, "gpt2.py", tiny_gpt2 / "text", 400, tiny_gpt2)
    assert error < 1e-5 and dead == 2
    assert len(losses) == 400 and losses[-1] < losses[200] < 0.7 * losses[0]


def test_the_equinox_model_learns():
    assert numbers(r"accuracy ([\d.]+)", "equinox_model.py", 80)[0] > 90


def test_the_converted_loop_ends_where_the_one_with_allreduce_does():
    before, after = (
        numbers(r"-?\d\.\d+", f"{name}_loop.py", ranks=4) for name in ("allreduce", "collective")
    )
    assert len(before) == 4 and before[3] > 2 and after == pytest.approx(before, abs=1e-5)


def test_kmeans_finds_the_centres():
    assert numbers(r"-?\d\.\d+", "kmeans.py", ranks=4) == pytest.approx([0, 0, 6, 0, 0, 6], abs=0.2)
