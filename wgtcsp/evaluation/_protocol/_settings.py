"""Everything, apart from the data and the pipelines, that decides a score."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

from wgtcsp.optimize import METHODS
from wgtcsp.spatial._weights._named import OBJECTIVES

# Each protocol's default pass band and objective.
PROTOCOLS = {"standard": ((8.0, 30.0), "robust"), "paper": ((3.0, 30.0), "rayleigh")}
SPLITS = ("shuffled", "run", "chronological", "session", "subject")
ADAM_ALONE = "none"
_MAX_SEED = 2**31 - 1


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How subjects are prepared, split and fitted. An empty ``band`` or ``objective`` is the protocol's."""

    protocol: str = "standard"
    split: str = "shuffled"
    folds: int = 5
    repeats: int = 1
    band: tuple[float, ...] = ()
    components: int = 6
    seed: int = 0
    initializer: str = "ohm-pso"
    objective: str = ""
    calibration: tuple[int, ...] = ()
    shuffle_labels: bool = False

    def __post_init__(self) -> None:
        _check_choice("protocol", self.protocol, tuple(PROTOCOLS))
        band, objective = PROTOCOLS[self.protocol]
        object.__setattr__(self, "band", tuple(float(edge) for edge in self.band or band))
        object.__setattr__(self, "objective", self.objective or objective)
        object.__setattr__(self, "calibration", tuple(sorted(set(self.calibration))))
        _check_choice("split", self.split, SPLITS)
        _check_choice("objective", self.objective, tuple(OBJECTIVES))
        _check_choice("initializer", self.initializer, (*METHODS, ADAM_ALONE))
        self._check_numbers()

    def _check_numbers(self) -> None:
        counts = [("folds", self.folds, 2), ("repeats", self.repeats, 1), ("components", self.components, 1)]
        for name, value, least in counts + [("calibration", size, 2) for size in self.calibration]:
            if value < least:
                raise ValueError(f"--{name} must be at least {least}, not {value}.")
        if not 0 <= self.seed <= _MAX_SEED:
            raise ValueError(f"--seed must be between 0 and {_MAX_SEED}, not {self.seed}.")
        if len(self.band) != 2 or not 0 < self.band[0] < self.band[1] < math.inf:
            raise ValueError(f"--band must be LOW,HIGH in Hz with 0 < LOW < HIGH, not {self.band}.")
        if self.calibration and self.split == "subject":
            raise ValueError("--calibration counts labelled trials, and --split subject uses none; drop one.")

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
        return asdict(self) | {"band": list(self.band), "calibration": list(self.calibration)}


def _check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"Unknown --{name} {value!r}; choose from {', '.join(choices)}.")
