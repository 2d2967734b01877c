"""Time the optimizers themselves, on a function that costs next to nothing, against scipy's vectorised DE."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import differential_evolution
from threadpoolctl import threadpool_limits

from wgtcsp._benchmark._functions import sphere
from wgtcsp.optimize import METHODS, minimize

N_DIMS = 30
GENERATIONS = 40
MAX_EVALS = GENERATIONS * 15 * N_DIMS  # scipy's default population is 15 per dimension
ROUNDS = 15


def median_seconds(calls: dict[str, Callable[..., object]]) -> dict[str, float]:
    """The calls take turns, so that a busy spell of the machine slows them all."""
    seconds = np.empty((ROUNDS, len(calls)))
    for seed in range(ROUNDS):
        for column, call in enumerate(calls.values()):
            start = time.process_time()
            call(seed=seed)
            seconds[seed, column] = time.process_time() - start
    return dict(zip(calls, np.median(seconds, axis=0), strict=True))


def cost_per_evaluation() -> None:
    bounds = [(-5, 5)] * N_DIMS
    options = {"maxiter": GENERATIONS - 1, "vectorized": True, "updating": "deferred", "polish": False}

    def scipy_de(seed: int) -> object:
        return differential_evolution(lambda x: sphere(x.T), bounds, tol=0, rng=seed, **options)

    ours = partial(minimize, sphere, bounds, max_evals=MAX_EVALS, vectorized=True)
    seconds = median_seconds({"scipy-de": scipy_de} | {name: partial(ours, name) for name in METHODS})
    print(f"Per evaluation: {N_DIMS} dimensions, {MAX_EVALS:,} evaluations, median of {ROUNDS}")
    for name, spent in seconds.items():
        print(f"{name:12}{1e6 * spent / MAX_EVALS:6.2f} us {spent / seconds['scipy-de']:6.2f} x scipy")


def cost_of_short_runs() -> None:
    print("\nA whole run of ohm-pso from a starting point")
    for n_dims in (5, 100, 1000):
        run = partial(minimize, sphere, np.tile([-5, 5], (n_dims, 1)), vectorized=True, x0=np.ones(n_dims))
        seconds = median_seconds({f"{n} evaluations": partial(run, max_evals=n) for n in (60, 300)})
        print(f"{n_dims:5} dimensions: " + ", ".join(f"{key} {1e3 * s:.2f} ms" for key, s in seconds.items()))


if __name__ == "__main__":
    with threadpool_limits(1):
        cost_per_evaluation()
        cost_of_short_runs()
