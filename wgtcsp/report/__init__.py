"""The HTML report of an evaluation, and the figures of the other commands."""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from wgtcsp.report._figures import write_convergence, write_figure, write_figure4, write_replay
    from wgtcsp.report._write import write_report

__all__ = ["write_convergence", "write_figure", "write_figure4", "write_replay", "write_report"]
_MODULES = {
    "write_convergence": "_figures",
    "write_figure": "_figures",
    "write_figure4": "_figures",
    "write_replay": "_figures",
    "write_report": "_write",
}


def __getattr__(name: str) -> _typing.Any:
    if name in _MODULES:  # on first use, as matplotlib is slow to import
        return getattr(_importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
