"""Print our mean error beside the papers' for OHM, HIDE, HPSO-SSM and ALMI-PSO, as Markdown tables.

BAS-ADAM's paper has applied cases only; see case_bas_adam.py. Needs the `benchmark` extra.
"""

import argparse
from typing import NamedTuple

import numpy as np
from _markdown import print_header, print_row
from threadpoolctl import threadpool_limits

from wgtcsp._benchmark._cases import make_case
from wgtcsp._benchmark._ranks import SOLVED
from wgtcsp.optimize import METHODS, Optimizer, minimize

TOLERANCE = 2.0


class Entry(NamedTuple):
    method: str
    function: str
    n_dims: int
    max_evals: int
    published: float  # the paper's mean error
    half_width: float | None = None  # where the paper's box is not the benchmark's
    variant: str = "plain"


OHM = [  # Tables 9 and 10
    Entry("ohm-pso", "sphere", 10, 180_000, 9.94e-3, half_width=5.12),
    Entry("ohm-pso", "rosenbrock", 10, 180_000, 2.03e-11, half_width=100),
    Entry("ohm-pso", "weierstrass", 10, 180_000, 3.20e-11),
    Entry("ohm-pso", "rastrigin", 30, 500_000, 2.37e-14),
    Entry("ohm-pso", "dixon-price", 30, 500_000, 1e-9),
    Entry("ohm-pso", "rastrigin", 3, 30_000, 1.82e-11, variant="rotated"),
    Entry("ohm-ica", "sphere", 10, 180_000, 5.87e-5, half_width=5.12),
    Entry("ohm-ica", "rosenbrock", 10, 180_000, 0.615, half_width=100),
    Entry("ohm-pso-st", "ackley", 3, 30_000, 2.04e-7, variant="rotated"),
    Entry("ohm-ica-st", "griewank", 3, 30_000, 5.92e-2, variant="rotated"),
]
HIDE = [  # Table 2, less each function's minimum; the paper gives no budget, so this is the suite's own
    Entry("hide", f"cec2017-f{number}", 10, 100_000, error)
    for number, error in {1: 0, 3: 0, 4: 3e-6, 5: 79.5, 6: 29.3, 7: 25.2, 8: 28.2, 10: 1049, 14: 10.0}.items()
]
HPSO_SSM = [  # Table 2
    Entry("hpso-ssm", function, 30, 15_000, error)
    for function, error in {
        "sphere": 0,
        "schwefel-2.22": 0,
        "rosenbrock": 29.0,
        "rastrigin": 0,
        "ackley": 0,
        "levy-montalvo": 2.99,
        "salomon": 0.093,
    }.items()
]
ALMI_PSO = [  # Tables 3 to 10; the paper gives no dimension
    Entry("almi-pso", function, 30, 300_000, 0)
    for function in ("sphere", "step", "rastrigin", "ackley", "griewank")
]


def errors(entry: Entry, optimizer: Optimizer, repeats: int) -> list[float]:
    found = []
    for seed in range(repeats):
        rng = np.random.default_rng(seed)
        error, bounds = make_case(entry.function, entry.variant, entry.n_dims, rng)
        if entry.half_width and entry.variant == "plain":
            bounds = np.sign(bounds) * entry.half_width
        found.append(
            minimize(error, bounds, optimizer, max_evals=entry.max_evals, seed=rng, vectorized=True).fun
        )
    return found


def row(entry: Entry, repeats: int) -> list[str]:
    ours = errors(entry, METHODS[entry.method](), repeats)
    reproduced = np.mean(ours) <= max(TOLERANCE * entry.published, SOLVED)
    if entry.method == "hide":
        control = errors(entry, METHODS["hide"](crossover="algorithm-2"), repeats)
    elif entry.variant == "plain":
        control = errors(entry._replace(variant="shifted"), METHODS[entry.method](), repeats)
    else:
        control = []
    function = entry.function if entry.variant == "plain" else f"{entry.function}, {entry.variant}"
    setting = [f"`{entry.method}`", function, str(entry.n_dims), f"{entry.max_evals:,}"]
    return [*setting, f"{entry.published:.3g}", spread(ours), "yes" if reproduced else "no", spread(control)]


def spread(values: list[float]) -> str:
    if not values:
        return "-"
    return "solved" if np.mean(values) <= SOLVED else f"{np.mean(values):.2g} ± {np.std(values, ddof=1):.2g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    for entries in (OHM, HIDE, HPSO_SSM, ALMI_PSO):
        control = "Ours, Algorithm 2" if entries is HIDE else "Ours, shifted"
        print_header("Method", "Function", "Dims", "Evaluations", "Paper", "Ours", "Reproduced", control)
        for entry in entries:
            print_row(*row(entry, repeats))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
