"""Run the tests with every dependency at the lower bound that pyproject.toml gives it.

    python scripts/lower_bounds.py [PYTEST ARGUMENTS]

Run it with the oldest Python that is supported, as old releases have no wheels for new ones. The
environment is kept in .venv-lower-bounds.
"""

import os
import re
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv-lower-bounds"


def pins() -> list[str]:
    """``name==version`` for each requirement, extras included, that says ``name>=version``."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [each for group in project["optional-dependencies"].values() for each in group]
    bounds = (re.match(r"(.+?)>=([\w.]+)", each) for each in project["dependencies"] + extras)
    return [f"{bound[1]}=={bound[2]}" for bound in bounds if bound]


def main() -> int:
    python = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    install = [
        str(python),
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-compile",
        "--editable",
        ".[dev]",
        *pins(),
    ]
    test = [str(python), "-m", "pytest", *sys.argv[1:]]
    os.environ["SCIPY_ARRAY_API"] = "1"  # without it, scikit-learn 1.6 cannot import its estimator checks
    return subprocess.call(install, cwd=ROOT) or subprocess.call(test, cwd=ROOT)


if __name__ == "__main__":
    sys.exit(main())
