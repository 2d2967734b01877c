"""The files that a benchmark leaves."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

import pandas as pd

from wgtcsp._benchmark._cases import CEC, VARIANTS
from wgtcsp._benchmark._plan import Plan
from wgtcsp._benchmark._ranks import friedman_ranks, summarise, wilcoxon_tests
from wgtcsp._benchmark._runner import Outcome
from wgtcsp._files import write_text
from wgtcsp._version import __version__
from wgtcsp.evaluation._results._csv import write_csv

FORMAT_VERSION = 1
MANIFEST = "benchmark.json"
TABLES = ("runs", "curves", "summary", "ranks", "wilcoxon")


def _figure_name(variant: str) -> str:
    return f"convergence-{variant}.svg"


_FILES = (MANIFEST, *(f"{name}.csv" for name in TABLES), *map(_figure_name, (*VARIANTS, CEC)))


def claim_folder(out: Path, *, overwrite: bool) -> None:
    """Make the folder, or refuse it, before any time is spent."""
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out {out} is a file; name a folder.")
    taken = [name for name in _FILES if (out / name).exists()]
    if taken and not overwrite:
        raise ValueError(f"{out} already holds {taken[0]}. Choose another --out, or add --overwrite.")
    out.mkdir(parents=True, exist_ok=True)


def make_tables(outcome: Outcome) -> dict[str, pd.DataFrame]:
    """The frames named in ``TABLES``."""
    derived = (table(outcome.runs) for table in (summarise, friedman_ranks, wilcoxon_tests))
    return dict(zip(TABLES, (*outcome, *derived), strict=True))


def write_results(
    out: Path, plan: Plan, tables: Mapping[str, pd.DataFrame], figures: Mapping[str, str]
) -> None:
    """Replace an earlier benchmark's files. The manifest comes last, so it marks a complete set."""
    for name in _FILES:
        (out / name).unlink(missing_ok=True)
    for name, table in tables.items():
        write_csv(table, out / f"{name}.csv")
    for variant, svg in figures.items():
        write_text(out / _figure_name(variant), svg)
    used = {"numpy": True, "scipy": True, "cma": "cma-es" in plan.methods, "minionpy": CEC in figures}
    versions = {"wgtcsp": __version__} | {package: version(package) for package in used if used[package]}
    manifest = {"format": FORMAT_VERSION, "settings": asdict(plan), "versions": versions}
    write_text(out / MANIFEST, json.dumps(manifest, indent=2) + "\n")
