"""What programs can rely on: public names, their parameters, and the commands' flags.

To record a release, run this file with that release on the path:

    python tests/surface.py > tests/released/VERSION.json
"""

import contextlib
import importlib
import inspect
import io
import json
import pkgutil
import re

import wgtcsp
from wgtcsp.cli import main
from wgtcsp.cli._main import COMMANDS
from wgtcsp.optimize import METHODS


def parameters_of(function):
    """As one would write them: "X, y=, *, seed=", where "=" marks a default."""
    words = []
    for each in inspect.signature(function).parameters.values():
        if each.kind is each.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            words.append("*" if each.kind is each.VAR_POSITIONAL else "**")
        elif each.name != "self":
            words.append(each.name + "=" * (each.default is not each.empty))
    return ", ".join(words)


def names_in(module):
    for name in getattr(module, "__all__", ()):
        item, path = getattr(module, name), f"{module.__name__}.{name}"
        yield path, parameters_of(item) if callable(item) else ""
        for base in getattr(item, "__mro__", ()):
            for member in vars(base) if base.__module__.startswith("wgtcsp.") else ():
                if not member.startswith("_") and not member.endswith("_request"):
                    value = getattr(item, member, None)
                    yield f"{path}.{member}", parameters_of(value) if inspect.isroutine(value) else ""


def help_of(command):
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return printed.getvalue()


def flags_of(command):
    for entry in re.findall(r"(?m)^  (-\S+(?: \S+)*)", help_of(command)):
        for flag, choices in re.findall(r"(?:^|, )(-[\w-]+)(?: \{(.*?)\})?", entry):
            yield flag
            yield from (f"{flag}={choice}" for choice in choices.split(",") if choice)


def surface(commands=COMMANDS):
    layers = [each.name for each in pkgutil.iter_modules(wgtcsp.__path__) if not each.name.startswith("_")]
    modules = [wgtcsp, *(importlib.import_module(f"wgtcsp.{name}") for name in layers)]
    names = dict(pair for module in modules for pair in names_in(module))
    names |= {f"METHODS[{name}]": parameters_of(make) for name, make in METHODS.items()}
    return {"names": names, "flags": {command: " ".join(flags_of(command)) for command in commands}}


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1, sort_keys=True))
