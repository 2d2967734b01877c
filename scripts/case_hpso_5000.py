"""HPSO-SSM at 5,000 dimensions beside PSO, with the minimum at the origin and away from it."""

from itertools import product

import numpy as np

from wgtcsp._benchmark._functions import make_case
from wgtcsp.optimize import minimize

N_DIMS = 5000
MAX_EVALS = 15_000
REPEATS = 3


def main() -> None:
    print(f"Error, mean +/- sd of {REPEATS} runs of {MAX_EVALS:,} evaluations")
    for function, variant, method in product(
        ("sphere", "rastrigin"), ("plain", "shifted"), ("hpso-ssm", "pso")
    ):
        errors = []
        for rng in map(np.random.default_rng, range(REPEATS)):
            case = make_case(function, variant, N_DIMS, rng)
            errors.append(minimize(*case, method, max_evals=MAX_EVALS, seed=rng, vectorized=True).fun)
        mean, sd = np.mean(errors), np.std(errors, ddof=1)
        print(f"{function:10}{variant:8}{method:9}{mean:.3g} +/- {sd:.2g}", flush=True)


if __name__ == "__main__":
    main()
