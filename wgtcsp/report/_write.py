"""Writing an evaluation's report."""

import os
from collections.abc import Iterable
from pathlib import Path

from wgtcsp._files import has_checksum, locked, swap_files, written_checksums
from wgtcsp.evaluation import REPORT_FIGURES, REPORT_PAGE, Results, Workers, report_files


def write_report(
    results: Results, directory: str | os.PathLike[str], *, overwrite: bool = False, jobs: int = 1
) -> Path:
    """Write an evaluation's report: one page that needs no script and no other file.

    Parameters
    ----------
    results : Results
        From :func:`wgtcsp.evaluate` or :func:`wgtcsp.load_results`.
    directory : path-like
        Gets ``report.html``, and each of its figures again as ``figures/*.svg``. It is made if need be,
        and may be the results folder. An earlier report in it is replaced.
    overwrite : bool, default False
        Also replace files of those names that wgtcsp did not write, or that have been edited. They are
        moved to a folder ``replaced-N``.
    jobs : int, default 1
        Processes that draw the subjects' figures; -1 for one a core.

    Returns
    -------
    pathlib.Path
        The page.

    Raises
    ------
    FileExistsError
        If such a file is in the way. Nothing is written then.

    See Also
    --------
    wgtcsp.evaluate, wgtcsp.load_results
    """
    if not isinstance(results, Results):
        raise TypeError(
            f"`results` must come from evaluate or load_results, and {type(results).__name__} does not; "
            "for a results folder, pass load_results(folder)."
        )
    from wgtcsp.report._page import draw_page  # `from wgtcsp import *` should not wait for matplotlib

    workers, path = Workers(jobs), Path(directory).expanduser()
    for folder in (*path.parents, path, path / REPORT_FIGURES):
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"{folder} is a file, where the report needs a folder; choose another.")
    with locked(path), workers.connect():
        if not overwrite:  # before any time is spent on drawing
            _refuse_users_files(path, [REPORT_PAGE])
        page, figures = draw_page(results)
        texts = {f"{REPORT_FIGURES}/{name}": svg for name, svg in figures.items()} | {REPORT_PAGE: page}
        if not overwrite:
            _refuse_users_files(path, texts)
        swap_files(path, texts, _earlier_report(path))
    return path / REPORT_PAGE


def _earlier_report(folder: Path) -> list[str]:
    """Return the files of the report that is in the folder, except those that are known to be edited."""
    # A file without a checksum may have been edited too, but the swap does not delete such a file.
    written = written_checksums(folder)
    names = report_files(folder)
    return [name for name in names if name not in written or has_checksum(folder / name, written[name])]


def _refuse_users_files(folder: Path, names: Iterable[str]) -> None:
    replaceable = _earlier_report(folder)
    for name in names:
        if (folder / name).exists() and name not in replaceable:
            raise FileExistsError(
                f"{folder / name} was not written by wgtcsp, or has been edited. Move it, write the report "
                "elsewhere, or replace it with `overwrite=True`."
            )
