"""What a benchmark runs, checked before anything starts."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from importlib.util import find_spec

from wgtcsp._benchmark._cases import CEC, CEC_FUNCTIONS, VARIANTS, cec_case
from wgtcsp._benchmark._contestants import CONTESTANTS
from wgtcsp._benchmark._functions import FUNCTIONS
from wgtcsp._validation import is_count

MAX_DIMS = 10_000


def installed_methods() -> tuple[str, ...]:
    """Every contestant, less CMA-ES if its package is missing."""
    return tuple(name for name in CONTESTANTS if name != "cma-es" or find_spec("cma"))


@dataclass(frozen=True, kw_only=True)
class Contest:
    """Every method meets every function, in every variant, ``repeats`` times with ``max_evals`` each.

    ``functions`` may hold ``"cec2017"`` for that whole suite.
    """

    methods: tuple[str, ...]
    functions: tuple[str, ...]
    variants: tuple[str, ...]
    dims: int
    max_evals: int
    repeats: int
    seed: int

    def __post_init__(self) -> None:
        _check_names("methods", self.methods, CONTESTANTS)
        own_functions = [CEC if name in CEC_FUNCTIONS else name for name in self.functions]
        _check_names("functions", own_functions, [*FUNCTIONS, CEC])
        _check_names("variants", self.variants, VARIANTS)
        for name, least in {"dims": 2, "max_evals": 1, "repeats": 1, "seed": 0}.items():
            value = getattr(self, name)
            if not is_count(value, least):
                raise ValueError(f"`{name}` must be at least {least}, and an integer; got {value!r}.")
            object.__setattr__(self, name, int(value))  # JSON cannot hold numpy's integers
        if self.dims > MAX_DIMS:
            raise ValueError(f"`dims` must be at most {MAX_DIMS:,}, not {self.dims:,}.")
        if not set(self.methods) <= set(installed_methods()):
            raise ImportError("cma-es needs the cma package: pip install cma")
        if CEC in own_functions:
            cec_case(1, self.dims)  # fails now if the package is missing or lacks this dimension

    def cases(self) -> list[tuple[str, str]]:
        """The (variant, function) pairs. CEC 2017 counts as a variant of its own."""
        own = [(variant, name) for variant in self.variants for name in self.functions if name in FUNCTIONS]
        cec = [(CEC, name) for name in CEC_FUNCTIONS if CEC in self.functions or name in self.functions]
        return list(dict.fromkeys(own + cec))


def _check_names(argument: str, names: Sequence[str], valid: Collection[str]) -> None:
    unknown = [name for name in names if name not in valid]
    if unknown or not names:
        problem = f"does not know {unknown[0]!r}" if unknown else "is empty"
        raise ValueError(f"`{argument}` {problem}; choose from {', '.join(valid)}.")
