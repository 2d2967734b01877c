"""``minimize``: checks the caller's arguments and runs an optimizer on them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from wgtcsp._types import Array
from wgtcsp._validation import is_count
from wgtcsp.optimize._methods import resolve
from wgtcsp.optimize._optimizer import Optimizer
from wgtcsp.optimize._problem import Problem, run_search

MAX_BOUND = 1e100  # squared distances within the box must not overflow


def minimize(
    fun: Callable[[Array], Any],
    bounds: ArrayLike | Bounds,
    method: str | Optimizer = "ohm-pso",
    *,
    max_evals: float = 30_000,
    seed: int | np.random.Generator | None = None,
    vectorized: bool = False,
    x0: ArrayLike | None = None,
    jac: Callable[[Array], Any] | None = None,
    callback: Callable[[OptimizeResult], Any] | None = None,
) -> OptimizeResult:
    """Search a box for the lowest value of a function.

    Parameters
    ----------
    fun : callable
        Maps a point ``(n_dims,)`` to a number. A NaN or infinite value counts as worse than any other.
    bounds : array-like of shape (n_dims, 2), or scipy.optimize.Bounds
        A finite ``(low, high)`` pair per dimension. ``fun`` is never called outside them.
    method : str or Optimizer, default "ohm-pso"
        A name in ``METHODS``, or an optimizer such as ``METHODS["hide"](n_leaders=3)``.
    max_evals : int, default 30000
        The most points that ``fun`` is asked for. A population shrinks to a sixth of it, but not below 4 to 6
        members, so that small budgets still iterate.
    seed : int, numpy.random.Generator or None, default None
        One seed gives one run. No global random state is used.
    vectorized : bool, default False
        If true, ``fun`` maps points ``(n_points, n_dims)`` to ``(n_points,)``. Points are rows, which is the
        transpose of what ``scipy.optimize.differential_evolution`` passes.
    x0 : array-like of shape (n_dims,) or (n_starts, n_dims), optional
        Points, clipped to the box, that are evaluated first and join the first population, so the result
        is never worse.
    jac : callable, optional
        The gradient of ``fun``, called as ``fun`` is. Only ``"gpso"`` uses it; its calls are not counted.
    callback : callable, optional
        Called after each batch of points with an ``OptimizeResult`` of ``x``, ``fun``, ``nfev`` and ``nit``.
        Return true, or raise ``StopIteration``, to stop.

    Returns
    -------
    scipy.optimize.OptimizeResult
        ``x`` and ``fun`` are the best point evaluated and its value, ``nfev`` and ``nit`` count points and
        batches, and ``success`` says that some value was finite. ``history`` is the best value after each
        batch, and ``history_nfev`` the evaluations spent by then.

    Examples
    --------
    >>> result = minimize(lambda x: ((x - 1) ** 2).sum(), [(-5, 5)] * 2, max_evals=2000, seed=0)
    >>> result.x.round(2)
    array([1., 1.])
    """
    optimizer = resolve(method)
    box = _as_box(bounds)
    if isinstance(max_evals, float) and max_evals.is_integer():  # such as 1e4
        max_evals = int(max_evals)
    if not is_count(max_evals):
        raise ValueError(f"max_evals must be an integer of at least 1; got {max_evals!r}.")
    n_dims = box.shape[1]
    costs = _batched(fun, "fun", vectorized, ())
    gradient = None if jac is None else _batched(jac, "jac", vectorized, (n_dims,))
    problem = Problem(costs, gradient, box, int(max_evals), np.random.default_rng(seed), callback)
    return run_search(optimizer.search, problem, None if x0 is None else _as_starts(x0, n_dims))


def _as_box(bounds: ArrayLike | Bounds) -> Array:
    """Return the lower and the upper bounds as two rows."""
    expected = (
        "bounds must be a scipy Bounds or one (low, high) pair per dimension, such as [(-5, 5), (0, 1)]"
    )
    try:
        pairs = np.array(
            np.column_stack([bounds.lb, bounds.ub]) if isinstance(bounds, Bounds) else bounds, float
        )
    except (TypeError, ValueError):
        raise ValueError(f"{expected}; got values that are not pairs of numbers.") from None
    if pairs.shape[1:] != (2,) or not len(pairs):
        raise ValueError(f"{expected}; got shape {pairs.shape}.")
    box = np.ascontiguousarray(pairs.T)
    valid = (box[0] >= -MAX_BOUND) & (box[0] <= box[1]) & (box[1] <= MAX_BOUND)
    if not valid.all():
        index = valid.argmin()
        raise ValueError(
            f"bounds[{index}] is {tuple(pairs[index].tolist())}; each (low, high) pair must be finite "
            f"(within ±{MAX_BOUND:g}), with low <= high."
        )
    return box


def _as_starts(x0: ArrayLike, n_dims: int) -> Array:
    starts = np.array(x0, dtype=float, ndmin=2)
    if starts.shape[1:] != (n_dims,):
        raise ValueError(f"x0 must have shape ({n_dims},) or (n_starts, {n_dims}); got {np.shape(x0)}.")
    if not np.isfinite(starts).all():
        raise ValueError("x0 holds NaN or infinite values; give finite starting points.")
    return starts


def _batched(
    function: Callable[[Array], Any], name: str, vectorized: bool, shape: tuple[int, ...]
) -> Callable[[Array], Array]:
    """Wrap ``function`` to take many points and give a float array with one row of ``shape`` for each."""

    def call(points: Array) -> Array:
        values = np.asarray(function(points) if vectorized else [function(x) for x in points], dtype=float)
        expected = (len(points), *shape)
        if values.shape == expected:
            return values
        if values.shape == (*expected, 1):
            return values[..., 0]
        if vectorized:
            raise ValueError(
                f"With vectorized=True, {name} must map points of shape {points.shape}, one per row, "
                f"to shape {expected}; it returned shape {values.shape}."
            )
        raise ValueError(
            f"{name} must return {f'shape {shape}' if shape else 'one number'} for a point; "
            f"it returned shape {values.shape[1:]}."
        )

    return call
