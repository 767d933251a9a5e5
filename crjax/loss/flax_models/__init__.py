"""Flax models as they are written, turned into functions of arrays.

`nnx_models` and `pytree_models` take a model apart into a `SplitModel`, and `model_loss` turns a
loss of that model into a loss of its arrays. Configs and `crjax.train` both go this way.
"""
