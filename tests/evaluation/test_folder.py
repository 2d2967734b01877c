"""The results folder: its lock, damaged tables, a full disk, other code, and the audit in it."""

import errno
import json
import os

import pandas as pd
import pytest

import wgtcsp
from tests.evaluation.helpers import evaluate, fake_subjects, spy
from wgtcsp.evaluation._pipelines._recipe import Recipe
from wgtcsp.evaluation._run import _versions

SUBJECTS = fake_subjects(1)


def _run(out, pipelines=("raw-lda",), **options):
    return evaluate(SUBJECTS, pipelines, folds=2, out=out, **options)


def test_a_second_run_is_kept_out_until_the_first_ends(tmp_path):
    def build(context):
        with pytest.raises(OSError, match="in use by another run"):
            _run(tmp_path, overwrite=True)
        return spy()[1].build(context)

    assert _run(tmp_path, {"first": Recipe(build)}).failures == []
    assert _run(tmp_path, overwrite=True).failures == []


@pytest.mark.parametrize(
    ("name", "damage"),
    [("scores.csv", lambda lines: lines[:-1]), ("predictions.csv", lambda lines: [lines[0], *lines[:0:-1]])],
)
def test_a_damaged_table_is_not_loaded_and_a_rerun_remakes_it(tmp_path, name, damage):
    _run(tmp_path)
    whole = (tmp_path / name).read_text()
    (tmp_path / name).write_text("".join(damage(whole.splitlines(keepends=True))))
    with pytest.raises(ValueError, match=f"{name} is missing, cut short or edited"):
        wgtcsp.load_results(tmp_path)
    _run(tmp_path)
    assert (tmp_path / name).read_text() == whole


def test_windows_line_ends_are_no_damage(tmp_path):
    made, path = _run(tmp_path), tmp_path / "scores.csv"
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    pd.testing.assert_frame_equal(wgtcsp.load_results(tmp_path).scores, made.scores)


def test_a_full_disk_is_reported_with_the_path(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space") as caught:
        _run(tmp_path)
    assert caught.value.filename.startswith(str(tmp_path / "parts" / "part-"))
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == []


def test_scores_of_other_code_are_shown_but_never_added_to(tmp_path, monkeypatch):
    made = _run(tmp_path)
    monkeypatch.setattr(_versions, "CODE", "edited")
    with pytest.warns(UserWarning, match="not audited"):
        pd.testing.assert_frame_equal(_run(tmp_path, audit=True).scores, made.scores)
    with pytest.raises(ValueError, match="other wgtcsp code"):
        _run(tmp_path, ["raw-lda", "raw-svm"])


def test_the_digest_of_the_code_ignores_what_no_score_depends_on(tmp_path):
    digests = []
    for name, text in [("spatial/a.py", "1"), ("report/b.py", "1"), ("spatial/a.py", "2")]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
        digests.append(_versions.digest_of_code(tmp_path))
    assert digests[0] == digests[1] != digests[2]


def test_an_audit_is_added_to_kept_scores_kept_itself_and_shown_first(tmp_path):
    log, recipe = spy()
    plain = _run(tmp_path, {"spy": recipe})
    assert plain.audit.empty
    assert not (tmp_path / "audit.csv").exists()
    audited = _run(tmp_path, {"spy": recipe}, audit=True)
    pd.testing.assert_frame_equal(audited.scores, plain.scores)  # fit times too
    assert audited.audit["check"].tolist() == ["order", "baseline", "duplicates", "artefact"]
    assert str(audited).startswith("The audit")
    n_fits = len(log)
    for again in (_run(tmp_path, {"spy": recipe}, audit=True), wgtcsp.load_results(tmp_path)):
        pd.testing.assert_frame_equal(again.audit, audited.audit)
    assert len(log) == n_fits
    other = _run(tmp_path, {"spy": recipe}, audit=True, baseline=(-2, -1))
    assert other.audit["detail"][1] != audited.audit["detail"][1]


def test_the_settings_hold_the_number_of_folds_that_was_run(tmp_path):
    assert _run(tmp_path, split="run").settings["folds"] == 4
    assert json.loads((tmp_path / "run.json").read_text())["settings"]["folds"] == 4


def test_new_scores_remove_drawings_but_keep_those_that_were_edited(tmp_path):
    made = _run(tmp_path)
    for name in ("summary", "recall"):
        made.to_latex(name, tmp_path / "latex" / f"{name}.tex")
    mine = "% Mine.\n" + (tmp_path / "latex" / "recall.tex").read_text()
    (tmp_path / "latex" / "recall.tex").write_text(mine)
    with pytest.warns(UserWarning, match="recall.tex was edited"):
        _run(tmp_path, ["raw-lda", "raw-svm"])
    assert list((tmp_path / "latex").iterdir()) == []
    assert [path.read_text() for path in (tmp_path / "edited").iterdir()] == [mine]


def test_an_edited_methods_paragraph_stays_while_it_is_true_and_is_never_lost(tmp_path):
    made, path = _run(tmp_path), tmp_path / "methods.md"
    assert path.read_text("utf-8") == made.methods()
    assert (tmp_path / "references.bib").read_text("utf-8") == made.references()
    path.write_text("mine")
    _run(tmp_path)
    assert path.read_text() == "mine"
    with pytest.warns(UserWarning, match="methods.md was edited"):
        again = _run(tmp_path, seed=1, overwrite=True)
    assert path.read_text("utf-8") == again.methods()
    assert (tmp_path / "edited" / "methods-1.md").read_text() == "mine"
