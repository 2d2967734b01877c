"""CMA-ES from the ``cma`` package: the example of wrapping an outside optimizer."""

import numpy as np

from wgtcsp.optimize._optimizer import Optimizer, is_number
from wgtcsp.optimize._problem import Problem


class CMAES(Optimizer):
    """CMA-ES, restarted with twice the population whenever it converges. Needs ``pip install cma``.

    Parameters
    ----------
    sigma : float, default 0.25
        The first step size, in widths of the box.
    """

    def __init__(self, *, sigma: float = 0.25) -> None:
        self.sigma = sigma

    def search(self, problem: Problem) -> None:
        if not is_number(self.sigma) or self.sigma == 0:
            raise ValueError(f"CMAES's sigma must be a positive number; got {self.sigma!r}.")
        try:
            import cma
        except ImportError as error:
            raise ImportError("CMA-ES needs the cma package; run 'pip install cma'.") from error
        rng = problem.rng
        n_dims = max(problem.n_dims, 2)  # cma does not support one dimension; a spare one is harmless
        start = rng.random(n_dims)
        if len(problem.x0):
            width = np.where(problem.width, problem.width, 1)
            start[: problem.n_dims] = (problem.x0[0] - problem.lower) / width
        size = 4 + int(3 * np.log(n_dims))
        # Without "seed" and "randn", cma would reseed numpy's global generator and draw from it.
        options = {"seed": np.nan, "randn": lambda *shape: rng.standard_normal(shape), "verbose": -9}
        while True:
            strategy = cma.CMAEvolutionStrategy(start, self.sigma, {**options, "popsize": size})
            while not strategy.stop():
                asked = strategy.ask()
                folded = np.abs((np.array(asked)[:, : problem.n_dims] + 1) % 2 - 1)  # mirrored at the walls
                costs = problem.evaluate(problem.lower + problem.width * folded)
                strategy.tell(asked, np.minimum(costs, 1e300).tolist())
            start, size = rng.random(n_dims), 2 * size
