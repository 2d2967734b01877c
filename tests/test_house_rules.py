"""The rules of CONTRIBUTING.md that import-linter cannot state."""

import ast
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "wgtcsp"
TREES = {path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_bytes()) for path in PACKAGE.rglob("*.py")}
COMMAND_LINE = {name: tree for name, tree in TREES.items() if name.startswith(("cli/", "__main__"))}
LIBRARY = {name: tree for name, tree in TREES.items() if name not in COMMAND_LINE}
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]+")


def imports(tree):
    """The dotted path of each name imported from wgtcsp."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (
                prefix + each.name for each in node.names if (prefix + each.name).split(".")[0] == "wgtcsp"
            )


def private_imports(tree):
    outside = (path for path in imports(tree) if not path.startswith("wgtcsp.cli."))
    return [path for path in outside if re.search(r"\._(?!_)", path)]


def imports_of_the_top(tree):
    modules = {path.stem for path in PACKAGE.iterdir()}
    return [path for path in imports(tree) if path.partition(".")[2].split(".")[0] not in modules]


def flags_in_messages(tree):
    """Docstrings may name a flag, and a style sheet's var(--colour) is none."""
    docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    texts = (
        node.value for node in ast.walk(tree) if isinstance(node, ast.Constant) and node not in docstrings
    )
    return [
        flag for text in texts if isinstance(text, str) for flag in FLAG.findall(text.replace("var(--", ""))
    ]


@pytest.mark.parametrize(
    ("rule", "trees"),
    [(private_imports, COMMAND_LINE), (imports_of_the_top, LIBRARY), (flags_in_messages, LIBRARY)],
    ids=["the command line imports public names", "nothing imports the top package", "messages name no flag"],
)
def test_no_file_breaks_the_rule(rule, trees):
    assert trees
    assert {name: found for name, tree in trees.items() if (found := rule(tree))} == {}


def test_the_rules_see_what_breaks_them():
    tree = ast.parse(
        "'''Like --help.'''\n"
        "import wgtcsp\n"
        "from wgtcsp import Donors, __version__, spatial\n"
        "from wgtcsp.cli._messages import say\n"
        "from wgtcsp.spatial._base import Base\n"
        "raise ValueError(f'Give --max-evals, not {say}.')"
    )
    assert private_imports(tree) == ["wgtcsp.spatial._base.Base"]
    assert imports_of_the_top(tree) == ["wgtcsp", "wgtcsp.Donors", "wgtcsp.__version__"]
    assert flags_in_messages(tree) == ["--max-evals"]
