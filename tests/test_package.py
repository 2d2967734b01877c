import re
import tomllib
from pathlib import Path

import wgtcsp
from tests.processes import run_python
from wgtcsp.cli import main

ROOT = Path(__file__).parents[1]


def test_a_bare_import_reaches_every_public_name_without_loading_moabb():
    code = (
        "import sys, wgtcsp as w; w.optimize.minimize; "
        "print(*(getattr(w, name).__name__ for name in w.__all__)); print(*sys.modules)"
    )
    names, modules = map(str.split, run_python(code, check=True, cwd=ROOT).stdout.splitlines())
    assert names == wgtcsp.__all__
    assert {"wgtcsp", "moabb"} & set(modules) == {"wgtcsp"}
    assert set(wgtcsp.__all__) <= set(dir(wgtcsp))
    assert not hasattr(wgtcsp, "WeightedCsp")


def test_the_pipelines_are_kept_in_the_package_alone():
    packaged = wgtcsp.evaluation.pipeline_folder()
    assert (packaged / "wcsp-lda.yml").is_file()
    assert (ROOT / "pipelines").resolve() == packaged.resolve()


def test_the_version_is_the_same_everywhere():
    built = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    cited = re.search(r"(?m)^version: (.*)", (ROOT / "CITATION.cff").read_text("utf-8"))[1]
    assert built == cited == wgtcsp.__version__


def test_the_first_run_works_without_a_warning(tmp_path, capsys):
    arguments = re.search(r"set -- (.*)", (ROOT / "scripts" / "run").read_text("utf-8"))[1].split()
    shortened = ["--pipelines", "wcsp-lda", "--folds", "2", "--no-report", "--out", str(tmp_path)]
    assert main([*arguments, *shortened]) == 0
    printed = capsys.readouterr()
    assert "synthetic" in printed.out
    assert "warning" not in printed.err
