"""Approximate joint diagonalization by Pham's (2001) pairwise updates, which MNE's multiclass CSP also uses.

The usual sweep visits channel pairs one at a time. Pairs whose indices have the same sum share no channel, so
they are updated together here: the result is the same, in ``2 n`` array operations instead of ``n**2 / 2``.
"""

import numpy as np

from wgtcsp._types import Array

_MAX_SWEEPS = 15
_TOLERANCE = 1e-6


def joint_diagonalizer(matrices: Array) -> Array:
    """Rows ``B`` that make ``B C B'`` nearly diagonal for every positive definite ``C`` of the stack."""
    size = matrices.shape[1]
    stack = matrices.transpose(1, 2, 0).copy()
    unmixing = np.eye(size)
    waves = [_pairs_with_sum(total, size) for total in range(1, 2 * size - 2)]
    for _ in range(_MAX_SWEEPS):
        progress = 0.0
        for first, second in waves:
            into_first, into_second, gain = _pair_updates(stack, first, second)
            for rows in (stack, stack.swapaxes(0, 1), unmixing[..., None]):
                upper, lower = rows[first], rows[second]
                rows[first], rows[second] = upper - into_first * lower, lower - into_second * upper
            progress += gain
        if progress < size * (size - 1) * _TOLERANCE:
            break
    return unmixing


def _pairs_with_sum(total: int, size: int) -> tuple[Array, Array]:
    first = np.arange(total // 2 + 1, min(total, size - 1) + 1)
    return first, total - first


def _pair_updates(stack: Array, first: Array, second: Array) -> tuple[Array, Array, float]:
    """One Newton step on each 2-by-2 block: how much of the other row to subtract, and the expected gain."""
    a, b, cross = stack[first, first], stack[second, second], stack[first, second]
    slope_a, slope_b, b_over_a, a_over_b = np.array([cross / a, cross / b, b / a, a / b]).mean(axis=2)
    damping = 1 + 1e-9  # two sources with the same profile leave the system singular
    scale = 2 / (b_over_a * a_over_b * damping**2 - 1)
    step_a = scale * (damping * a_over_b * slope_a - slope_b)
    step_b = scale * (damping * b_over_a * slope_b - slope_a)
    divisor = 1 + np.sqrt(np.maximum(1 - step_a * step_b, 0))
    gain = stack.shape[2] * (slope_a @ step_a + slope_b @ step_b) / 2
    return (step_a / divisor)[:, None, None], (step_b / divisor)[:, None, None], float(gain)
