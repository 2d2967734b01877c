"""Writing an evaluation's report."""

import os
from pathlib import Path

from wgtcsp._files import locked
from wgtcsp.evaluation import Results, Workers
from wgtcsp.report._directory import ReportDirectory, check_folders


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
    check_folders(path)
    with locked(path), workers.connect():
        target = ReportDirectory(path, overwrite=overwrite)
        return target.write(*draw_page(results))
