"""A program written against a release keeps working."""

import json
import re
from pathlib import Path

import pytest

from tests.surface import surface

RELEASES = sorted((Path(__file__).parent / "released").glob("*.json"))
CHANGELOG = Path(__file__).parents[1] / "CHANGELOG.md"
# Names and flags that were given up on purpose.
GIVEN_UP = {"reproduce --recorded-runs"}


def accepts(new, old):
    """Whether every call that the ``old`` parameters allow is allowed by the ``new`` ones."""
    (old_order, old_optional), (new_order, new_optional) = _read(old), _read(new)
    return (
        new_order[: len(old_order)] == old_order
        and all(name in new_optional or "**" in new_optional for name in old_optional)
        and all(optional or old_optional.get(name) is False for name, optional in new_optional.items())
    )


def _read(parameters):
    """The names that may be given by position, and whether each parameter may be left out."""
    words = [word for word in parameters.split(", ") if word]
    order = [word.rstrip("=") for word in words[: (*words, "*").index("*")] if word != "**"]
    return order, {word.rstrip("="): word.endswith(("=", "**")) for word in words if word != "*"}


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_parameter_and_flag_remains(release):
    old = json.loads(release.read_text("utf-8"))
    new = surface(old["flags"])
    lost = {
        name
        for name, parameters in old["names"].items()
        if name not in new["names"] or not accepts(new["names"][name], parameters)
    }
    for command, flags in old["flags"].items():
        lost |= {f"{command} {flag}" for flag in set(flags.split()) - set(new["flags"][command].split())}
    assert lost - GIVEN_UP == set()


def test_the_changelog_tells_of_all_that_was_given_up():
    changelog = CHANGELOG.read_text("utf-8")
    assert [name for name in GIVEN_UP if re.split("[ .]", name)[-1] not in changelog] == []


@pytest.mark.parametrize(
    ("new", "is_kept"),
    [
        ("X, y=, extra=, *, seed=, more=", True),
        ("X=, y=, seed=", True),
        ("X, y=, **", True),
        ("y, X=, *, seed=", False),
        ("X, *, y=, seed=", False),
        ("X, y, *, seed=", False),
        ("X, y=", False),
        ("X, y=, *, seed=, needed", False),
    ],
)
def test_the_check_tells_a_break_from_an_addition(new, is_kept):
    assert RELEASES
    assert accepts(new, "X, y=, *, seed=") == is_kept
