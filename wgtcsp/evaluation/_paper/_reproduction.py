"""The results of rerunning the paper, and how they show themselves."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from wgtcsp.evaluation._audit import headline
from wgtcsp.evaluation._failure import Failure
from wgtcsp.evaluation._paper._methods import ALL_CHANNELS, FIGURE_METHODS
from wgtcsp.evaluation._results import Passage, as_html, as_text, describe_data, intervals, with_spread


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Reproduction:
    """What :func:`reproduce` returns. It prints, and each table is a DataFrame stored as ``NAME.csv``.

    Attributes
    ----------
    figure4 : DataFrame
        Accuracy by method, classifier and count of components, where 0 stands for all channels.
        ``WeightedCSPClassifier`` at its defaults is added at the largest count.
    table6 : DataFrame
        Per initializer, with LDA and the largest count: CPU seconds a fit, final cost, mean and best
        accuracy, and the paper's figures. Spreads and the best are over one subject's runs of one pair,
        then averaged.
    claims : DataFrame
        A verdict on each claim, with its weakest comparison. It "holds" if in every comparison the 95% t
        interval over subjects favours the paper; is "contradicted" if one goes against it even when widened
        for their number (Bonferroni); is "not tested" with fewer than three subjects; and else "not shown".
        Verdicts rest on each subject's mean, never the best run, and are not corrected for the number of
        claims. Those about the figure average over counts and classifiers, and use OHM-PSO.
    runs : DataFrame
        Every run, by subject, method, pair of classes, count and classifier.
    audit, settings, failures
        As in :class:`Results`.
    """

    runs: pd.DataFrame
    figure4: pd.DataFrame
    table6: pd.DataFrame
    claims: pd.DataFrame
    audit: pd.DataFrame
    settings: dict[str, Any]
    failures: list[Failure]

    def __repr__(self) -> str:
        return as_text(self._passages())

    def _repr_html_(self) -> str:
        return as_html(self._passages())

    def _passages(self) -> Iterator[Passage]:
        if findings := headline(self.audit):
            yield Passage("\n".join(findings))
        protocol = "Protocol: paper; every pair of classes; {repeats} x {folds} folds; seed {seed}"
        yield Passage(f"{describe_data(self.settings)}\n{protocol.format_map(self.settings)}")
        yield _figure(self.figure4)
        yield _table(self.table6, self.settings["components"])
        yield _claims(self.claims)


def _figure(figure4: pd.DataFrame) -> Passage:
    cells = figure4.assign(
        cell=with_spread(100 * figure4["accuracy"], 100 * figure4["sd_subjects"]),
        components=figure4["components"].map(lambda count: "all" if count == ALL_CHANNELS else str(count)),
        method=figure4["method"].map(FIGURE_METHODS),
    )
    table = cells.pivot_table("cell", ["method", "components"], "classifier", aggfunc="first", sort=False)
    return Passage("Figure 4: accuracy (%), mean +/- standard deviation over subjects", table.reset_index())


def _table(table6: pd.DataFrame, count: int) -> Passage:
    table = pd.DataFrame(
        {
            "initializer": table6["initializer"],
            "ms a fit": 1000 * table6["seconds"],
            "cost": with_spread(table6["cost"], table6["cost_sd"], digits=3),
            "accuracy (%)": with_spread(100 * table6["accuracy"], 100 * table6["accuracy_sd"]),
            "best run (%)": 100 * table6["best_accuracy"],
            "paper's cost": table6["paper_cost"].map("{:.2f}".format),
            "paper's best (%)": 100 * table6["paper_best_accuracy"],
        }
    )
    return Passage(f"Table 6: {count} components and LDA, mean +/- standard deviation over runs", table)


def _claims(claims: pd.DataFrame) -> Passage:
    lines = ["The paper's claims on this data (weakest case; positive favours the paper; 95% interval)"]
    spans = intervals(claims["ci_low"], claims["ci_high"], style="+.3g")
    for row, span in zip(claims.itertuples(), spans, strict=True):
        evidence = f"{row.weakest_case}: {row.advantage:+.3g} {row.unit} ({span})"
        lines.append(
            f"{row.verdict:>12}  {row.claim}. "
            + ("Needs results from three or more subjects." if row.verdict == "not tested" else evidence)
        )
    return Passage("\n".join(lines))
