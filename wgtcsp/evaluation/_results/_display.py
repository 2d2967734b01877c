"""What results show of themselves, in a terminal and in a notebook alike."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from wgtcsp.datasets import listing
from wgtcsp.evaluation._results._cells import Passage, describe_data, intervals, with_spread
from wgtcsp.evaluation._results._wording import earlier_release, has_few_subjects
from wgtcsp.evaluation._statistics import subject_means, summarise

if TYPE_CHECKING:
    from wgtcsp.evaluation._results._results import Results

_SPLIT_NAMES = {
    "shuffled": "stratified {folds}-fold cross-validation",
    "run": "leave one run out",
    "chronological": "first two thirds train, last third scored",
    "session": "leave one session out",
    "subject": "across subjects, aligned on unlabelled trials in {folds} folds",
}


def passages(results: "Results") -> Iterator[Passage]:
    """The audit first, since it says whether to believe the rest."""
    if results.findings:
        yield Passage("\n".join(results.findings))
    yield Passage("\n".join([describe_data(results.settings), _trials(results), _protocol(results.settings)]))
    if not results.dropped.empty:
        yield Passage("Trials left out", results.dropped.rename(columns={"n_trials": "trials"}))
    yield _by_subject(results)
    yield from _summary(results)
    if results.scores["subject"].nunique() > 1 and results.scores["pipeline"].nunique() > 1:
        yield _comparisons(results.comparisons)
    on_request = [
        (results.within_subject if has_few_subjects(results) else pd.DataFrame(), _within_subject),
        (results.erd, _erd),
        (results.lateralisation, _lateralisation),
        (results.regions, _regions),
        (results.permutations, _permutations),
        (results.learning_curve, _learning_curve),
        (results.pairs, _pairs),
        (results.choices, _choices),
        (results.time_frequency, _time_frequency),
    ]
    yield from (show(table) for table, show in on_request if not table.empty)
    if earlier := earlier_release(results):
        yield Passage(earlier)
    if results.failures:
        yield Passage("\n".join(["Missing from the results:", *map(str, results.failures)]))


def _trials(results: "Results") -> str:
    scored = results.predictions.drop_duplicates(["subject", "trial"])
    counts = scored["label"].value_counts().sort_index()
    line = f"Trials scored: {listing(f'{label} {count}' for label, count in counts.items())}"
    windows = {_seconds(*fit.window) for fit in results.diagnostics.values() if fit.window}
    return line if len(windows) != 1 or results.settings.get("search_windows") else f"{line}; {windows.pop()}"


def describe_split(settings: Mapping[str, Any]) -> str:
    """What was held out, in a few words."""
    split = _SPLIT_NAMES[settings["split"]].format_map(settings)
    if settings.get("forward") and settings["split"] != "chronological":
        split = "each {split} scored after training on the earlier ones".format_map(settings)
    return split + f", repeated {settings['repeats']} times" * (settings["repeats"] > 1)


def _protocol(settings: Mapping[str, Any]) -> str:
    lines = [f"Protocol: {settings['protocol']}; {describe_split(settings)}; seed {settings['seed']}"]
    if bank := settings.get("filter_bank"):
        lines.append(f"Filter bank: {', '.join(_hertz(*band) for band in bank)}")
    if settings.get("adapt"):
        lines.append("Adaptation: each trial is predicted after the earlier ones, without their labels")
    if unadapted := settings.get("unadapted"):
        lines.append(f"Cannot adapt, and ran unadapted: {', '.join(unadapted)}")
    return "\n".join(lines)


def _hertz(low: float, high: float) -> str:
    return f"{low:.4g}-{high:.4g} Hz"


def _seconds(start: float, stop: float) -> str:
    return f"{start:.3g} to {stop:.3g} s"


def _beside(rows: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Side by side, even if a pipeline has the name of one of our columns."""
    return pd.concat([rows.reset_index(drop=True), table.reset_index(drop=True)], axis=1)


def _by_subject(results: "Results") -> Passage:
    means = 100 * subject_means(results.scores)
    bounds = 100 * results.statistics.groupby("subject")["chance_bound"].max().reindex(means.index)
    table = _beside(pd.DataFrame({"subject": means.index}), means)
    return Passage("Accuracy (%)", _beside(table, bounds.to_frame("chance bound")))


def _summary(results: "Results") -> Iterator[Passage]:
    summary, heading = results.summary, "Mean +/- standard deviation over subjects"
    if results.scores["subject"].nunique() == 1:
        ends = results.statistics.set_index("pipeline")[["ci_low", "ci_high"]]
        summary = summary.drop(columns=ends.columns).join(ends, on="pipeline")
        heading = "Mean over folds, with the accuracy's interval"
    table = summary[["pipeline"]].assign(subjects=summary["n_subjects"])
    for title, metric in [("accuracy (%)", "accuracy"), ("balanced (%)", "balanced_accuracy")]:
        table[title] = with_spread(100 * summary[metric], 100 * summary[f"{metric}_sd"])
    table.insert(3, "95% interval", intervals(100 * summary["ci_low"], 100 * summary["ci_high"], style=".1f"))
    for title, metric in [("kappa", "kappa"), ("ROC-AUC", "roc_auc")]:
        table[title] = with_spread(summary[metric], summary[f"{metric}_sd"], digits=3)
    table["bits a trial"] = summary["itr_bits"].map("{:.2f}".format)
    yield Passage(heading, table)
    if summary["brier"].notna().any():
        losses = {
            title: with_spread(summary[metric], summary[f"{metric}_sd"], digits=3)
            for title, metric in [("Brier score", "brier"), ("log loss", "log_loss")]
        }
        yield Passage("Probabilities; lower is better", summary[["pipeline"]].assign(**losses))


def _comparisons(tests: pd.DataFrame) -> Passage:
    first, table = _against_the_first(tests, ["wins", "losses"])
    return Passage(f"Accuracy of {first}, paired over subjects (Wilcoxon)", table)


def _within_subject(tests: pd.DataFrame) -> Passage:
    first, table = _against_the_first(tests, [])
    heading = f"Accuracy of {first}, paired within each subject (corrected for shared training trials)"
    return Passage(heading, _beside(tests.loc[table.index, ["subject"]], table))


def _against_the_first(tests: pd.DataFrame, counts: list[str]) -> tuple[str, pd.DataFrame]:
    """With many pipelines, all pairs would fill the screen; the CSV file has them."""
    first = tests["first"].iloc[0]
    tests = tests[tests["first"] == first]
    return first, pd.DataFrame(
        {
            "against": tests["second"],
            "points": (100 * tests["difference"]).map("{:+.1f}".format),
            "95% interval": intervals(100 * tests["ci_low"], 100 * tests["ci_high"]),
            **tests[counts],
            "p (Holm)": tests["p_holm"].map("{:.3g}".format),
        }
    )


def _erd(erd: pd.DataFrame) -> Passage:
    means = erd.groupby(["label", "band", "channel"], sort=False)["percent"].mean().dropna().reset_index()
    rhythms = means[means["band"].isin(["mu", "beta"])]
    lowest = rhythms.loc[rhythms.groupby(["label", "band"], sort=False)["percent"].idxmin()]
    cells = lowest.assign(cell=[f"{row.percent:+.0f} at {row.channel}" for row in lowest.itertuples()])
    table = cells.set_index(["label", "band"])["cell"].unstack(sort=False).rename_axis("class")
    heading = "Change in power (%) from the baseline, where it is lowest; mean over subjects"
    return Passage(heading, _beside(table.index.to_frame(), table))


def _lateralisation(sides: pd.DataFrame) -> Passage:
    index = sides.groupby("band", sort=False)["index"]
    counts = index.agg(lambda values: f"{(values > 0).sum()} of {len(values)}")
    table = pd.DataFrame({"band": counts.index, "index": with_spread(index.mean(), index.std())})
    heading = "Lateralisation: how much more the opposite hemisphere weakens, in points"
    return Passage(heading, table.assign(positive=counts.to_numpy()))


def _regions(regions: pd.DataFrame) -> Passage:
    table = _over_subjects(regions, ["region"], "pipeline", "accuracy")
    return Passage("Accuracy (%) from each region alone, mean over subjects", table)


def _learning_curve(curve: pd.DataFrame) -> Passage:
    columns = {}
    for size, scores in curve.groupby("calibration"):
        summary = summarise(scores)
        cells = with_spread(100 * summary["accuracy"], 100 * summary["accuracy_sd"])
        columns[str(size)] = dict(zip(summary["pipeline"], cells, strict=True))
    table = pd.DataFrame(columns, curve["pipeline"].unique()).fillna("-")  # not all work without labels
    return Passage("Accuracy (%) by calibration trials", table.reset_index(names="pipeline"))


def _permutations(tests: pd.DataFrame) -> Passage:
    p = subject_means(tests, "p").map(lambda value: "untested" if pd.isna(value) else f"{value:.3g}")
    table = _beside(pd.DataFrame({"subject": p.index}), p)
    return Passage("\n".join(["Permutation p, uncorrected", *tests["detail"].unique()]), table)


def _over_subjects(
    rows: pd.DataFrame, index: list[str], columns: str, value: str = "balanced_accuracy"
) -> pd.DataFrame:
    means = 100 * rows.pivot_table(value, index, columns, sort=False)
    return _beside(means.index.to_frame(), means)


def _pairs(pairs: pd.DataFrame) -> Passage:
    table = _over_subjects(pairs, ["first", "second"], "pipeline")
    return Passage("Balanced accuracy (%) of each pair of classes, mean over subjects", table)


def _in_words(crops: pd.DataFrame) -> pd.DataFrame:
    bands, windows = map(_hertz, crops["low"], crops["high"]), map(_seconds, crops["start"], crops["stop"])
    return crops.assign(band=list(bands), window=list(windows))


def _choices(choices: pd.DataFrame) -> Passage:
    counts = (
        _in_words(choices).groupby(["band", "window", "pipeline"], sort=False).size().unstack(fill_value=0)
    )
    return Passage("Folds that chose each band and window", _beside(counts.index.to_frame(), counts))


def _time_frequency(cells: pd.DataFrame) -> Passage:
    table = _over_subjects(_in_words(cells), ["pipeline", "band"], "window")
    return Passage("Balanced accuracy (%) over time and frequency, mean over subjects", table)
