"""Run the entries of the OHM, HIDE, HPSO-SSM and ALMI-PSO papers, and count those that are reproduced.

An entry is reproduced if our mean error is under 1e-8, or at most twice the paper's. Two controls run beside
them: HIDE with the paper's other crossover, and HPSO-SSM with the minimum away from the origin.
BAS-ADAM's paper has applied cases only; see case_bas_adam.py. Needs the `benchmark` extra.
"""

import argparse
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _markdown import print_header, print_row
from _published import ENTRIES, Entry
from threadpoolctl import threadpool_limits

from wgtcsp._benchmark import SOLVED
from wgtcsp._benchmark._functions import make_case
from wgtcsp.optimize import METHODS, minimize

TOLERANCE = 2.0


@cache  # two of OHM's rows are one problem
def final_error(entry: Entry, seed: int, **settings: Any) -> float:
    rng = np.random.default_rng(seed)
    error, bounds = make_case(entry.function, entry.variant, entry.dims, rng)
    return minimize(
        error,
        np.sign(bounds) * entry.half_width if entry.half_width else bounds,
        METHODS[entry.method](**settings),
        max_evals=entry.max_evals,
        seed=rng,
        vectorized=True,
        callback=lambda state: state.fun < SOLVED / 10,  # further digits decide nothing
    ).fun


def with_controls(entry: Entry) -> Iterator[tuple[str, Entry, dict[str, Any]]]:
    yield entry.method, entry, {}
    if entry.method == "hide":
        yield "hide, Algorithm 2", entry, {"crossover": "algorithm-2"}
    if entry.method == "hpso-ssm":
        yield "hpso-ssm, shifted", entry._replace(variant="shifted"), {}


def run_entry(name: str, entry: Entry, settings: dict[str, Any], repeats: int) -> dict[str, Any]:
    errors = pd.Series(
        [final_error(entry._replace(published=0), seed, **settings) for seed in range(repeats)]
    )
    return {
        "method": name,
        "function": entry.function,
        "variant": entry.variant,
        "dims": entry.dims,
        "evaluations": entry.max_evals,
        "paper_error": float(entry.published),
        "mean_error": errors.mean(),
        "sd_error": errors.std(),
        "reproduced": errors.mean() <= max(TOLERANCE * entry.published, SOLVED),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="runs per entry (default: 3)")
    parser.add_argument("--out", type=Path, help="a CSV file for every entry (default: print them)")
    args = parser.parse_args()
    table = pd.DataFrame(run_entry(*run, args.repeats) for entry in ENTRIES for run in with_controls(entry))
    print(table.to_csv(args.out, index=False, float_format="%.3g") or "", end="")
    print_header("Method", "Reproduced")
    for method, reproduced in table.groupby("method", sort=False)["reproduced"]:
        print_row(method, f"{reproduced.sum()} of {len(reproduced)}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
