"""docs/api.md is current, and the docstrings that it is built from are whole."""

import inspect

from scripts import build_api


def documented_objects():
    for name, item in build_api.public_objects():
        if callable(item):
            yield name, item
        if inspect.isclass(item):
            yield from ((f"{name}.{each}", member) for each, member in build_api.members(item).items())


def test_the_page_is_current():
    is_current = build_api.PAGE.read_text("utf-8") == build_api.build()
    assert is_current, "Run: python scripts/build_api.py"


def test_every_public_name_has_a_docstring():
    assert [name for name, item in documented_objects() if not inspect.getdoc(item)] == []


def test_every_public_parameter_is_documented():
    missing = {name: build_api.undocumented(item) for name, item in documented_objects() if callable(item)}
    assert "wgtcsp.WeightedCSP.fit" in missing
    assert {name: each for name, each in missing.items() if each} == {}


def scale(X, factor=2.0, *, copy=True, **options):
    """Multiply ``X``.

    Parameters
    ----------
    X : ndarray of shape (n,)
        The values,
        in volts.
    factor, **options
    """


def test_a_function_is_shown_with_its_defaults_and_shapes_and_a_gap_is_found():
    assert list(build_api.describe("units.scale", scale)) == [
        "## units.scale",
        "```text\nscale(X, factor=2.0, *, copy=True, **options)\n```",
        "Multiply `X`.",
        "Parameters:\n\n- `X` (ndarray of shape (n,)): The values, in volts.\n- `factor, **options`",
    ]
    assert build_api.undocumented(scale) == ["copy"]
