"""The benchmark's one public function."""

import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path

from wgtcsp._benchmark._cases import VARIANTS
from wgtcsp._benchmark._contest import Contest, installed_methods
from wgtcsp._benchmark._functions import FUNCTIONS
from wgtcsp._benchmark._output import claim_folder, write_results
from wgtcsp._benchmark._ranking import OptimizerRanking
from wgtcsp._benchmark._ranks import friedman_ranks, summarise, wilcoxon_tests
from wgtcsp._benchmark._runner import run_contest
from wgtcsp.evaluation import Workers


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
        Names in ``wgtcsp.optimize.METHODS``, or yardsticks: ``"scipy-de"`` (scipy's default strategy, without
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
    contest = Contest(
        methods=installed_methods() if methods is None else _names(methods),
        functions=_names(functions),
        variants=_names(variants),
        dims=dims,
        max_evals=max_evals,
        repeats=repeats,
        seed=seed,
    )
    workers = Workers(jobs)
    if methods is None and "cma-es" not in contest.methods:
        warnings.warn("Leaving out cma-es, which needs: pip install cma", stacklevel=2)
    with nullcontext() if out is None else claim_folder(Path(out), overwrite=overwrite):
        runs, curves = run_contest(contest, workers, progress)
        ranking = OptimizerRanking(runs, curves, summarise(runs), friedman_ranks(runs), wilcoxon_tests(runs))
        if out is not None:
            write_results(Path(out), contest, ranking)
    return ranking


def _names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)
