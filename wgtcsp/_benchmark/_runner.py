"""Running a plan. A run's seeds depend on its function and repeat only, not on what else is run or where."""

import time
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wgtcsp._benchmark._cases import make_case
from wgtcsp._benchmark._contestants import CONTESTANTS
from wgtcsp._benchmark._plan import Plan
from wgtcsp._types import Array
from wgtcsp.evaluation._run._workers import Workers, run_tasks
from wgtcsp.optimize import minimize

N_CHECKPOINTS = 40


class Outcome(NamedTuple):
    """``runs`` has a row per run; ``curves`` the median error over repeats at evenly spaced budgets."""

    runs: pd.DataFrame
    curves: pd.DataFrame


def run_plan(plan: Plan, workers: Workers, progress: Callable[[str], None] = lambda line: None) -> Outcome:
    """Run everything in ``plan``, and call ``progress`` with a line as each function ends."""
    cases, methods = plan.cases(), list(dict.fromkeys(plan.methods))
    tasks = [(plan, *case, method) for case in cases for method in methods]
    done = {}
    with workers.connect():
        for key, outcome in run_tasks(_run_repeats, tasks):
            done[key] = outcome
            if all((*key[:2], method) in done for method in methods):
                progress(f"[{len(done)}/{len(tasks)}] {key[0]} {key[1]}")
    ordered = [done[task[1:]] for task in tasks]
    return Outcome(*(pd.concat(frames, ignore_index=True) for frames in zip(*ordered, strict=True)))


def _run_repeats(plan: Plan, variant: str, function: str, method: str) -> tuple[tuple[Any, ...], Outcome]:
    checkpoints = np.unique(np.ceil(np.linspace(0, plan.max_evals, N_CHECKPOINTS + 1)[1:]).astype(int))
    rows, curves = [], []
    for repeat in range(plan.repeats):
        landscape, search = np.random.default_rng([plan.seed, zlib.crc32(function.encode()), repeat]).spawn(2)
        error, bounds = make_case(function, variant, plan.dims, landscape)
        optimizer = CONTESTANTS[method]()
        start = time.process_time()
        result = minimize(error, bounds, optimizer, max_evals=plan.max_evals, seed=search, vectorized=True)
        rows.append((len(bounds), repeat, result.fun, result.nfev, time.process_time() - start))
        curves.append(best_by(checkpoints, result.history_nfev, result.history))
    labels = {"variant": variant, "function": function, "method": method}
    runs = pd.DataFrame(rows, columns=["dims", "repeat", "error", "evaluations", "seconds"])
    curve = {"evaluations": checkpoints, "median_error": np.median(curves, axis=0)}
    return (variant, function, method), Outcome(
        pd.DataFrame(labels | dict(runs)), pd.DataFrame(labels | curve)
    )


def best_by(checkpoints: Array, evaluations: Array, history: Array) -> Array:
    """The best value known at each checkpoint; NaN before the first batch has ended."""
    return np.concatenate([[np.nan], history])[evaluations.searchsorted(checkpoints, side="right")]
