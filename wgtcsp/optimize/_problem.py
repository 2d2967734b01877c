"""What an optimizer sees of a run. Budget, bounds, failed evaluations and history are kept here only."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from wgtcsp._types import Array

MIN_GENERATIONS = 6  # a population that spends a small budget in fewer is little more than a random sample


class SearchOver(BaseException):
    """Unwinds ``Optimizer.search``. Not an ``Exception``, so that a wrapped library cannot swallow it."""


class Problem:
    """A function to minimize within a box and a budget; ``minimize`` hands one to ``Optimizer.search``.

    Parameters
    ----------
    fun, gradient, box, max_evals, rng, callback
        ``minimize``'s arguments, checked and made to take batches. ``box`` has shape ``(2, n_dims)``.

    Attributes
    ----------
    lower, upper, width : ndarray of shape (n_dims,)
        The box. A width may be 0.
    n_dims : int
    rng : numpy.random.Generator
    max_evals, n_evals : int
        The budget, and how much of it is spent.
    best_x : ndarray of shape (n_dims,)
    best_cost : float
        The best point so far and its cost: the middle of the box and ``inf`` before the first evaluation.
    x0 : ndarray of shape (n_starts, n_dims)
        The caller's starting points, already evaluated, best first. It may be empty.
    gradient : callable or None
        Maps points ``(n, n_dims)`` to gradients ``(n, n_dims)``, if the caller gave ``jac``.
    """

    def __init__(
        self,
        fun: Callable[[Array], Array],
        gradient: Callable[[Array], Array] | None,
        box: Array,
        max_evals: int,
        rng: np.random.Generator,
        callback: Callable[[OptimizeResult], Any] | None,
    ) -> None:
        self.lower, self.upper = box
        self.width = self.upper - self.lower
        self.n_dims = len(self.lower)
        self.rng = rng
        self.gradient = gradient
        self.max_evals = max_evals
        self.n_evals = 0
        self.best_x = self.lower + self.width / 2
        self.best_cost = np.inf
        self.x0 = np.empty((0, self.n_dims))
        self._x0_costs = np.empty(0)
        self._fun = fun
        self._callback = callback
        self._history: list[tuple[int, float]] = []

    @property
    def progress(self) -> float:
        """The share of the budget that is spent."""
        return self.n_evals / self.max_evals

    def sample(self, n_points: int) -> Array:
        """Draw points uniformly from the box, without evaluating them.

        Parameters
        ----------
        n_points : int

        Returns
        -------
        ndarray of shape (n_points, n_dims)
        """
        return self.lower + self.width * self.rng.random((n_points, self.n_dims))

    def affordable(self, population_size: int, minimum: int = 4) -> int:
        """Shrink a population until the budget pays for six generations of it.

        Parameters
        ----------
        population_size : int
            The size that a large budget gets.
        minimum : int, default 4
            The size below which it does not shrink.

        Returns
        -------
        int
        """
        return min(population_size, max(minimum, self.max_evals // MIN_GENERATIONS))

    def populate(self, points: Array) -> tuple[Array, Array]:
        """Evaluate a first population, in which ``x0`` replaces the leading rows.

        Parameters
        ----------
        points : ndarray of shape (n_points, n_dims)

        Returns
        -------
        points : ndarray of shape (n_points, n_dims)
        costs : ndarray of shape (n_points,)
        """
        n_given = min(len(self.x0), len(points))
        points = np.concatenate([self.x0[:n_given], points[n_given:]])
        return points, np.concatenate([self._x0_costs[:n_given], self.evaluate(points[n_given:])])

    def evaluate(self, points: Array) -> Array:
        """Clip points to the box, in place, and return their costs.

        A NaN or infinite value comes back as ``+inf``. The call that spends the last of the budget does not
        return: it ends the search.

        Parameters
        ----------
        points : float64 ndarray of shape (n_points, n_dims)

        Returns
        -------
        ndarray of shape (n_points,)
        """
        if not (
            isinstance(points, np.ndarray) and points.dtype == float and points.shape[1:] == (self.n_dims,)
        ):
            raise ValueError(f"Problem.evaluate takes a float64 array of shape (n_points, {self.n_dims}).")
        if not len(points):
            return np.empty(0)
        np.fmin(np.fmax(points, self.lower, out=points), self.upper, out=points)  # also replaces NaN
        paid = points[: self.max_evals - self.n_evals]
        values = self._fun(paid.copy())
        costs = np.where(np.isfinite(values), values, np.inf)
        self._record(paid, costs)
        return costs

    def _record(self, points: Array, costs: Array) -> None:
        best = costs.argmin()
        if costs[best] < self.best_cost or not self.n_evals:
            self.best_x, self.best_cost = points[best].copy(), float(costs[best])
        self.n_evals += len(points)
        self._history.append((self.n_evals, self.best_cost))
        if self._callback is not None and self._callback_stops(self._callback):
            raise SearchOver("The callback asked to stop.")
        if self.n_evals >= self.max_evals:
            raise SearchOver("The evaluation budget is spent.")

    def _callback_stops(self, callback: Callable[[OptimizeResult], Any]) -> bool:
        state = OptimizeResult(
            x=self.best_x.copy(), fun=self.best_cost, nfev=self.n_evals, nit=len(self._history)
        )
        try:
            return bool(callback(state))
        except StopIteration:
            return True

    def _start_from(self, x0: Array) -> None:
        costs = self.evaluate(x0)
        order = costs.argsort(kind="stable")
        self.x0, self._x0_costs = x0[order], costs[order]

    def _result(self, message: str) -> OptimizeResult:
        n_evals, costs = np.array(self._history).reshape(-1, 2).T
        success = self.best_cost < np.inf
        return OptimizeResult(
            x=self.best_x,
            fun=self.best_cost,
            nfev=self.n_evals,
            nit=len(costs),
            success=success,
            message=message if success else "No evaluation gave a finite value.",
            history=costs,
            history_nfev=n_evals.astype(int),
        )


def run_search(search: Callable[[Problem], None], problem: Problem, x0: Array | None) -> OptimizeResult:
    """Evaluate the starting points, run ``search`` until it ends, and return the result."""
    try:
        if x0 is not None:
            problem._start_from(x0)
        search(problem)
    except SearchOver as reason:
        return problem._result(str(reason))
    return problem._result("The optimizer stopped before the budget was spent.")
