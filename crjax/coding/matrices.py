"""Encoding matrices (the paper's B) with cyclic support, and their decoding rows (its A).

Row i of B is non-zero in columns i..i+s (mod n), and any n−s rows combine to a row of ones
(Tandon et al., "Gradient Coding", 2017).
"""

from collections.abc import Sequence

import numpy as np

from crjax.errors import InputError

WIDEST_SINE = 20  # past this the sine construction is worse conditioned than a random draw
WIDEST_CYCLIC = 500


def cyclic_matrix(size: int, stragglers: int) -> np.ndarray:
    if size > WIDEST_CYCLIC:
        raise InputError(
            f"A cyclic code over {size} children cannot be decoded accurately (the limit is "
            f"{WIDEST_CYCLIC}). Use code=auto, or a deeper tree."
        )
    build = _sine_matrix if size <= WIDEST_SINE else _random_matrix
    return build(size, stragglers)


def _sine_matrix(size: int, stragglers: int) -> np.ndarray:
    """Each row samples a trigonometric polynomial whose roots lie outside the row's support."""
    half_angles = np.pi * np.arange(size) / size
    matrix = np.empty((size, size))
    for row in range(size):
        roots = (row + np.arange(stragglers + 1, size)) % size
        matrix[row] = np.sin(half_angles[:, None] - half_angles[roots]).prod(axis=1)
    matrix /= np.abs(matrix).max(axis=1, keepdims=True)
    # Dividing the columns by a vector of the row space puts the row of ones into that space.
    basis = np.linalg.svd(matrix)[2][: size - stragglers]
    return matrix / (basis.sum(axis=1) @ basis)


def _random_matrix(size: int, stragglers: int) -> np.ndarray:
    """Tandon's Algorithm 2: rows from the null space of a random matrix that annuls ones."""
    checks = np.random.default_rng(0).standard_normal((stragglers, size))
    checks -= checks.mean(axis=1, keepdims=True)
    matrix = np.zeros((size, size))
    for row in range(size):
        support = (row + np.arange(stragglers + 1)) % size
        matrix[row, support] = [1, *np.linalg.solve(checks[:, support[1:]], -checks[:, row])]
    return matrix / np.abs(matrix).max(axis=1, keepdims=True)


def decoding_row(matrix: np.ndarray, members: Sequence[int]) -> np.ndarray:
    """The coefficients a with a · B[members] = 1."""
    rows = matrix[list(members)]
    coefficients = np.linalg.lstsq(rows.T, np.ones(rows.shape[1]), rcond=None)[0]
    if not np.abs(coefficients @ rows - 1).max() < 1e-7:
        raise InputError(
            f"Rows {list(members)} of the encoding matrix do not combine to a row of ones, so "
            "those children cannot give the exact gradient. Use code=auto."
        )
    return coefficients


def amplification(matrix: np.ndarray, needed: int) -> float:
    """How much decoding can magnify rounding error: max Σᵢ|aᵢ||Bᵢⱼ| over sampled patterns."""
    size = len(matrix)
    random = np.random.default_rng(0)
    patterns = [(first + np.arange(needed)) % size for first in range(min(size, WIDEST_SINE))]
    patterns += [random.permutation(size)[:needed] for _ in range(20)]
    return max(
        float((np.abs(decoding_row(matrix, kept.tolist())) @ np.abs(matrix[kept])).max())
        for kept in patterns
    )
