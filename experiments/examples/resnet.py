"""A ResNet with BatchNorm on CIFAR-10.

python experiments/examples/resnet.py [STEPS [PATH]]  (without a path, CIFAR-10 is downloaded)

Each group of 32 images is normalised by itself, as a device's batch is in data parallelism.
"""

import sys
from pathlib import Path

import numpy as np
import optax
from flax import nnx

import crjax


class NormedConv(nnx.Module):
    def __init__(self, inputs, outputs, size, stride, **options):
        self.conv = nnx.Conv(inputs, outputs, (size, size), stride, use_bias=False, **options)
        self.norm = nnx.BatchNorm(outputs, momentum=0.9, **options)

    def __call__(self, x):
        return self.norm(self.conv(x))


class Block(nnx.Module):
    """Halves the image, and doubles its channels."""

    def __init__(self, width, **options):
        self.first = NormedConv(width, 2 * width, 3, 2, **options)
        self.second = NormedConv(2 * width, 2 * width, 3, 1, **options)
        self.shortcut = NormedConv(width, 2 * width, 1, 2, **options)

    def __call__(self, x):
        return nnx.relu(self.second(nnx.relu(self.first(x))) + self.shortcut(x))


class ResNet(nnx.Module):
    def __init__(self, width=16, dtype=np.float32):
        options = {"param_dtype": dtype, "rngs": nnx.Rngs(0)}
        self.stem = NormedConv(3, width, 3, 1, **options)
        self.blocks = nnx.Sequential(Block(width, **options), Block(2 * width, **options))
        self.head = nnx.Linear(4 * width, 10, **options)

    def __call__(self, images):
        return self.head(self.blocks(nnx.relu(self.stem(images))).mean(axis=(1, 2)))


def loss_fn(model, batch):
    return optax.softmax_cross_entropy_with_integer_labels(model(batch[0]), batch[1]).mean()


if __name__ == "__main__":
    steps = int(sys.argv[1]) if sys.argv[1:] else 500
    cifar = crjax.load_public_data("cifar10", Path(sys.argv[2]) if sys.argv[2:] else None)
    model = crjax.train(
        loss_fn,
        ResNet(),
        optax.adam(optax.cosine_decay_schedule(1e-2, steps)),
        (cifar.features, cifar.labels),
        crjax.HedgedReduce(fanout=2, depth=1),
        steps,
        batch_size=128,
        group_size=32,
    ).params
    model.eval()  # with the running statistics that training has gathered
    classify = nnx.jit(lambda model, images: model(images).argmax(axis=1))
    found = np.concatenate([classify(model, x) for x in np.array_split(cifar.test_features, 10)])
    print(f"test accuracy {np.mean(found == cifar.test_labels):.1%}")
