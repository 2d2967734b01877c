"""Everything, apart from the data and the pipelines, that decides a score."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from numbers import Real
from typing import Any

from wgtcsp._validation import check_positive, is_count
from wgtcsp.optimize import METHODS
from wgtcsp.preprocessing import cleaning_steps
from wgtcsp.spatial import HANDS, OBJECTIVES

# Each protocol's default pass band and objective.
PROTOCOLS = {"standard": ((8.0, 30.0), "robust"), "paper": ((3.0, 30.0), "rayleigh")}
SPLITS = ("shuffled", "run", "chronological", "session", "subject")
ADAM_ALONE = "none"
_MAX_SEED = 2**31 - 1
_MAX_PERMUTATIONS = 100_000  # each is a whole cross-validation

Span = tuple[float, float]  # a band in Hz, or a window in seconds


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How subjects are prepared, split and fitted; ``evaluate`` describes each field."""

    protocol: str = "standard"
    split: str = "shuffled"
    folds: int = 5
    repeats: int = 1
    forward: bool = False
    adapt: bool = False
    band: Any = "auto"  # a Span, or None, once checked
    notch: float | None = None
    reference: Any = None  # a method's name or a tuple of channels, once checked
    eog: Any = False  # a bool or a tuple of channels, once checked
    reject: float | None = None
    filter_bank: tuple[Span, ...] = ()
    search_bands: tuple[Span, ...] = ()
    search_windows: tuple[Span, ...] = ()
    components: int = 6
    seed: int = 0
    initializer: str | None = "ohm-pso"
    objective: str | None = None
    donors: str | None = None
    max_donors: int = 12
    calibration: tuple[int, ...] = ()
    pairs: bool = False
    permutations: int = 0
    time_frequency: bool = False
    regions: bool = False
    shuffle_labels: bool = False

    def __post_init__(self) -> None:
        _check_choice("protocol", self.protocol, tuple(PROTOCOLS))
        for name, value in (
            self._counts() | self._frequencies() | self._cleaning() | self._choices()
        ).items():
            object.__setattr__(self, name, value)
        self._check_combinations()

    def _counts(self) -> dict[str, Any]:
        least = {"folds": 2, "repeats": 1, "components": 1, "seed": 0, "permutations": 0, "max_donors": 1}
        counts = {name: _count(name, getattr(self, name), least[name]) for name in least}
        for name, most in [("seed", _MAX_SEED), ("permutations", _MAX_PERMUTATIONS)]:
            if counts[name] > most:
                raise ValueError(f"`{name}` must be at most {most}, not {counts[name]}.")
        sizes = {_count("calibration", size, 0) for size in _listed(self.calibration)}
        return counts | {"calibration": tuple(sorted(sizes))}

    def _frequencies(self) -> dict[str, Any]:
        bank, searched = (_spans(name, getattr(self, name), hertz=True) for name in _LISTS_OF_BANDS)
        band: Span | None
        if isinstance(self.band, str) and self.band == "auto":
            band = envelope(bank + searched) or PROTOCOLS[self.protocol][0]
        else:
            band = None if self.band is None else check_span("band", self.band, hertz=True)
        for name, spans in zip(_LISTS_OF_BANDS, (bank, searched), strict=True):
            if band and envelope((band, *spans)) != band:
                raise ValueError(f"`{name}` reaches outside `band`; widen `band`, or leave it out.")
        return {
            "band": band,
            "notch": None if self.notch is None else check_positive("`notch`", self.notch),
            "filter_bank": bank,
            "search_bands": searched,
            "search_windows": _spans("search_windows", self.search_windows, hertz=False),
        }

    def _cleaning(self) -> dict[str, Any]:
        steps = dict(cleaning_steps(self.reference, self.eog, self.reject))
        parsed = {"reference": None, "eog": False} | {
            name: getattr(steps[name], name) for name in ("reference", "eog") if name in steps
        }
        parsed = {name: tuple(value) if isinstance(value, list) else value for name, value in parsed.items()}
        return parsed | {"reject": float(steps["reject"].microvolts) if "reject" in steps else None}

    def _choices(self) -> dict[str, Any]:
        objective, initializer = self.objective or PROTOCOLS[self.protocol][1], self.initializer or ADAM_ALONE
        _check_choice("split", self.split, SPLITS)
        _check_choice("objective", objective, tuple(OBJECTIVES))
        _check_choice("initializer", initializer, (*METHODS, ADAM_ALONE))
        if not (self.donors is None or (isinstance(self.donors, str) and self.donors == HANDS)):
            raise ValueError(
                f'`donors` takes "{HANDS}", the built-in knowledge of the left against the right hand; not '
                f"{self.donors!r}. To learn from other people, add them to the data and run wcsp-transfer."
            )
        switches = {name: bool(getattr(self, name)) for name in _SWITCHES}
        switches["forward"] |= switches["adapt"] and self.split in ("run", "session")
        return switches | {"objective": objective, "initializer": initializer}

    def _check_combinations(self) -> None:
        if self.split == "subject":
            for name in ("calibration", "search_bands", "search_windows", "pairs"):
                if getattr(self, name):
                    raise ValueError(f'`{name}` needs labelled trials, and `split="subject"` uses none.')
        for name in ("adapt", "forward"):
            if getattr(self, name) and self.split in ("shuffled", "subject"):
                raise ValueError(
                    f'`{name}=True` follows the trials through time, so it needs `split="session"`, '
                    '`split="run"` or `split="chronological"`.'
                )
        if self.filter_bank and self.search_bands:
            raise ValueError("`filter_bank` uses all its bands and `search_bands` chooses one; drop either.")
        if self.band is None and self.protocol == "paper":
            raise ValueError('`protocol="paper"` decimates to suit `band`, so it needs one.')

    def for_repeat(self, repeat: int) -> "Settings":
        """The settings for one repeat's models, whose searches get a seed of their own."""
        return replace(self, seed=(self.seed + repeat) % (_MAX_SEED + 1))

    def estimator_options(self) -> dict[str, Any]:
        """Keyword arguments for ``WeightedCSP`` and ``WeightedCSPClassifier``."""
        return {
            "n_components": self.components,
            "objective": self.objective,
            "initializer": None if self.initializer == ADAM_ALONE else self.initializer,
            "random_state": self.seed,
        }

    def as_dict(self) -> dict[str, Any]:
        """The settings as JSON values."""
        return {name: _as_lists(value) for name, value in asdict(self).items()}


_LISTS_OF_BANDS = ("filter_bank", "search_bands")
_SWITCHES = ("forward", "adapt", "pairs", "time_frequency", "regions", "shuffle_labels")


def check_span(name: str, value: Any, *, hertz: bool) -> Span:
    """Return a band or a window as two floats, or say what it must be."""
    try:
        first, last = (math.nan, math.nan) if isinstance(value, str) else map(float, value)
    except (TypeError, ValueError):
        first = last = math.nan
    if not (0 if hertz else -math.inf) < first < last < math.inf:
        wanted = "a low edge above 0 Hz and a higher one" if hertz else "a start and a later end in seconds"
        raise ValueError(f"`{name}` takes {wanted}, not {value!r}.")
    return first, last


def envelope(spans: tuple[Span, ...]) -> Span | None:
    """The narrowest span that holds them all."""
    return (min(span[0] for span in spans), max(span[1] for span in spans)) if spans else None


def _spans(name: str, value: Any, *, hertz: bool) -> tuple[Span, ...]:
    items = _listed(value)
    if items and all(isinstance(item, Real) for item in items):  # one span, not a list of them
        items = [value]
    return tuple(dict.fromkeys(check_span(name, item, hertz=hertz) for item in items))


def _listed(value: Any) -> list[Any]:
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(value)
    return [] if value is None else [value]


def _count(name: str, value: Any, least: int) -> int:
    if not is_count(value, least):
        raise ValueError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def _check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"Unknown `{name}` {value!r}; choose from {', '.join(choices)}.")


def _as_lists(value: Any) -> Any:
    return [_as_lists(item) for item in value] if isinstance(value, tuple) else value
