"""The rules of CONTRIBUTING.md that import-linter cannot state."""

import ast
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "wgtcsp"
PACKAGES = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
TREES = {path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_bytes()) for path in PACKAGE.rglob("*.py")}
COMMAND_LINE = {name: tree for name, tree in TREES.items() if name.startswith(("cli/", "__main__"))}
LIBRARY = {name: tree for name, tree in TREES.items() if name not in COMMAND_LINE}
# Documented, despite the underscore: the members of a named tuple, and os._exit.
PUBLIC = {"_asdict", "_field_defaults", "_fields", "_make", "_replace", "_exit"}
# An interface of its own, because that of evaluation must not import matplotlib.
FIGURES = "wgtcsp.evaluation._figures."
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]+")


def imports(tree):
    """The dotted path of each name imported from wgtcsp."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (
                prefix + each.name for each in node.names if (prefix + each.name).split(".")[0] == "wgtcsp"
            )


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def imports_beyond_the_interfaces(name, tree):
    """What the command line imports, other than from a package's interface, _options.py or _files.py."""
    allowed = {"wgtcsp", "wgtcsp._options", "wgtcsp._files", *(f"wgtcsp.{package}" for package in PACKAGES)}
    return [
        path
        for path in imports(tree)
        if not path.startswith("wgtcsp.cli.")
        and (path.rpartition(".")[0] not in allowed or is_private(path.rpartition(".")[2]))
    ]


def private_imports(name, tree):
    """The imports of another package's private modules, and of private names from the shared modules."""
    own = name.partition("/")[0]
    parts = (path.split(".") for path in imports(tree) if not path.startswith(FIGURES))
    return [".".join(path) for path in parts if path[1:2] != [own] and any(map(is_private, path[2:]))]


def is_own_object(node):
    """Whether the expression is ``self``, ``cls`` or ``super()``."""
    return ast.unparse(node) in ("self", "cls", "super()")


def attributes_defined(tree):
    """The names in the bodies of the module's classes, and the attributes that their methods assign."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_own_object(node.value):
            yield node.attr
        for statement in node.body if isinstance(node, ast.ClassDef) else ():
            if isinstance(statement, ast.FunctionDef | ast.ClassDef):
                yield statement.name
            elif isinstance(statement, ast.AnnAssign):
                yield ast.unparse(statement.target)
            elif isinstance(statement, ast.Assign):
                yield from map(ast.unparse, statement.targets)


def attributes_used(tree):
    """Each object and attribute name, whether it is reached with a dot or with ``getattr`` and the like."""
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(value=owner, attr=attribute):
                yield owner, attribute
            case ast.Call(
                func=ast.Name("getattr" | "hasattr" | "setattr"), args=[owner, ast.Constant(attribute), *_]
            ):
                yield owner, attribute


def private_attributes(name, tree):
    """The private attributes of other objects that the module uses, but does not define."""
    allowed = PUBLIC | set(attributes_defined(tree))
    return sorted(
        f"{ast.unparse(owner)}.{attribute}"
        for owner, attribute in attributes_used(tree)
        if is_private(attribute) and attribute not in allowed and not is_own_object(owner)
    )


def imports_of_the_top(name, tree):
    modules = {path.stem for path in PACKAGE.iterdir()}
    return [path for path in imports(tree) if path.partition(".")[2].split(".")[0] not in modules]


def flags_in_messages(name, tree):
    """Docstrings and the help in an option's field may name a flag. A style sheet's var(--colour) is none."""
    exempt = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            fields = [each.value for each in node.body if isinstance(each, ast.AnnAssign)]
            exempt.update(part for each in fields if isinstance(each, ast.Call) for part in ast.walk(each))
    texts = (node.value for node in ast.walk(tree) if isinstance(node, ast.Constant) and node not in exempt)
    return [
        flag for text in texts if isinstance(text, str) for flag in FLAG.findall(text.replace("var(--", ""))
    ]


RULES = {
    "the command line imports only interfaces": (imports_beyond_the_interfaces, COMMAND_LINE),
    "packages import no private module of another": (private_imports, LIBRARY),
    "private attributes stay in their module": (private_attributes, TREES),
    "nothing imports the top package": (imports_of_the_top, LIBRARY),
    "messages name no flag": (flags_in_messages, LIBRARY),
}


@pytest.mark.parametrize(("rule", "trees"), RULES.values(), ids=list(RULES))
def test_no_file_breaks_the_rule(rule, trees):
    assert trees
    assert {name: found for name, tree in trees.items() if (found := rule(name, tree))} == {}


IMPORTS = """
import wgtcsp
import wgtcsp.storage._archive
from wgtcsp import Donors, __version__, spatial
from wgtcsp._benchmark import benchmark_optimizers
from wgtcsp._options import _field, option
from wgtcsp._validation import is_count
from wgtcsp.cli._flags import say
from wgtcsp.online import _fit, fit_model
from wgtcsp.spatial._base import Base
"""


def test_the_rules_on_imports_see_what_breaks_them():
    tree = ast.parse(IMPORTS)
    assert imports_beyond_the_interfaces("cli/_main.py", tree) == [
        "wgtcsp",
        "wgtcsp.storage._archive",
        "wgtcsp._options._field",
        "wgtcsp._validation.is_count",
        "wgtcsp.online._fit",
        "wgtcsp.spatial._base.Base",
    ]
    assert private_imports("spatial/_csp.py", tree) == [
        "wgtcsp.storage._archive",
        "wgtcsp._options._field",
        "wgtcsp.cli._flags.say",
        "wgtcsp.online._fit",
    ]
    assert imports_of_the_top("spatial/_csp.py", tree) == ["wgtcsp", "wgtcsp.Donors", "wgtcsp.__version__"]


ATTRIBUTES = """
class Model(Base):
    _limit = 1
    _size: int

    def _fit(self, other, row):
        self._mean = self._inherited + super()._start()
        other._planted = other._mean, other._limit, other._size, other._fit, other.__class__, row._asdict()
        return self.step._scale, other._planted, getattr(other, "_hidden"), getattr(self, "_own")
"""


def test_the_rule_on_attributes_sees_what_breaks_it():
    found = private_attributes("spatial/_csp.py", ast.parse(ATTRIBUTES))
    assert found == ["other._hidden", "other._planted", "other._planted", "self.step._scale"]


MESSAGES = """
'''Like --help.'''
class Settings(Options):
    adapt: bool = option(False, "implies --forward")

    def check(self):
        raise ValueError(f"Give --max-evals, not {self.adapt}.")
"""


def test_the_rule_on_flags_sees_what_breaks_it():
    assert flags_in_messages("spatial/_csp.py", ast.parse(MESSAGES)) == ["--max-evals"]
