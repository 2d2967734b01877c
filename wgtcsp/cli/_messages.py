"""The library's messages in the command line's words.

The library names an argument in backticks, as `folds`, `split="run"` or `overwrite=True`. Where the running
command has a flag of that name, the user reads --folds, --split run or --overwrite instead.
"""

import re
import sys
from collections.abc import Collection

_ARGUMENT = re.compile(r"`(\w+)(?:=([^`]*))?`")
_FLAG_NAMES = {"params": "set"}
_PYTHON_PUNCTUATION = re.compile(r"""["'()\[\]{}]|(?<=,) """)


def with_flags(message: object, flags: Collection[str]) -> str:
    """``message`` on one line, with each argument that is one of ``flags`` written as that flag."""
    return flagged(" ".join(str(message).split()) or type(message).__name__, flags)


def flagged(text: str, flags: Collection[str]) -> str:
    """The same for a text that keeps its lines."""

    def as_flag(match: re.Match[str]) -> str:
        name, value = _FLAG_NAMES.get(match[1], match[1]).replace("_", "-"), match[2]
        if value == "False" and f"--no-{name}" in flags:
            return f"--no-{name}"
        if f"--{name}" not in flags:
            return match[0]
        if value in (None, "True"):
            return f"--{name}"
        value = _PYTHON_PUNCTUATION.sub("", "none" if value == "None" else value.replace(": ", "="))
        return f"--{name}{'=' if value.startswith('-') else ' '}{value}"

    return _ARGUMENT.sub(as_flag, text)


def say(kind: str, message: object, flags: Collection[str] = ()) -> None:
    """Print a warning or an error."""
    print(f"wgtcsp: {kind}: {with_flags(message, flags)}", file=sys.stderr, flush=True)
