import re
import tomllib
from pathlib import Path

import wgtcsp
from tests.processes import run_python

ROOT = Path(__file__).parents[1]


def test_importing_loads_neither_moabb_nor_matplotlib():
    code = "import sys; from wgtcsp import *; print(*sys.modules)"
    loaded = run_python(code, check=True, cwd=ROOT)
    assert {"wgtcsp", "moabb", "matplotlib"} & set(loaded.stdout.split()) == {"wgtcsp"}


def test_a_bare_import_reaches_every_public_name():
    code = "import wgtcsp as w; w.optimize.minimize; print(*(getattr(w, n).__name__ for n in w.__all__))"
    done = run_python(code, check=True, cwd=ROOT)
    assert done.stdout.split() == wgtcsp.__all__
    assert set(wgtcsp.__all__) <= set(dir(wgtcsp))
    assert not hasattr(wgtcsp, "WeightedCsp")


def test_the_clones_pipelines_are_those_in_the_package():
    folders = (ROOT / "pipelines", wgtcsp.evaluation.pipeline_folder())
    in_clone, packaged = ({file.name: file.read_text() for file in each.glob("*.yml")} for each in folders)
    assert "wcsp-lda.yml" in packaged
    assert in_clone == packaged


def test_the_version_is_the_same_everywhere():
    built = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    cited = re.search(r"(?m)^version: (.*)", (ROOT / "CITATION.cff").read_text("utf-8"))[1]
    assert built == cited == wgtcsp.__version__
