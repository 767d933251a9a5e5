"""Flax models as they are written, turned into functions of arrays."""
