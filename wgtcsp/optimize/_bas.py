"""Beetle antennae search (Jiang and Li, 2017), and its variant whose steps are set by Adam.

Both follow the BAS-ADAM paper (Khan, Cao, Li, Katsikis and Liao, 2020).
"""

from dataclasses import dataclass

import numpy as np

from wgtcsp._types import Array
from wgtcsp.optimize._adam import Adam
from wgtcsp.optimize._operators import keep_better
from wgtcsp.optimize._optimizer import Optimizer, count, fraction, number
from wgtcsp.optimize._problem import Problem


@dataclass(kw_only=True, repr=False, eq=False)
class BAS(Optimizer):
    """One beetle smells at both ends of a random antenna and steps towards the better end.

    ``step`` and ``antenna`` are lengths in widths of the box. Both decay exponentially, to ``final_scale``
    times their first length at the end of the budget.
    """

    step: float = number(0.3)
    antenna: float = number(0.2)
    final_scale: float = fraction(1e-6)

    def search(self, problem: Problem) -> None:
        (point,), _ = problem.populate(problem.sample(1))
        ends = self.antenna * np.array([[0.0], [1.0], [-1.0]])
        while True:
            direction = random_directions(1, problem) * problem.width * self.final_scale**problem.progress
            probes = point + ends * direction
            _, ahead, behind = problem.evaluate(probes)
            point = probes[0] + self.step * (direction[0] if ahead < behind else -direction[0])


def random_directions(n_directions: int, problem: Problem) -> Array:
    """Unit vectors, uniform on the sphere."""
    directions = problem.rng.standard_normal((n_directions, problem.n_dims))
    return directions / np.sqrt((directions * directions).sum(axis=1, keepdims=True))


@dataclass(kw_only=True, repr=False, eq=False)
class BASAdam(Optimizer):
    """One beetle estimates the gradient from ``n_fibers`` antenna fibres, and moves if Adam's step improves.

    The estimate runs from the centroid of the best ``extreme_share`` of the fibres to that of the worst.
    ``step`` (Adam's constant rate) and ``antenna`` are in widths of the box; the antenna decays
    exponentially, to ``final_scale`` times its first length at the end of the budget. The paper gives no
    lengths or counts; these were chosen on Michalewicz and on the functions on which OHM's were.
    """

    n_fibers: int = count(10, minimum=2)
    extreme_share: float = number(0.3, high=0.5)
    step: float = number(0.15)
    antenna: float = number(0.5)
    final_scale: float = fraction(1e-6)
    beta1: float = number(0.9, high=0.999999)
    beta2: float = number(0.999, high=0.999999)

    def search(self, problem: Problem) -> None:
        points, costs = problem.populate(problem.sample(1))
        adam = Adam(self.step, self.beta1, self.beta2)
        while True:
            candidate = points + adam.step(self._gradient(points[0], problem)) * problem.width
            keep_better(points, costs, candidate, problem.evaluate(candidate))

    def _gradient(self, point: Array, problem: Problem) -> Array:
        """Eq. 6, in widths of the box, with the sign of Eq. 9."""
        n_fibers = problem.affordable(self.n_fibers)
        fibers = self.antenna * self.final_scale**problem.progress * random_directions(n_fibers, problem)
        fibers = fibers[problem.evaluate(point + fibers * problem.width).argsort()]
        n_extreme = max(1, int(self.extreme_share * n_fibers))
        centroids = np.array([fibers[:n_extreme].sum(axis=0), fibers[-n_extreme:].sum(axis=0)]) / n_extreme
        low_cost, high_cost = problem.evaluate(point + centroids * problem.width)
        return (centroids[1] - centroids[0]) * (1 if high_cost >= low_cost else -1)
