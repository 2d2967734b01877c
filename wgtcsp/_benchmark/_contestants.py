"""The optimizers that the benchmark can run: ours, and outside yardsticks under the same budget."""

import numpy as np
from scipy.optimize import Bounds, differential_evolution

from wgtcsp.optimize import CMAES, METHODS, Optimizer, Problem


class ScipyDE(Optimizer):
    """scipy's differential evolution with its default strategy and population, without the final polish."""

    def search(self, problem: Problem) -> None:
        differential_evolution(
            lambda columns: problem.evaluate(np.array(columns.T)),
            Bounds(problem.lower, problem.upper),
            maxiter=problem.max_evals,
            atol=-1,  # never converged: the budget ends the run, as for the others
            tol=0,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=problem.rng,
        )


class RandomSearch(Optimizer):
    """Uniform samples: the least that an optimizer must beat."""

    def search(self, problem: Problem) -> None:
        while True:
            problem.evaluate(problem.sample(100))


CONTESTANTS = {**METHODS, "scipy-de": ScipyDE, "cma-es": CMAES, "random": RandomSearch}
