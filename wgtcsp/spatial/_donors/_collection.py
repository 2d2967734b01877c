"""Other subjects' or earlier days' labelled trials."""

import hashlib
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

from wgtcsp._state import ListOf, State
from wgtcsp.spatial._donors._donor import STORED_DONOR, Donor, make_donor
from wgtcsp.spatial._input._trials import read_trials
from wgtcsp.spatial._matrices._bands import parse_bands


class Donors:
    """Labelled trials of other subjects or earlier days, kept at no higher a rate than they need.

    Make one with :meth:`from_subjects`. It is immutable, so cloning an estimator shares it. At ``fit``, each
    donor is matched to the subject by class label and, where both have names, by channel name. A donor that
    holds trials being fitted is left out, so one ``Donors`` can serve every subject of a study.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> subjects = [(rng.normal(size=(10, 4, 100)), ["left", "right"] * 5) for _ in range(3)]
    >>> Donors.from_subjects(subjects, names=["a", "b", "c"]).without("b").names
    ('a', 'c')
    """

    _members: tuple[Donor, ...]

    _stored: ClassVar[State] = {"_members": ListOf(STORED_DONOR)}

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("Make Donors with Donors.from_subjects([(X1, y1), (X2, y2)]).")

    @classmethod
    def from_subjects(
        cls,
        subjects: Iterable[tuple[Any, Any]],
        *,
        names: Sequence[str] | None = None,
        ch_names: Sequence[str] | None = None,
        input_type: str = "auto",
        bands: Any = "auto",
        sfreq: float | None = None,
    ) -> Self:
        """Collect donors, one at a time, so ``subjects`` may be a generator.

        Parameters
        ----------
        subjects : iterable of (X, y)
            Each ``X`` is ``mne.Epochs`` or an array ``(n_trials, n_channels, n_times)``, band-passed like the
            subject's trials. Units, rates and trial lengths may differ between donors.
        names : sequence of str, optional
            One per donor; by default "0", "1" and so on.
        ch_names, sfreq, input_type, bands
            As for :class:`WeightedCSP`. For an estimator with ``bands`` in Hz, the donors need their rate.
            ``bands=None`` keeps only covariances, which teach less: they have no bands or stretches.
        """
        bands = parse_bands(bands)
        members = []
        for index, subject in enumerate(subjects):
            name = str(names[index] if names is not None and index < len(names) else index)
            if not isinstance(subject, tuple | list) or len(subject) != 2:
                raise ValueError(f"Donor {name} is not an (X, y) pair; pass [(X1, y1), (X2, y2)].")
            try:
                trials = read_trials(subject[0], ch_names, sfreq)
                members.append(make_donor(name, trials, subject[1], input_type, bands))
            except ValueError as error:
                raise ValueError(f"Donor {name}: {error}") from error
        if not members:
            raise ValueError("subjects is empty; pass at least one (X, y) pair, or use donors=None.")
        if names is not None and len(names) != len(members):
            raise ValueError(f"names has {len(names)} entries but there are {len(members)} subjects.")
        return cls._of(members)

    @classmethod
    def concatenate(cls, collections: Iterable["Donors"]) -> Self:
        """All the donors of several collections, in order. Nothing is copied.

        Parameters
        ----------
        collections : iterable of Donors
            What to join.
        """
        return cls._of(member for donors in collections for member in donors._members)

    def without(self, *names: str) -> Self:
        """The same donors less the named ones.

        Parameters
        ----------
        *names : str
            From ``names``.
        """
        if unknown := set(names) - set(self.names):
            raise ValueError(f"No donor is named {unknown.pop()!r}; the names are {', '.join(self.names)}.")
        return self._of(member for member in self._members if member.name not in names)

    @property
    def names(self) -> tuple[str, ...]:
        """The donors' names, in the order of ``donor_weights_``."""
        return tuple(member.name for member in self._members)

    def __len__(self) -> int:
        return len(self._members)

    def __repr__(self) -> str:
        # MOABB caches scores under a pipeline's repr, so other donors must give another repr.
        n_trials = sum(len(member.labels) for member in self._members)
        return f"<Donors: {len(self)} subjects, {n_trials} trials, {self._digest}>"

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("Donors is immutable; use without() or concatenate() to make another.")

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @cached_property
    def _digest(self) -> str:
        digest = hashlib.sha256()
        for member in self._members:
            digest.update(
                repr((member.classes[member.labels].tolist(), member.ch_names, member.bands)).encode()
            )
            digest.update(member.covariances[:, 0].tobytes())
        return digest.hexdigest()[:12]

    @classmethod
    def _of(cls, members: Iterable[Donor]) -> Self:
        donors = object.__new__(cls)
        vars(donors)["_members"] = tuple(members)
        return donors


def check_donors(donors: Any) -> None:
    """Raise ``ValueError`` unless ``donors`` is a :class:`Donors`."""
    if not isinstance(donors, Donors):
        raise ValueError(
            f"donors must be made with Donors.from_subjects([(X1, y1), ...]); got {type(donors).__name__}."
        )
