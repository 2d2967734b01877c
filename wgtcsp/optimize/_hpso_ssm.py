"""Hybrid PSO with a spiral-shaped mechanism (Duarte and de Carvalho, 2020)."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from wgtcsp._types import Array
from wgtcsp.optimize._operators import logistic
from wgtcsp.optimize._optimizer import Optimizer, count, fraction, is_number, number, setting
from wgtcsp.optimize._problem import Problem
from wgtcsp.optimize._pso import Swarm


def _stays_chaotic(inertia: float) -> bool:
    return is_number(inertia, 0, 1) and inertia % 0.25 != 0


@dataclass(kw_only=True, repr=False, eq=False)
class HPSOSSM(Optimizer):
    """PSO with chaotic inertia, a spiral around the best point, and an update that fades the position.

    The fading draws particles to the origin, which flatters it wherever the minimum lies there. ``growth`` is
    the paper's mu, ``correction`` its a and ``spiral_shape`` its b.
    """

    population_size: int = count(30)
    initial_inertia: float = setting(
        0.7, _stays_chaotic, "between 0 and 1, and not 0.25, 0.5 or 0.75, where the logistic map sticks"
    )
    growth: float = number(4.0, high=4.0)
    cognitive: float = number(2.0)
    social: float = number(2.0)
    correction: float = number(2.0)
    spiral_rate: float = fraction(0.2)
    spiral_shape: float = number(2.0, high=100.0)

    def search(self, problem: Problem) -> None:
        rng = problem.rng
        swarm = Swarm(problem, self.population_size)
        size = len(swarm.points)
        swarm.velocities = problem.sample(size)
        inertia = self.initial_inertia
        for iteration in itertools.count(1):
            inertia = logistic(inertia, self.growth)
            own, social, spirals = rng.random((3, size, 1))
            pull = self.cognitive * own * (swarm.best_points - swarm.points)
            pull += self.social * social * (problem.best_x - swarm.points)
            swarm.velocities = inertia * swarm.velocities + pull
            kept = correction_factor(swarm.points, self.correction, iteration)
            points = kept * swarm.points + (1 - kept) * swarm.velocities
            rows = np.flatnonzero(spirals < self.spiral_rate)
            points[rows] = spiral(swarm.points[rows], problem.best_x, self.spiral_shape, rng)
            swarm.move_to(points)


def correction_factor(points: Array, correction: float, iteration: int) -> float:
    """R1, the share of its position that a particle keeps. The paper's scale M cancels in the ratio."""
    magnitudes = np.einsum("ij,ij->i", points, points)
    ratio = magnitudes.min() / (magnitudes.max() or 1.0)
    return (1 + math.exp(-correction * ratio)) ** -iteration


def spiral(points: Array, center: Array, shape: float, rng: np.random.Generator) -> Array:
    turns = rng.uniform(-1, 1, points.shape)
    return center + np.abs(center - points) * np.exp(shape * turns) * np.cos(2 * np.pi * turns)
