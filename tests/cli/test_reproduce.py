from xml.etree import ElementTree

import pandas as pd
import pytest

from tests.evaluation.helpers import evaluate, fake_subjects, write_subjects
from wgtcsp._files import written_checksums
from wgtcsp.cli import main
from wgtcsp.evaluation import FIGURE_METHODS, reproduce
from wgtcsp.report import write_figure4


def test_it_writes_the_figure_the_table_and_the_verdicts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command = [
        "reproduce",
        str(write_subjects(tmp_path / "data", 2)),
        "--repeats",
        "1",
        "--components",
        "4,2",
    ]
    assert main(command) == 0
    printed = capsys.readouterr().out
    figure, table, claims = (
        pd.read_csv(f"reproduction/{name}.csv") for name in ("figure4", "table6", "claims")
    )
    assert figure["method"].unique().tolist() == list(FIGURE_METHODS)
    assert len(figure) == 2 * 2 + 5 * 2 * 2
    assert figure.query("method == 'csp'")["accuracy"].min() > 0.9
    assert table["initializer"].tolist() == ["ohm-pso", "ohm-ica", "adam", "clpso", "ica", "cica", "gpso"]
    assert (table["cost"] < 0).all()
    assert all(f"{row.verdict}  {row.claim}" in printed for row in claims.itertuples())
    drawn = "".join(ElementTree.parse("reproduction/figure4.svg").getroot().itertext())
    assert all(title in drawn for title in FIGURE_METHODS.values())
    assert "figure4.svg" in written_checksums(tmp_path / "reproduction")  # so a later run may delete it

    assert main(command) == 0
    assert capsys.readouterr().out == printed
    assert main([*command, "--components", "1,4"]) == 2


def test_the_figure_bears_a_failed_audit(tmp_path):
    (subject,) = fake_subjects(1)
    found = reproduce(subject.but(labels=sorted(subject.labels)).epochs(), components=[2], repeats=1)
    path = write_figure4(found, tmp_path / "figure4.svg")
    assert "Failed the audit: order" in path.read_text()


def test_its_shortcuts_score_as_evaluate_does_on_each_pair():
    (subject,) = fake_subjects(1, n_trials=30, classes=("a", "e", "i"), effect=1.1, n_channels=4)
    settings = {"protocol": "paper"}
    runs = reproduce(subject.epochs(), components=[2, 4], repeats=1, audit=False).runs.query(
        "classifier == 'lda'"
    )
    assert set(runs["first"] + runs["second"]) == {"ae", "ai", "ei"}
    ours = runs.query("first == 'e'").set_index(["method", "components"])["accuracy"]

    pair = subject.but(
        signals=subject.signals[subject.labels != "a"], labels=subject.labels[subject.labels != "a"]
    )
    for pipeline, method, count in [("csp-lda", "csp", 2), ("wcsp-lda", "ohm-pso", 4)]:
        scores = evaluate([pair], [pipeline], components=count, **settings).scores
        assert ours[method, count] == pytest.approx(scores["accuracy"].mean())
