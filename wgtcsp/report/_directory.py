"""A report's files on disk."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from wgtcsp.evaluation import MARK, is_sealed, read_manifest, read_unix, write_sealed

PAGE = "report.html"
FIGURES = "figures"

# A report beside results of format 1 has no checksums, and is known by its title and its figures' names.
_UNSEALED_PAGE = re.compile(rb'<!DOCTYPE html>\n<html lang="en"><head>(<meta [^>]*>)*<title>wgtcsp report: ')
_UNSEALED_FIGURE = re.compile(r"accuracy|paired|confusion|learning-curve|subject-\d.*-(patterns|weights-.*)")


def _holds_format_1(path: Path) -> bool:
    try:
        return bool(read_manifest(path)["format"] == 1)
    except (ValueError, OSError):
        return False


def check_folders(path: Path) -> None:
    """Refuse a file where the report needs a folder."""
    for folder in (*path.parents, path, path / FIGURES):
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"{folder} is a file, where the report needs a folder; choose another.")


class ReportDirectory:
    """Replaces an earlier report in ``path``, and nothing else unless ``overwrite`` is set."""

    def __init__(self, path: Path, *, overwrite: bool) -> None:
        self._path, self._overwrite = path, overwrite
        self._own = self._earlier_report()
        self._refuse_foreign([path / PAGE])  # before any time is spent on drawing

    def _earlier_report(self) -> set[Path]:
        own, format_1 = set(), _holds_format_1(self._path)
        for path in (self._path / PAGE, *(self._path / FIGURES).glob("*.svg")):
            content = read_unix(path)
            known = _UNSEALED_PAGE.match(content) or (format_1 and _UNSEALED_FIGURE.fullmatch(path.stem))
            if is_sealed(path) or (known and MARK not in content):
                own.add(path)
        return own

    def _refuse_foreign(self, paths: Iterable[Path]) -> None:
        for path in paths:
            if path.exists() and path not in self._own and not self._overwrite:
                raise FileExistsError(
                    f"{path} was not written by wgtcsp, or has been edited. Move it, write the report "
                    "elsewhere, or replace it with `overwrite=True`."
                )

    def write(self, page: str, figures: Mapping[str, str]) -> Path:
        """Write the figures, by file name, and then the page, whose path is returned."""
        files = {self._path / FIGURES / name: svg for name, svg in figures.items()} | {
            self._path / PAGE: page
        }
        self._refuse_foreign(files)
        for path, text in files.items():
            write_sealed(path, text)
        for stale in self._own - files.keys():
            stale.unlink(missing_ok=True)
        return self._path / PAGE
