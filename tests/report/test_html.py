import base64
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

from tests.report.helpers import AWKWARD, SCRIPT, awkward_results, diagnostics, made_up_results
from wgtcsp.evaluation._run._tasks import Failure
from wgtcsp.report import write_report


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.folder, self.tags, self.text, self.rows, self._cell = path.parent, [], "", [], False
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        if tag == "tr":
            self.rows.append([])
        if tag in ("th", "td"):
            self.rows[-1].append("")
            self._cell = True

    def handle_endtag(self, tag):
        self._cell &= tag not in ("th", "td")

    def handle_data(self, data):
        self.text += data
        if self._cell:
            self.rows[-1][-1] += data

    @property
    def figures(self):
        return sorted(path.name for path in (self.folder / "figures").iterdir())

    def words_in(self, figure):
        root = ElementTree.parse(self.folder / "figures" / figure)
        return [text.text for text in root.iter("{http://www.w3.org/2000/svg}text")]


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    return Page(write_report(made_up_results(), tmp_path_factory.mktemp("report")))


def test_tables_hold_the_scores(page):
    assert ["good", "85.0 ± 7.1", "85.0 ± 7.1", "0.70 ± 0.14", "\N{EN DASH}", "2 of 2"] in page.rows
    assert next(row for row in page.rows if row[0] == "poor")[-1] == "0 of 2"
    # P(15 or more of 20) = 0.021 and P(14 or more) = 0.058, so a score must be above 14 of 20.
    assert ["S2", "20", "70.0", "80.0", "50.0"] in page.rows
    pair = next(row for row in page.rows if row[0] == "good against poor")
    assert (pair[1], pair[3]) == ("+35.0", "2 / 0")
    assert ["seed", "4321"] in page.rows
    assert ["numpy", "9.8.7"] in page.rows


def test_confusion_matrices_have_the_true_class_in_rows(page):
    cells = [word for word in page.words_in("confusion.svg") if word.isdigit()]
    assert cells == ["85", "15", "15", "85", "100", "0", "100", "0"]


def test_the_page_is_self_contained_and_embeds_exactly_the_saved_figures(page):
    links = [value for _, attrs in page.tags for name, value in attrs.items() if name in ("src", "href")]
    anchors = {f"#{attrs['id']}" for _, attrs in page.tags if "id" in attrs}
    embedded = [base64.b64decode(link.partition(",")[2]) for link in links if link not in anchors]
    saved = [(page.folder / "figures" / name).read_bytes().rpartition(b"<!--")[0] for name in page.figures]
    assert sorted(embedded) == sorted(saved)
    assert len(saved) == 4 + 2 * 2


def test_synthetic_data_is_named_on_the_page_and_on_every_figure(page):
    assert "Synthetic data" in page.text
    assert all("Synthetic data" in page.words_in(name) for name in page.figures)


def test_users_text_stays_text(tmp_path):
    page = Page(write_report(awkward_results([Failure("<i>", "", "<img src=x>")]), tmp_path / "out"))
    assert not {"b", "i", "script"} & {tag for tag, _ in page.tags}
    assert ["data", SCRIPT] in page.rows
    assert ["<i>", "all", "<img src=x>"] in page.rows
    for name in page.figures:
        words = page.words_in(name)  # each figure is well-formed XML
        if name.startswith(("confusion", "subject")):
            assert set(AWKWARD) <= set(words)
    assert len(page.figures) == 4 + 2 * 2
    assert all(re.fullmatch(r"[\w-]+\.svg", name) for name in page.figures)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_one_subject_and_pipeline_get_no_empty_sections(tmp_path):
    results = made_up_results(["S1"], synthetic=False)
    alone = replace(
        results,
        scores=results.scores.query("pipeline == 'poor'"),
        predictions=results.predictions.query("pipeline == 'poor'"),
        learning_curve=results.learning_curve[:0],
        diagnostics={},
    )
    page = Page(write_report(alone, tmp_path))
    assert page.figures == ["accuracy.svg", "confusion.svg"]
    assert not re.search("Synthetic|Paired|nan", page.text)


def test_donors_are_drawn_when_a_pipeline_without_any_has_the_same_weights(tmp_path):
    fits = {("S1", "poor"): diagnostics(["a"]), ("S1", "good"): diagnostics(["a"], donors=["Ann", "Bob"])}
    page = Page(write_report(replace(made_up_results(["S1"]), diagnostics=fits), tmp_path))
    (name,) = [name for name in page.figures if "weights" in name]
    assert {"Ann", "Bob"} <= set(page.words_in(name))


def test_a_run_in_which_everything_failed_still_says_why(tmp_path):
    page = Page(write_report(made_up_results([], failures=[Failure("S1", "good", "no luck")]), tmp_path))
    assert ["S1", "good", "no luck"] in page.rows
