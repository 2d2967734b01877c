"""The BAS-ADAM paper's three cases: Michalewicz, linear regression and a 41-parameter network.

The paper's point cloud is not published, so the two fits use a synthetic one of the same size.
"""

import numpy as np

from wgtcsp._benchmark._functions import michalewicz
from wgtcsp._types import Array
from wgtcsp.optimize import minimize

REPEATS = 20
N_HIDDEN = 10

_rng = np.random.default_rng(0)
INPUTS = _rng.uniform(-1, 1, (300, 2))
TARGETS = (
    0.5 + INPUTS @ [1.0, -0.7] + 0.3 * np.sin(3 * INPUTS[:, 0]) * INPUTS[:, 1] + _rng.normal(0, 0.1, 300)
)
DESIGN = np.column_stack([np.ones(300), INPUTS])


def regression(parameters: Array) -> Array:
    return ((parameters @ DESIGN.T - TARGETS) ** 2).sum(axis=1)


def network(parameters: Array) -> Array:
    """Two inputs, ten tanh units and one linear output, each with a bias."""
    hidden = parameters[:, : 3 * N_HIDDEN].reshape(-1, 3, N_HIDDEN)
    output = parameters[:, 3 * N_HIDDEN : -1, None]
    predictions = (np.tanh(DESIGN @ hidden) @ output)[..., 0] + parameters[:, -1:]
    return ((predictions - TARGETS) ** 2).sum(axis=1)


def main() -> None:
    least_squares = np.linalg.lstsq(DESIGN, TARGETS)[1][0]
    cases = [
        ("Michalewicz (minimum -1.8013)", michalewicz, [(0, np.pi)] * 2, 10_000),
        (f"Regression, synthetic (least squares {least_squares:.4f})", regression, [(-3, 3)] * 3, 10_000),
        ("Network, synthetic", network, [(-2, 2)] * (4 * N_HIDDEN + 1), 10_000),
    ]
    for title, fun, bounds, max_evals in cases:
        print(f"{title}: {max_evals:,} evaluations, {REPEATS} runs")
        for method in ("bas-adam", "bas", "pso"):
            costs = [
                minimize(fun, bounds, method, max_evals=max_evals, seed=seed, vectorized=True).fun
                for seed in range(REPEATS)
            ]
            mean, sd, median = np.mean(costs), np.std(costs, ddof=1), np.median(costs)
            print(f"  {method:9} mean {mean:.4f} +/- {sd:.4f}, median {median:.4f}")


if __name__ == "__main__":
    main()
