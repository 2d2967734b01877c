"""The files that a benchmark leaves."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

from wgtcsp._benchmark._cases import CEC, VARIANTS
from wgtcsp._benchmark._contest import Contest
from wgtcsp._benchmark._ranking import OptimizerRanking
from wgtcsp._files import locked, write_text
from wgtcsp._version import __version__
from wgtcsp.evaluation import write_csv

FORMAT_VERSION = 1
MANIFEST = "benchmark.json"
TABLES = ("runs", "curves", "summary", "ranks", "wilcoxon")


_FIGURES = tuple(f"convergence-{variant}.svg" for variant in (*VARIANTS, CEC))  # drawn by the command
_FILES = (MANIFEST, *(f"{name}.csv" for name in TABLES), *_FIGURES)


@contextmanager
def claim_folder(out: Path, *, overwrite: bool) -> Iterator[None]:
    """Make the folder and keep other runs out of it, or refuse it, before any time is spent."""
    if out.exists() and not out.is_dir():
        raise ValueError(f"`out` {out} is a file; name a folder.")
    with locked(out):
        taken = [name for name in _FILES if (out / name).exists()]
        if taken and not overwrite:
            raise ValueError(
                f"{out} already holds {taken[0]}. Choose another `out`, or add `overwrite=True`."
            )
        yield


def write_results(out: Path, contest: Contest, ranking: OptimizerRanking) -> None:
    """Replace an earlier benchmark's files. The manifest comes last, so it marks complete tables."""
    for name in _FILES:
        (out / name).unlink(missing_ok=True)
    for name in TABLES:
        write_csv(getattr(ranking, name), out / f"{name}.csv")
    variants = {variant for variant, _ in contest.cases()}
    used = {"numpy": True, "scipy": True, "cma": "cma-es" in contest.methods, "minionpy": CEC in variants}
    versions = {"wgtcsp": __version__} | {package: version(package) for package in used if used[package]}
    manifest = {"format": FORMAT_VERSION, "settings": asdict(contest), "versions": versions}
    write_text(out / MANIFEST, json.dumps(manifest, indent=2) + "\n")
