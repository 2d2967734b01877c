import errno
import os
import shutil
from pathlib import Path
from unittest.mock import patch

import pytest

from tests.report.helpers import made_up_results
from wgtcsp._files import locked
from wgtcsp.report import write_report

RESULTS = made_up_results()
HEAD = '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8"><title>wgtcsp report: data'


def write(path, figures, *, overwrite=False):
    """Write a report that consists of these figures, by file name, without the time of drawing."""
    with patch("wgtcsp.report._page.draw_page", return_value=("<p>page</p>\n", figures)):
        return write_report(RESULTS, path, overwrite=overwrite)


def contents(path):
    return {file.name: file.read_bytes() for file in path.rglob("*") if file.is_file()}


def test_an_earlier_report_is_replaced_and_everything_else_stays(tmp_path):
    write(tmp_path, {"a.svg": "first\n", "stale.svg": "first", "edited.svg": "first"})
    figures = tmp_path / "figures"
    (figures / "copy.svg").write_bytes((figures / "a.svg").read_bytes())
    (figures / "edited.svg").write_bytes((figures / "edited.svg").read_bytes().replace(b"first", b"mine"))
    (figures / "a.svg").write_bytes((figures / "a.svg").read_bytes().replace(b"\n", b"\r\n"))
    write(tmp_path, {"a.svg": "second"})
    assert contents(figures) == {"a.svg": b"second", "copy.svg": b"first\n", "edited.svg": b"mine"}


@pytest.mark.parametrize("name", ["report.html", "figures/b.svg"])
@pytest.mark.parametrize("change", [lambda content: b"mine", lambda content: b"note " + content])
def test_a_foreign_or_edited_file_stops_all_writing(tmp_path, name, change):
    write(tmp_path, {"a.svg": "first", "b.svg": "first"})
    (tmp_path / name).write_bytes(change((tmp_path / name).read_bytes()))
    before, figures = contents(tmp_path), {"a.svg": "second", "b.svg": "second"}
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write(tmp_path, figures)
    assert contents(tmp_path) == before
    with pytest.warns(UserWarning, match=f"replaced-1: {name}"):
        write(tmp_path, figures, overwrite=True)
    assert (tmp_path / "figures" / "b.svg").read_text() == "second"
    assert (tmp_path / "replaced-1" / name).read_bytes() == before[Path(name).name]


@pytest.mark.parametrize("page_deleted", [False, True])
def test_a_report_beside_results_of_format_1_is_known_without_checksums(tmp_path, page_deleted):
    shutil.copy(Path(__file__).parents[1] / "evaluation" / "results-v1" / "run.json", tmp_path)
    (tmp_path / "figures").mkdir()
    for name in ("accuracy.svg", "subject-1-S1-patterns.svg", "mine.svg"):
        (tmp_path / "figures" / name).write_text("<svg/>")
    if not page_deleted:
        (tmp_path / "report.html").write_text(HEAD)
    with pytest.warns(UserWarning, match="replaced-1"):
        write(tmp_path, {"accuracy.svg": "new"})
    assert contents(tmp_path / "figures") == {"accuracy.svg": b"new", "mine.svg": b"<svg/>"}
    assert set(contents(tmp_path / "replaced-1" / "figures")) == {"accuracy.svg", "subject-1-S1-patterns.svg"}
    assert (tmp_path / "report.html").read_text() == "<p>page</p>\n"


def test_a_report_that_ends_in_its_own_checksums_is_replaced_and_kept(tmp_path):
    comment = f"<!-- wgtcsp report, format 1, sha256 {64 * '0'} -->\n"
    (tmp_path / "figures").mkdir()
    (tmp_path / "report.html").write_text(HEAD + comment)
    (tmp_path / "figures" / "a.svg").write_text(f"<svg/>{comment}")
    before = contents(tmp_path)
    with pytest.warns(UserWarning, match=r"replaced-1: figures/a\.svg, report\.html"):
        write(tmp_path, {"a.svg": "new"})
    assert contents(tmp_path / "replaced-1") == before


def test_a_report_whose_checksums_are_lost_is_replaced_and_kept(tmp_path):
    write_report(RESULTS, tmp_path)
    (tmp_path / ".wgtcsp-checksums.json").unlink()
    before = contents(tmp_path)
    with pytest.warns(UserWarning, match="replaced-1"):
        write(tmp_path, {})
    assert contents(tmp_path / "replaced-1") == before


def test_the_figures_may_be_on_another_disk(tmp_path, monkeypatch):
    replace, figures = os.replace, tmp_path / "figures"

    def within_one_disk(source, target):
        if (Path(source).parent == figures) != (Path(target).parent == figures):
            raise OSError(errno.EXDEV, os.strerror(errno.EXDEV))
        replace(source, target)

    monkeypatch.setattr(os, "replace", within_one_disk)
    write(tmp_path, {"a.svg": "first", "stale.svg": "first"})
    write(tmp_path, {"a.svg": "second"})
    assert contents(figures) == {"a.svg": b"second"}


def test_mistakes_are_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="needs a folder"):
        write_report(RESULTS, tmp_path / "file")
    with locked(tmp_path), pytest.raises(OSError, match="in use"):
        write_report(RESULTS, tmp_path)
    with pytest.raises(TypeError, match=r"load_results\(folder\)"):
        write_report("results", tmp_path)
