"""Other subjects' or earlier days' labelled trials."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import fft

from wgtcsp._state import Floats, Integers, Labels, ListOf, Maybe, Number, Record, Setting, Size, State, Text
from wgtcsp._types import Array
from wgtcsp.preprocessing import CopyIndex, Signals, Trials, find_fingerprints, fingerprints
from wgtcsp.spatial._matrices import channel_power, chunks
from wgtcsp.spatial._spectrum import MIN_TIMES, band_edges, find_pass_band, parse_bands
from wgtcsp.spatial._trial_set import covariances_of, holds_covariances, read_labels, read_trials

_FEW_TRIALS = 4
_HEADROOM = 1.5  # the Nyquist frequency of the kept signals, over the upper edge of their pass band


@dataclass(frozen=True, eq=False)
class Donor:
    """One person's read-only trials, with their labels."""

    name: str
    classes: Array
    labels: Array
    ch_names: list[str] | None
    covariances: Array
    bands: Any  # None, "auto", or a tuple of (low, high) in Hz
    #: In place of signals, files of version 1 hold the covariances in ``bands``; for "auto", in the mu band.
    sub_bands: Array
    signals: Array | None = None  # in units of the typical amplitude, at no higher a rate than they need
    sfreq: float | None = None  # of ``signals``
    n_times: int | None = None  # a trial's length before it was down-sampled
    fingerprints: Array | None = None  # by which a model knows these trials without holding them
    #: What the latest fit learned from this donor, so that the next need not learn it again.
    cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)
    #: Likewise, what the search for copies computed of it.
    memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        for array in (self.classes, self.labels, self.covariances, self.sub_bands, self.signals):
            if array is not None:
                array.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Donor, tuple(value for name, value in vars(self).items() if name not in {"cache", "memo"})


_STORED_DONOR = Record(
    Donor,
    name=Text(),
    classes=Labels("classes"),
    labels=Integers("trials", index_of="classes"),
    ch_names=Maybe(ListOf(Text(), "channels")),
    covariances=Floats("trials", "channels", "channels"),
    bands=Setting(),
    sub_bands=Floats(None, "trials", "channels", "channels"),
    signals=Maybe(Floats("trials", "channels", None)),
    sfreq=Maybe(Number(positive=True)),
    n_times=Maybe(Size()),
    fingerprints=Maybe(Integers("trials", None)),
)


class Donors:
    """Labelled trials of other subjects or earlier days, kept at no higher a rate than they need.

    Make one with :meth:`from_subjects`. It is immutable, so cloning an estimator shares it. At ``fit``, each
    donor is matched to the subject by class label and, where both have names, by channel name. A donor that
    holds trials being fitted is left out, so one ``Donors`` can serve every subject of a study. A model
    refuses to predict a trial that one of the donors it used holds.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> subjects = [(rng.normal(size=(10, 4, 100)), ["left", "right"] * 5) for _ in range(3)]
    >>> Donors.from_subjects(subjects, names=["a", "b", "c"]).without("b").names
    ('a', 'c')
    """

    _members: tuple[Donor, ...]
    disjoint: bool = False

    _stored: ClassVar[State] = {"_members": ListOf(_STORED_DONOR)}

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
        return self._of((member for member in self._members if member.name not in names), self.disjoint)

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

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_index"}

    def _holding(self, trials: Trials, precomputed: bool) -> Array:
        """Whether each donor (column) holds each trial (row), however it was filtered and cut."""
        if self.disjoint:
            return np.zeros((len(trials.data), len(self)), bool)
        return self._index.find(
            Signals(trials.data, trials.sfreq, trials.ch_names, is_covariance=precomputed)
        )

    @cached_property
    def _index(self) -> CopyIndex:
        return CopyIndex(
            [
                Signals(donor.covariances, None, donor.ch_names, is_covariance=True, memo=donor.memo)
                if donor.signals is None
                else Signals(donor.signals, donor.sfreq, donor.ch_names, donor.n_times, memo=donor.memo)
                for donor in self._members
            ]
        )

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
    def _of(cls, members: Iterable[Donor], disjoint: bool = False) -> Self:
        donors = object.__new__(cls)
        vars(donors).update(_members=tuple(members), disjoint=disjoint)
        return donors


class UsedDonor(NamedTuple):
    """What a fitted model keeps of a donor that it learned from. No EEG can be recovered from it."""

    name: str
    fingerprints: Array | None


def find_donor_trials(donors: Donors, trials: Trials, precomputed: bool = False) -> Array:
    """Return whether each donor holds each trial, as booleans of shape (n_trials, n_donors)."""
    return donors._holding(trials, precomputed)


def assume_disjoint(donors: Donors) -> Donors:
    """Return the same donors, marked as holding none of the subject trials."""
    return Donors._of(donors._members, disjoint=True)


def check_donors(donors: Any, alternative: str = "") -> Donors:
    """Return ``donors``, or raise ``ValueError`` if it is no :class:`Donors`."""
    if not isinstance(donors, Donors):
        given = repr(donors) if isinstance(donors, str) else type(donors).__name__
        raise ValueError(
            f"donors must be made with Donors.from_subjects([(X1, y1), ...]){alternative}; got {given}."
        )
    return donors


def refuse_donors_trials(trials: Trials, precomputed: bool, used: Sequence[UsedDonor], donors: Any) -> None:
    """Raise ``ValueError`` if a donor that a model ``used`` holds any of the trials.

    While the model has its ``donors``, their signals are compared, which finds a trial however it was
    filtered. Without them, and for the few trials of a live decision, only fingerprints are.
    """
    prints = {name: own for name, own in used if own is not None and not precomputed}
    held = {}
    if isinstance(donors, Donors) and (len(trials.data) > _FEW_TRIALS or len(prints) < len(used)):
        names = {donor.name for donor in used}
        counts = zip(donors.names, donors._holding(trials, precomputed).sum(axis=0), strict=True)
        held = {name: count for name, count in counts if name in names}
    elif prints and find_fingerprints(np.concatenate(list(prints.values())), trials.data).any():
        held = {name: find_fingerprints(own, trials.data).sum() for name, own in prints.items()}
    for name, count in held.items():
        if count:
            raise ValueError(
                f"Donor {name} holds {count} of these trials with their labels, and the model learned from "
                "that donor, so its score on them would be false. Fit it again with "
                f"donors.without({name!r})."
            )


def make_donor(name: str, trials: Trials, y: Any, input_type: str, bands: Any) -> Donor:
    """Reduce trials to what is kept of them."""
    precomputed = holds_covariances(trials.data, input_type)
    classes, labels = read_labels(y, len(trials.data))
    covariances = np.array(covariances_of(trials, precomputed))
    if not channel_power(covariances).any():
        raise ValueError("X is zero on every channel of every trial; leave this donor out.")
    n_times, in_hertz = trials.data.shape[2], bands not in (None, "auto")
    kept = (name, classes, labels, trials.ch_names, covariances)
    no_sub_bands = np.empty((0, *covariances.shape))
    if bands is None or (not in_hertz and (precomputed or n_times < MIN_TIMES)):
        return Donor(*kept, None, no_sub_bands)
    if in_hertz:
        highest = band_edges(bands, trials.sfreq, 0 if precomputed else n_times).max()
    else:
        highest = find_pass_band(trials.data, channel_power(covariances).sum(axis=1)).high
    size = min(n_times, max(int(2 * _HEADROOM * highest * n_times), 2 * MIN_TIMES))
    signals = _resampled(trials.data, size, typical_amplitude(channel_power(covariances)))
    return Donor(
        *kept,
        bands,
        no_sub_bands,
        signals,
        trials.sfreq and trials.sfreq * size / n_times,
        n_times,
        fingerprints(trials.data),
    )


def typical_amplitude(power: Array) -> float:
    """Of the median channel that is not flat."""
    return float(np.sqrt(np.median(power[power > 0]))) if power.any() else 1.0


def _resampled(data: Array, size: int, unit: float) -> Array:
    signals = np.empty((*data.shape[:2], size), np.float32)
    for part in chunks(data):
        block = np.asarray(data[part], dtype=float)
        spectra = fft.rfft((block - block.mean(axis=2, keepdims=True)) / unit, norm="forward")
        signals[part] = fft.irfft(spectra, size, norm="forward").clip(-1e15, 1e15)
    return signals
