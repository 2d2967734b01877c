"""The paper's Figure 4 and Table 6 on any recordings."""

import os
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wgtcsp._validation import check_count
from wgtcsp.evaluation._options import Settings, Span
from wgtcsp.evaluation._paper._claims import judge_claims
from wgtcsp.evaluation._paper._methods import FIGURE_METHODS, INITIALIZERS, paper_analyses
from wgtcsp.evaluation._paper._reproduction import Reproduction
from wgtcsp.evaluation._paper._tables import figure4, table6
from wgtcsp.evaluation._run._auditing import check_baseline
from wgtcsp.evaluation._run._folder import Folder
from wgtcsp.evaluation._run._parts import table_of
from wgtcsp.evaluation._run._source import Source
from wgtcsp.evaluation._run._study import Progress, Study
from wgtcsp.evaluation._runner import Workers

_FILES = ("runs.csv", "figure4.csv", "table6.csv", "claims.csv", "audit.csv")


def reproduce(
    data: Any,
    *,
    repeats: int = 20,
    components: Sequence[int] = (2, 4, 6),
    band: Span | str = "auto",
    notch: float | None = None,
    seed: int = 0,
    audit: bool = True,
    baseline: Span | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **reading: Any,
) -> Reproduction:
    """Rerun Figure 4 and Table 6 of Moattari, Moradi and Boostani (2019), on every pair of classes.

    It uses the "paper" protocol of :func:`evaluate`. Filters are fitted once a fold, at the largest count,
    and smaller counts take the leading ones; the baselines' penalties are therefore tuned at the largest.
    CSP is ``WeightedCSP(objective="uniform")``, so that it differs only in the weights. With one subject,
    the two baselines that need donors are left out. The audit examines that CSP, with LDA, on all classes.

    Parameters
    ----------
    data
        As for :func:`evaluate`.
    repeats : int, default 20
        The paper's runs: 5-fold cross-validations, each with folds and search seeds of its own.
    components : list of int, default (2, 4, 6)
        The figure's counts of filters; the table uses the largest.
    band : (low, high) or "auto", default "auto"
        In Hz; "auto" is the paper's 3-30.
    notch, seed, audit, baseline, out, overwrite, jobs, scheduler, progress, **reading
        As for :func:`evaluate`.

    Returns
    -------
    Reproduction

    See Also
    --------
    evaluate, wgtcsp.report.write_figure4
    """
    counts = sorted(set(np.atleast_1d(components).tolist()))
    for count in counts or [components]:
        check_count("`components`", count)
    settings = Settings(
        protocol="paper", repeats=repeats, components=counts[-1], band=band, notch=notch, seed=seed
    )
    workers, source = Workers(jobs, scheduler), Source.of(data, reading)
    folder = None if out is None else Folder(Path(out).expanduser(), _FILES, ("figure4.svg",))
    study = Study(
        source,
        paper_analyses(counts, with_donors=len(source.subjects) > 1),
        settings,
        audit=audit,
        describe=False,
        baseline=check_baseline(baseline, audit),
        folder=folder,
        progress=progress,
        more={"component_counts": counts},
    )
    with folder.lock() if folder else nullcontext():
        finished = study.run(workers, overwrite=overwrite)
        tables = _tables(table_of(finished.parts, "runs"), counts[-1]) | {"audit": finished.audit}
        if folder:
            filled = {name: table for name, table in tables.items() if name != "audit" or len(table)}
            finished.publish(folder, filled, finished.settings, {})
    return Reproduction(**tables, settings=finished.settings, failures=finished.failures)


def _tables(runs: pd.DataFrame, largest: int) -> dict[str, pd.DataFrame]:
    runs = runs.rename(columns={"pipeline": "method"})
    shown = runs[runs["method"].isin(FIGURE_METHODS)]
    searches = runs[
        runs["method"].isin(INITIALIZERS) & (runs["components"] == largest) & (runs["classifier"] == "lda")
    ]
    claims = judge_claims(shown, searches)
    return {"runs": runs, "figure4": figure4(shown), "table6": table6(searches), "claims": claims}
