"""A table is declared once, and every renderer prints the same cells of it."""

import io
import re
from dataclasses import FrozenInstanceError, dataclass, replace
from functools import partial

import pandas as pd
import pytest

from tests.report.helpers import audit_of, latex_rows, made_up_results, page_without_drawing, with_every_table
from wgtcsp.evaluation import TABLES, Results, percent
from wgtcsp.evaluation._results import possible_files, read_table, result_files
from wgtcsp.evaluation._tables import STORED_TABLES, Column, Layout, text
from wgtcsp.evaluation._tables._schema import register_tables, stored

SUBJECT = Column("Subject", "subject", text)


@pytest.fixture
def with_latency():
    """Declare one more table for the length of a test, and return a function that makes results with it."""

    @dataclass(frozen=True, kw_only=True, eq=False, repr=False)
    @register_tables
    class WithLatency(Results):
        latency: pd.DataFrame = stored(
            doc="How long a prediction takes.",
            text=[SUBJECT],
            layout=Layout(
                [SUBJECT],
                [Column("Latency (s)", "seconds"), Column("Late (%)", "late", percent)],
                "Time to a prediction",
            ),
            section="Speed",
            absent="it was not timed",
        )

    yield partial(WithLatency, **vars(made_up_results()))
    del TABLES["latency"]


def console_rows(results):
    """Cells are told apart by the spaces between them, so those within a cell are taken out first."""
    lines = re.sub(r" \+/- ", "±", str(results)).splitlines()
    return [[cell.replace("±", " ± ") for cell in line.split()] for line in lines]


def plain_latex_rows(latex):
    plain = re.sub(r"\\textbf\{(.*?)\}", r"\1", latex)
    return latex_rows(plain.replace(r"$\pm$", "±").replace("$-$", "-").replace(r"\%", "%"))


def test_a_new_table_needs_only_its_declaration(with_latency, tmp_path):
    frame = pd.DataFrame({"subject": ["S1"], "seconds": [-0.40549], "seconds_sd": [0.2911], "late": [0.1234]})
    results, row = with_latency(latency=frame), ["S1", "-0.405 ± 0.291", "12.3"]
    header = ["Subject", "Latency (s)", "Late (%)"]
    page = page_without_drawing(results, tmp_path)

    assert row in console_rows(results)
    assert re.search(r"Time to a prediction\nSubject +Latency \(s\) +Late \(%\)", str(results))
    assert "<td>-0.405 +/- 0.291</td>" in results._repr_html_()
    assert page.rows[page.rows.index(header) + 1] == row
    assert ("section", {"id": "speed"}) in page.tags
    assert "Time to a prediction" in page.text
    assert plain_latex_rows(results.to_latex("latency")) == [header, row]
    assert r"\caption{Time to a prediction." in results.to_latex("latency")
    assert (
        result_files(results)["latency.csv"] == "subject,seconds,seconds_sd,late\nS1,-0.40549,0.2911,0.1234\n"
    )


def test_a_new_table_that_is_empty_is_left_out_and_says_why(with_latency, tmp_path):
    results = with_latency()
    assert "Time to" not in str(results)
    assert "Speed" not in page_without_drawing(results, tmp_path).text
    assert "latency.csv" not in result_files(results)
    with pytest.raises(ValueError, match="no latency table; it was not timed"):
        results.to_latex("latency")


def test_one_subjects_kappa_is_printed_alike_everywhere(tmp_path):
    results = made_up_results(["S1"])
    folds = [results.scores.assign(fold=fold, kappa=kappa) for fold, kappa in enumerate([0.2, 0.61])]
    results = replace(results, scores=pd.concat(folds))
    shown = (
        console_rows(results),
        page_without_drawing(results, tmp_path).rows,
        plain_latex_rows(results.to_latex()),
    )
    for rows in shown:
        assert "0.405 ± 0.290" in next(row for row in rows if row[:1] == ["good"])
    assert r"0.40 $\pm$ 0.29" in replace(results, scores=results.scores.replace(0.61, 0.608)).to_latex(
        digits=2
    )


def test_the_tables_that_all_three_show_have_the_same_rows(tmp_path):
    results = with_every_table(made_up_results())
    console, page = console_rows(results), page_without_drawing(results, tmp_path).rows
    for name in ("regions", "learning_curve"):
        header, *rows = plain_latex_rows(results.to_latex(name))
        assert page[page.index(header) + 1 :][:2] == rows
        assert [row for row in rows if row not in console] == []


def test_stored_tables_are_read_back_with_their_text_as_text():
    results = with_every_table(made_up_results(["007", "1e3"], labels=["01", "NA"]))
    files = result_files(results)
    for name in set(STORED_TABLES) - {"audit"}:
        expected = getattr(results, name).reset_index(drop=True)
        pd.testing.assert_frame_equal(read_table(name, io.StringIO(files[f"{name}.csv"])), expected)


def test_the_files_of_a_run_are_known_before_it():
    results = made_up_results(calibration=[4, 8], audit=False)
    expected = possible_files(results.settings)
    assert set(result_files(results)) <= set(expected)
    assert not {"pairs.csv", "audit.csv", "choices.csv"} & set(expected)


def test_a_derived_table_follows_the_scores_even_after_the_results_were_printed():
    results = made_up_results()
    assert "85.0" in str(results)
    results.scores["accuracy"] = 0.25
    assert results.summary["accuracy"].tolist() == pytest.approx([0.25, 0.25])


def test_the_console_counts_each_pipelines_subjects_and_says_which_permutations_were_untested():
    results = with_every_table(made_up_results())
    scores = results.scores.query("pipeline == 'good' or subject == 'S1'")
    rows = console_rows(replace(results, scores=scores))
    assert ["good", "2", "85.0 ± 7.1"] in [row[:3] for row in rows]
    assert ["poor", "1", "50.0"] in [row[:3] for row in rows]
    assert ["S1", "0.010", "0.010"] in rows
    assert ["S2", "untested", "untested"] in rows


def test_latex_has_only_the_pipelines_beside_the_subjects_and_capitalises_verdicts():
    results = made_up_results()
    assert latex_rows(results.to_latex("scores"))[0] == ["Subject", "good", "poor"]
    audited = replace(results, audit=audit_of(results, order="warn"))
    assert latex_rows(audited.to_latex("audit"))[0] == ["Check", "Pass", "Warn"]


def test_a_misspelt_table_cannot_be_assigned():
    with pytest.raises(FrozenInstanceError):
        made_up_results().score = pd.DataFrame()
