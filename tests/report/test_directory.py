import shutil
from pathlib import Path

import pytest

from tests.report.helpers import made_up_results
from wgtcsp._files import locked
from wgtcsp.report import write_report
from wgtcsp.report._directory import ReportDirectory


def write(path, figures, *, overwrite=False):
    return ReportDirectory(path, overwrite=overwrite).write("<p>page</p>\n", figures)


def contents(path):
    return {file.name: file.read_bytes() for file in path.rglob("*") if file.is_file()}


def test_an_earlier_report_is_replaced_and_everything_else_stays(tmp_path):
    write(tmp_path, {"a.svg": "first", "stale.svg": "first", "edited.svg": "first"})
    figures = tmp_path / "figures"
    (figures / "copy.svg").write_bytes((figures / "a.svg").read_bytes())
    (figures / "edited.svg").write_bytes((figures / "edited.svg").read_bytes().replace(b"first", b"mine"))
    (figures / "a.svg").write_bytes((figures / "a.svg").read_bytes().replace(b"\n", b"\r\n"))
    write(tmp_path, {"a.svg": "second"})
    starts = {name: content.partition(b"<")[0] for name, content in contents(figures).items()}
    assert starts == {"a.svg": b"second", "copy.svg": b"first", "edited.svg": b"mine"}


@pytest.mark.parametrize("name", ["report.html", "figures/b.svg"])
@pytest.mark.parametrize("change", [lambda content: b"mine", lambda content: b"note " + content])
def test_a_foreign_or_edited_file_stops_all_writing(tmp_path, name, change):
    write(tmp_path, {"a.svg": "first", "b.svg": "first"})
    (tmp_path / name).write_bytes(change((tmp_path / name).read_bytes()))
    before, figures = contents(tmp_path), {"a.svg": "second", "b.svg": "second"}
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write(tmp_path, figures)
    assert contents(tmp_path) == before
    write(tmp_path, figures, overwrite=True)
    assert contents(tmp_path)["b.svg"].startswith(b"second")


@pytest.mark.parametrize("page_deleted", [False, True])
def test_a_report_beside_results_of_format_1_is_known_without_checksums(tmp_path, page_deleted):
    shutil.copy(Path(__file__).parents[1] / "evaluation" / "results-v1" / "run.json", tmp_path)
    (tmp_path / "figures").mkdir()
    for name in ("accuracy.svg", "subject-1-S1-patterns.svg", "mine.svg"):
        (tmp_path / "figures" / name).write_text("<svg/>")
    if not page_deleted:
        head = '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8"><title>wgtcsp report: data'
        (tmp_path / "report.html").write_text(head)
    write(tmp_path, {"accuracy.svg": "new"})
    assert set(contents(tmp_path)) == {"run.json", "report.html", "accuracy.svg", "mine.svg"}
    assert contents(tmp_path)["accuracy.svg"].startswith(b"new")


def test_mistakes_are_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="needs a folder"):
        write_report(made_up_results(), tmp_path / "file")
    with locked(tmp_path), pytest.raises(OSError, match="in use"):
        write_report(made_up_results(), tmp_path)
    with pytest.raises(TypeError, match=r"load_results\(folder\)"):
        write_report("results", tmp_path)
