"""The library's messages in the command line's words.

The library names an argument in backticks, as `folds`, `split="run"` or `overwrite=True`. Where the running
command has a flag of that name, the user reads --folds, --split run or --overwrite instead.
"""

import re
import sys
from collections.abc import Collection

_ARGUMENT = re.compile(r"`(\w+)(?:=([^`]*))?`")
_PYTHON_PUNCTUATION = re.compile(r"""["'()\[\]{}]|(?<=,) """)


def with_flags(message: object, flags: Collection[str]) -> str:
    """``message`` on one line, with each argument that is one of ``flags`` written as that flag."""

    def as_flag(match: re.Match[str]) -> str:
        name, value = match[1].replace("_", "-"), match[2]
        if value == "False" and f"--no-{name}" in flags:
            return f"--no-{name}"
        if f"--{name}" not in flags:
            return match[0]
        if value in (None, "True"):
            return f"--{name}"
        return f"--{name} {_PYTHON_PUNCTUATION.sub('', value.replace(': ', '='))}"

    return _ARGUMENT.sub(as_flag, " ".join(str(message).split()) or type(message).__name__)


def say(kind: str, message: object, flags: Collection[str] = ()) -> None:
    """Print a warning or an error."""
    print(f"wgtcsp: {kind}: {with_flags(message, flags)}", file=sys.stderr)
