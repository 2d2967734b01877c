import pytest
from moabb.datasets.fake import FakeDataset

#: What MOABB's own calls to MNE, h5py and matplotlib raise.
MOABB_WARNINGS = pytest.mark.filterwarnings(
    "ignore:Montage name 'standard_1005' is deprecated:FutureWarning",
    "ignore:Creating a dataset without passing data or dtype",
    "ignore:The set_(under|over) function will be deprecated:PendingDeprecationWarning",
)


class FakeImagery(FakeDataset):
    """MOABB's synthetic noise, in which each class doubles one channel's amplitude."""

    def __init__(self, n_subjects=2, seed=0):
        super().__init__(
            event_list=("left_hand", "right_hand"),
            n_subjects=n_subjects,
            n_sessions=2,
            n_runs=1,
            channels=("C3", "C4", "Cz", "Fz", "Pz", "CP3", "CP4", "Oz"),
            duration=100,
            n_events=24,
            seed=seed,
        )

    def _generate_raw(self, n_events, duration):
        raw = super()._generate_raw(n_events, duration)
        for onset, _, code in self._generate_events(n_events, duration):
            trial = code - 1, slice(onset, onset + 3 * self.sfreq)
            raw[trial] = 2 * raw[trial][0]
        return raw
