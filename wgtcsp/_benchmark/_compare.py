"""Running optimizers on the test functions under one budget, ranking them, and saving the tables."""

import json
import os
import time
import warnings
import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import Bounds, differential_evolution

from wgtcsp._benchmark._functions import CEC, CEC_FUNCTIONS, FUNCTIONS, VARIANTS, cec_case, make_case
from wgtcsp._files import locked, write_text
from wgtcsp._options import Options, count_option, from_arguments, option, parse_names
from wgtcsp._types import Array
from wgtcsp._version import __version__
from wgtcsp.evaluation import Workers, paired_tests, run_tasks, write_csv
from wgtcsp.optimize import CMAES, METHODS, Optimizer, Problem, minimize

MAX_DIMS = 10_000
N_CHECKPOINTS = 40  # points of a convergence curve
SOLVED = 1e-8  # smaller errors tie, so that a method is not ranked by its last digits
FORMAT_VERSION = 1
MANIFEST = "benchmark.json"
TABLES = ("runs", "curves", "summary", "ranks", "wilcoxon")
_FIGURES = tuple(f"convergence-{variant}.svg" for variant in (*VARIANTS, CEC))  # drawn by the command
_FILES = (MANIFEST, *(f"{name}.csv" for name in TABLES), *_FIGURES)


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


OPTIMIZERS = {**METHODS, "scipy-de": ScipyDE, "cma-es": CMAES, "random": RandomSearch}


def installed_methods() -> tuple[str, ...]:
    """Return the names of all optimizers, without CMA-ES if its package is missing."""
    return tuple(name for name in OPTIMIZERS if name != "cma-es" or find_spec("cma"))


def _check_names(name: str, value: str | Sequence[str], valid: Collection[str]) -> tuple[str, ...]:
    names = (value,) if isinstance(value, str) else tuple(value)
    unknown = [choice for choice in names if choice not in valid]
    if unknown or not names:
        problem = f"does not know {unknown[0]!r}" if unknown else "is empty"
        shown = [choice for choice in valid if choice not in CEC_FUNCTIONS]
        raise ValueError(f"{name} {problem}; choose from {', '.join(shown)}.")
    return names


def _names(default: tuple[str, ...] | None, help: str, valid: Collection[str]) -> Any:
    return option(default, help, check=partial(_check_names, valid=valid), type=parse_names, metavar="A,B")


@dataclass(frozen=True, kw_only=True)
class BenchmarkOptions(Options):
    """The options of :func:`benchmark_optimizers` that decide the ranking.

    Every method runs on every function, in every variant, ``repeats`` times with ``max_evals`` evaluations.
    ``functions`` may hold ``"cec2017"`` for that whole suite.
    """

    methods: tuple[str, ...] = _names(None, f"any of {', '.join(OPTIMIZERS)} (default: all)", OPTIMIZERS)
    functions: tuple[str, ...] = _names(
        tuple(FUNCTIONS),
        f"any of {', '.join(FUNCTIONS)} (the default), cec2017, or cec2017-f1 to -f30",
        (*FUNCTIONS, CEC, *CEC_FUNCTIONS),
    )
    variants: tuple[str, ...] = _names(
        VARIANTS, "any of plain, shifted and rotated, which is shifted too (default: all)", VARIANTS
    )
    dims: int = count_option(10, "dimensions (default: %(default)s)", minimum=2, maximum=MAX_DIMS)
    max_evals: int = count_option(10_000, "evaluations per run (default: %(default)s)")
    repeats: int = count_option(5, "runs per method and function (default: %(default)s)")
    seed: int = count_option(
        0, "seeds the shifts, the rotations and the searches (default: %(default)s)", minimum=0
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("methods", self.methods or installed_methods())
        if not set(self.methods) <= set(installed_methods()):
            raise ImportError("cma-es needs the cma package: pip install cma")
        if any(name not in FUNCTIONS for name in self.functions):
            cec_case(1, self.dims)  # fails now if the package is missing or lacks this dimension

    def cases(self) -> list[tuple[str, str]]:
        """Return the (variant, function) pairs. CEC 2017 counts as a variant of its own."""
        pairs = [(variant, name) for variant in self.variants for name in self.functions if name in FUNCTIONS]
        cec = [(CEC, name) for name in CEC_FUNCTIONS if CEC in self.functions or name in self.functions]
        return list(dict.fromkeys(pairs + cec))


@dataclass(frozen=True, eq=False, repr=False)
class OptimizerRanking:
    """The tables that ``benchmark_optimizers`` describes. It prints as a ranking per variant."""

    runs: pd.DataFrame
    curves: pd.DataFrame
    summary: pd.DataFrame
    ranks: pd.DataFrame
    wilcoxon: pd.DataFrame

    def __repr__(self) -> str:
        variants = self.ranks.groupby("variant", sort=False)
        return "\n\n".join(_format_ranking(variant, ranks, self.wilcoxon) for variant, ranks in variants)


def _format_ranking(variant: str, ranks: pd.DataFrame, tests: pd.DataFrame) -> str:
    leader = ranks["method"].iloc[0]
    pairs = tests[tests["variant"] == variant].itertuples()
    p_values = {frozenset((pair.first, pair.second)): pair.p_holm for pair in pairs}
    against_leader = [_format_p(p_values.get(frozenset((leader, method)))) for method in ranks["method"]]
    table = {
        "method": ranks["method"],
        "mean rank": ranks["mean_rank"],
        "SD": ranks["rank_sd"],
        "solved %": 100 * ranks["solved"],
        f"p against {leader} (Holm)": against_leader,
    }
    text = pd.DataFrame(table).to_string(index=False, float_format="%.1f", na_rep="-")
    return f"{variant} functions (Friedman p: {_format_p(ranks['friedman_p'].iloc[0])})\n{text}"


def _format_p(value: float | None) -> str:
    return "-" if pd.isna(value) else f"{value:.2g}"


def benchmark_optimizers(
    methods: str | Sequence[str] | None = None,
    functions: str | Sequence[str] = tuple(FUNCTIONS),
    variants: str | Sequence[str] = VARIANTS,
    *,
    dims: int = 10,
    max_evals: int = 10_000,
    repeats: int = 5,
    seed: int = 0,
    jobs: int = 1,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: Callable[[str], object] | None = None,
) -> OptimizerRanking:
    """Rank optimizers on test functions, all with the same budget, shifts and rotations.

    Parameters
    ----------
    methods : str, sequence of str or None, default None
        Names in ``wgtcsp.optimize.METHODS``, or baselines: ``"scipy-de"`` (scipy's default strategy, without
        polish), ``"cma-es"`` (needs ``cma``) and ``"random"`` (uniform samples). None runs all.
    functions : str or sequence of str, default the papers' 30
        Also ``"cec2017"``, or one of ``"cec2017-f1"`` to ``"cec2017-f30"``, which need ``minionpy`` and count
        as a variant of their own.
    variants : str or sequence of str, default all three
        ``"shifted"`` moves the minimum to a random place in the middle 80% of the box, and ``"rotated"`` also
        turns the function around it.
    dims : int, default 10
        From 2 to 10,000. Beale, Easom and Michalewicz always have 2.
    max_evals : int, default 10000
        Evaluations per run.
    repeats : int, default 5
        Runs per method, function and variant.
    seed : int, default 0
        Seeds the shifts, the rotations and the searches.
    jobs : int, default 1
        Processes, or -1 for one a core. No error depends on it.
    out : path-like or None, default None
        A folder for the tables, as CSV files, and for ``benchmark.json``, which is written after them and
        holds the format version, the settings and the packages' versions.
    overwrite : bool, default False
        Replace an earlier benchmark in ``out``.
    progress : callable or None, default None
        Called with a line of text as each function ends.

    Returns
    -------
    ranking
        Prints as a ranking per variant, and has five DataFrames. ``runs``: each run's error, evaluations and
        CPU seconds. ``curves``: median error against evaluations. ``summary``: mean, standard deviation and
        median per function. ``ranks``: mean ranks by mean error, best first, with Friedman's p; errors under
        1e-8 count as solved, and tie. ``wilcoxon``: signed-rank tests of every pair on log errors,
        Holm-corrected.

    See Also
    --------
    wgtcsp.optimize.minimize, wgtcsp.report.write_convergence

    Examples
    --------
    >>> ranking = benchmark_optimizers(["random", "pso"], "sphere", "shifted", dims=2, max_evals=2000)
    >>> ranking.ranks["method"].tolist()
    ['pso', 'random']
    """
    benchmark = from_arguments(BenchmarkOptions, locals())
    workers = Workers(jobs)
    if methods is None and "cma-es" not in benchmark.methods:
        warnings.warn("Leaving out cma-es, which needs: pip install cma", stacklevel=2)
    with nullcontext() if out is None else claim_folder(Path(out), overwrite=overwrite):
        ranking = run_benchmark(benchmark, workers, progress)
        if out is not None:
            write_results(Path(out), benchmark, ranking)
    return ranking


def run_benchmark(
    benchmark: BenchmarkOptions, workers: Workers, progress: Callable[[str], object] | None
) -> OptimizerRanking:
    """Run everything in ``benchmark``, and call ``progress`` with a line as each function ends."""
    methods = list(dict.fromkeys(benchmark.methods))
    keys = [(variant, function, method) for variant, function in benchmark.cases() for method in methods]
    done = {}
    with workers.connect():
        for (variant, function, method), tables in run_tasks(
            _run_repeats, [(benchmark, *key) for key in keys]
        ):
            done[variant, function, method] = tables
            if progress and all((variant, function, other) in done for other in methods):
                progress(f"[{len(done)}/{len(keys)}] {variant} {function}")
    runs = pd.concat([done[key][0] for key in keys], ignore_index=True)
    curves = pd.concat([done[key][1] for key in keys], ignore_index=True)
    return OptimizerRanking(runs, curves, summarise(runs), friedman_ranks(runs), wilcoxon_tests(runs))


def _run_repeats(
    benchmark: BenchmarkOptions, variant: str, function: str, method: str
) -> tuple[tuple[str, str, str], tuple[pd.DataFrame, pd.DataFrame]]:
    """Run one method on one function, and return these names with their rows of ``runs`` and ``curves``.

    The seeds depend only on the function and the repeat.
    """
    checkpoints = np.unique(np.ceil(np.linspace(0, benchmark.max_evals, N_CHECKPOINTS + 1)[1:]).astype(int))
    rows, curves = [], []
    for repeat in range(benchmark.repeats):
        seeds = [benchmark.seed, zlib.crc32(function.encode()), repeat]
        landscape, search = np.random.default_rng(seeds).spawn(2)
        error, bounds = make_case(function, variant, benchmark.dims, landscape)
        optimizer, budget = OPTIMIZERS[method](), benchmark.max_evals
        start = time.process_time()
        result = minimize(error, bounds, optimizer, max_evals=budget, seed=search, vectorized=True)
        rows.append((len(bounds), repeat, result.fun, result.nfev, time.process_time() - start))
        curves.append(best_by(checkpoints, result.history_nfev, result.history))
    labels = {"variant": variant, "function": function, "method": method}
    runs = pd.DataFrame(rows, columns=["dims", "repeat", "error", "evaluations", "seconds"])
    curve = {"evaluations": checkpoints, "median_error": np.median(curves, axis=0)}
    return (variant, function, method), (pd.DataFrame(labels | dict(runs)), pd.DataFrame(labels | curve))


def best_by(checkpoints: Array, evaluations: Array, history: Array) -> Array:
    """Return the best value known at each checkpoint, or NaN before the first batch has ended."""
    return np.concatenate([[np.nan], history])[evaluations.searchsorted(checkpoints, side="right")]


def summarise(runs: pd.DataFrame) -> pd.DataFrame:
    """Return the mean, standard deviation and median of the error, per variant, function and method."""
    errors = runs.groupby(["variant", "function", "method"], sort=False)["error"]
    with np.errstate(invalid="ignore"):
        return errors.agg(mean="mean", sd="std", median="median").reset_index()


def mean_errors(runs: pd.DataFrame) -> pd.DataFrame:
    """Return the mean errors of one variant's runs, with a row per function and a column per method."""
    floored = runs.assign(error=runs["error"].clip(SOLVED, 1e300))
    return floored.pivot_table("error", "function", "method", sort=False)


def friedman_ranks(runs: pd.DataFrame) -> pd.DataFrame:
    """Return each method's mean rank, proportion of runs solved and Friedman's p, per variant and best first.

    Each function counts once, by its mean error over the repeats.
    """
    tables = []
    for variant, group in runs.groupby("variant", sort=False):
        ranks = mean_errors(group).rank(axis=1)
        solved = (group["error"] <= SOLVED).groupby(group["method"]).mean()
        table = pd.DataFrame({"variant": variant, "mean_rank": ranks.mean(), "rank_sd": ranks.std()})
        table = table.assign(solved=solved, friedman_p=_friedman_p(ranks))
        tables.append(table.sort_values("mean_rank", kind="stable").rename_axis("method").reset_index())
    return pd.concat(tables, ignore_index=True)


def _friedman_p(ranks: pd.DataFrame) -> float:
    n_functions, n_methods = ranks.shape
    if n_methods < 3 or n_functions < 2 or ranks.stack().nunique() == 1:
        return np.nan
    return float(stats.friedmanchisquare(*ranks.to_numpy().T).pvalue)


def wilcoxon_tests(runs: pd.DataFrame) -> pd.DataFrame:
    """Test each pair of methods by signed ranks, per variant, with Holm's correction over the pairs.

    The errors' logarithms are compared, since the functions' scales differ by many orders of magnitude.
    """
    tables = []
    for variant, group in runs.groupby("variant", sort=False):
        digits = -np.log10(mean_errors(group)).rename_axis(index="subject", columns="pipeline")
        tests = paired_tests(digits.stack().rename("digits").reset_index(), "digits")
        tables.append(tests.assign(variant=variant))
    columns = ["variant", "first", "second", "wins", "losses", "p", "p_holm"]
    return pd.concat(tables, ignore_index=True)[columns]


@contextmanager
def claim_folder(out: Path, *, overwrite: bool) -> Iterator[None]:
    """Make the folder and keep other runs out of it, or refuse it, before any time is spent."""
    if out.exists() and not out.is_dir():
        raise ValueError(f"`out` {out} is a file; name a folder.")
    with locked(out):
        taken = [name for name in _FILES if (out / name).exists()]
        if taken and not overwrite:
            raise ValueError(
                f"{out} already holds {taken[0]}. Choose another `out`, or add `overwrite=True`."
            )
        yield


def write_results(out: Path, benchmark: BenchmarkOptions, ranking: OptimizerRanking) -> None:
    """Replace an earlier benchmark's files. The manifest comes last, so it marks complete tables."""
    for name in _FILES:
        (out / name).unlink(missing_ok=True)
    for name in TABLES:
        write_csv(getattr(ranking, name), out / f"{name}.csv")
    packages = ["numpy", "scipy"]
    if "cma-es" in benchmark.methods:
        packages.append("cma")
    if any(variant == CEC for variant, _ in benchmark.cases()):
        packages.append("minionpy")
    versions = {"wgtcsp": __version__} | {package: version(package) for package in packages}
    manifest = {"format": FORMAT_VERSION, "settings": asdict(benchmark), "versions": versions}
    write_text(out / MANIFEST, json.dumps(manifest, indent=2) + "\n")
