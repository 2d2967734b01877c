"""A report's files on disk."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from wgtcsp._files import has_checksum, swap_files, written_checksums
from wgtcsp.evaluation import REPORT_FIGURES, REPORT_PAGE, report_files


def check_folders(path: Path) -> None:
    """Refuse a file where the report needs a folder."""
    for folder in (*path.parents, path, path / REPORT_FIGURES):
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"{folder} is a file, where the report needs a folder; choose another.")


class ReportDirectory:
    """Replaces an earlier report in the locked folder ``path``, and other files only with ``overwrite``."""

    def __init__(self, path: Path, *, overwrite: bool) -> None:
        self._path, self._overwrite = path, overwrite
        # A file without a checksum may have been edited too, but the swap does not delete such a file.
        written = written_checksums(path)
        self._replaceable = [
            name
            for name in report_files(path)
            if name not in written or has_checksum(path / name, written[name])
        ]
        self._refuse_users_files([REPORT_PAGE])  # before any time is spent on drawing

    def write(self, page: str, figures: Mapping[str, str]) -> Path:
        """Write the page and the figures, which are given by file name, and return the page's path."""
        texts = {f"{REPORT_FIGURES}/{name}": svg for name, svg in figures.items()} | {REPORT_PAGE: page}
        self._refuse_users_files(texts)
        swap_files(self._path, texts, self._replaceable)
        return self._path / REPORT_PAGE

    def _refuse_users_files(self, names: Iterable[str]) -> None:
        for name in names:
            if (self._path / name).exists() and name not in self._replaceable and not self._overwrite:
                raise FileExistsError(
                    f"{self._path / name} was not written by wgtcsp, or has been edited. Move it, write the "
                    "report elsewhere, or replace it with `overwrite=True`."
                )
