"""Running a contest. A run's seeds depend only on its function and repeat, not on what else is run."""

import time
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wgtcsp._benchmark._cases import make_case
from wgtcsp._benchmark._contest import Contest
from wgtcsp._benchmark._contestants import CONTESTANTS
from wgtcsp._types import Array
from wgtcsp.evaluation import Workers, run_tasks
from wgtcsp.optimize import minimize

N_CHECKPOINTS = 40


class Errors(NamedTuple):
    """``runs`` has a row per run; ``curves`` the median error over repeats at evenly spaced budgets."""

    runs: pd.DataFrame
    curves: pd.DataFrame


def run_contest(contest: Contest, workers: Workers, progress: Callable[[str], object] | None) -> Errors:
    """Run everything in ``contest``, and call ``progress`` with a line as each function ends."""
    cases, methods = contest.cases(), list(dict.fromkeys(contest.methods))
    tasks = [(contest, *case, method) for case in cases for method in methods]
    done = {}
    with workers.connect():
        for key, errors in run_tasks(_run_repeats, tasks):
            done[key] = errors
            if progress and all((*key[:2], method) in done for method in methods):
                progress(f"[{len(done)}/{len(tasks)}] {key[0]} {key[1]}")
    ordered = [done[task[1:]] for task in tasks]
    return Errors(*(pd.concat(frames, ignore_index=True) for frames in zip(*ordered, strict=True)))


def _run_repeats(
    contest: Contest, variant: str, function: str, method: str
) -> tuple[tuple[Any, ...], Errors]:
    checkpoints = np.unique(np.ceil(np.linspace(0, contest.max_evals, N_CHECKPOINTS + 1)[1:]).astype(int))
    rows, curves = [], []
    for repeat in range(contest.repeats):
        landscape, search = np.random.default_rng(
            [contest.seed, zlib.crc32(function.encode()), repeat]
        ).spawn(2)
        error, bounds = make_case(function, variant, contest.dims, landscape)
        optimizer = CONTESTANTS[method]()
        start = time.process_time()
        result = minimize(error, bounds, optimizer, max_evals=contest.max_evals, seed=search, vectorized=True)
        rows.append((len(bounds), repeat, result.fun, result.nfev, time.process_time() - start))
        curves.append(best_by(checkpoints, result.history_nfev, result.history))
    labels = {"variant": variant, "function": function, "method": method}
    runs = pd.DataFrame(rows, columns=["dims", "repeat", "error", "evaluations", "seconds"])
    curve = {"evaluations": checkpoints, "median_error": np.median(curves, axis=0)}
    return (variant, function, method), Errors(
        pd.DataFrame(labels | dict(runs)), pd.DataFrame(labels | curve)
    )


def best_by(checkpoints: Array, evaluations: Array, history: Array) -> Array:
    """The best value known at each checkpoint; NaN before the first batch has ended."""
    return np.concatenate([[np.nan], history])[evaluations.searchsorted(checkpoints, side="right")]
