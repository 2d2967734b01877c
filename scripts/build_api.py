"""Write docs/api.md from the signatures and numpydoc docstrings of every public name."""

import importlib
import inspect
import pkgutil
import re
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import wgtcsp

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
INTRODUCTION = """\
# API reference

Built from the docstrings by `python scripts/build_api.py`; `help(name)` adds notes and examples.
Estimators also have scikit-learn's `get_params`, `set_params`, and `fit_transform` or `score`."""
LISTS = ("Parameters", "Other Parameters", "Attributes", "Returns", "Yields")
LONGEST_DEFAULT = 60  # characters; a longer one is described under its parameter
_HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)


def public_modules() -> list[Any]:
    """The package, and each of its subpackages that exports something."""
    names = [each.name for each in pkgutil.iter_modules(wgtcsp.__path__) if not each.name.startswith("_")]
    modules = [importlib.import_module(f"wgtcsp.{name}") for name in names]
    return [wgtcsp, *(module for module in modules if hasattr(module, "__all__"))]


def public_objects() -> Iterator[tuple[str, Any]]:
    """Each public object once, under its shortest name."""
    for module in public_modules():
        for name in module.__all__:
            if module is wgtcsp or name not in wgtcsp.__all__:
                yield f"{module.__name__}.{name}", getattr(module, name)


def members(owner: type) -> dict[str, Any]:
    """The public methods and properties that wgtcsp, and not a library's base class, gives a class."""
    ours = [base for base in owner.__mro__ if base.__module__.startswith("wgtcsp.")]
    found = {name: getattr(owner, name, None) for base in ours for name in vars(base) if name[0] != "_"}
    return {
        name: member
        for name, member in sorted(found.items())
        if not re.fullmatch(r"set_(params|\w+_request)", name)  # scikit-learn documents these
        # A property without a docstring only hides what a library's base class offers.
        and (inspect.isroutine(member) or (isinstance(member, property) and member.__doc__))
    }


def sections(documented: Any) -> dict[str, str]:
    """A docstring's sections by heading; the text before the first is under ""."""
    parts = _HEADING.split((inspect.getdoc(documented) or "") + "\n")
    return dict(zip(["", *parts[1::2]], parts[::2], strict=True))


def entries(section: str) -> Iterator[tuple[str, str, str]]:
    """The names, type and description of each entry of a list."""
    for entry in re.split(r"\n(?=\S)", section.strip()) if section.strip() else ():
        head, _, description = entry.partition("\n")
        names, _, kind = head.partition(" : ")
        yield names, kind, description


def parameters(function: Any) -> list[inspect.Parameter]:
    """A class that takes only ``*args, **kwargs`` is made by a class method, and has none."""
    found = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    return [] if inspect.isclass(function) and [each.name for each in found] == ["args", "kwargs"] else found


def undocumented(documented: Any) -> list[str]:
    """The parameters that the docstring does not list. A dataclass may list its fields as attributes."""
    found = sections(documented)
    listed = {
        name.strip(" *\\")
        for heading in LISTS[:3]
        for names, _, _ in entries(found.get(heading, ""))
        for name in names.split(",")
    }
    return [each.name for each in parameters(documented) if each.name not in listed]


class _Shown(str):
    def __repr__(self) -> str:
        return str(self)


def signature(name: str, function: Any) -> str:
    def plain(parameter: inspect.Parameter) -> inspect.Parameter:
        text = repr(parameter.default)
        is_shown = parameter.default is parameter.empty or (len(text) <= LONGEST_DEFAULT and "0x" not in text)
        default = parameter.default if is_shown else _Shown("...")
        return parameter.replace(annotation=parameter.empty, default=default)

    return f"{name}{inspect.Signature([plain(each) for each in parameters(function)])}"


def markdown(text: str) -> str:
    """reStructuredText's inline code as Markdown's, on one line."""
    return " ".join(re.sub(r":\w+:(?=`)", "", text).replace("``", "`").split())


def blocks(documented: Any) -> Iterator[str]:
    found = sections(documented)
    for paragraph in found[""].strip().split("\n\n"):
        if not paragraph.startswith(">>>"):
            yield markdown(paragraph)
    for heading in LISTS:
        items = []
        for names, kind, description in entries(found.get(heading, "")):
            head = f"`{names}` ({markdown(kind)})" if kind else f"`{markdown(names).replace('`', '')}`"
            items.append(f"- {head}: {markdown(description)}".removesuffix(": "))
        if items:
            yield f"{heading}:\n\n" + "\n".join(items)
    if related := [names for names, _, _ in entries(found.get("See Also", ""))]:
        yield f"See also: {markdown(', '.join(related))}."


def describe(name: str, item: Any) -> Iterator[str]:
    yield f"## {name}"
    if not callable(item):
        yield ", ".join(f"`{each}`" for each in (item if isinstance(item, Mapping | tuple) else [item])) + "."
        return
    call = textwrap.fill(
        signature(name.rpartition(".")[2], item), 110, subsequent_indent="    ", break_on_hyphens=False
    )
    if parameters(item):
        yield f"```text\n{call}\n```"
    yield from blocks(item)
    for member_name, member in members(item).items() if inspect.isclass(item) else ():
        yield f"### `{member_name if isinstance(member, property) else signature(member_name, member)}`"
        yield from blocks(member)


def contents(names: list[str]) -> str:
    rows = ["| Module | Names |", "| --- | --- |"]
    for module in dict.fromkeys(name.rpartition(".")[0] for name in names):
        own = [name for name in names if name.rpartition(".")[0] == module]
        links = (f"[{name.rpartition('.')[2]}](#{name.replace('.', '').lower()})" for name in own)
        rows.append(f"| `{module}` | {', '.join(links)} |")
    return "\n".join(rows)


def build() -> str:
    objects = dict(public_objects())
    described = (block for name, item in objects.items() for block in describe(name, item))
    return "\n\n".join(filter(None, [INTRODUCTION, contents(list(objects)), *described])) + "\n"


if __name__ == "__main__":
    PAGE.write_text(build(), "utf-8", newline="\n")
