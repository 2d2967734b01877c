"""PhysioNet's motor imagery as a MOABB dataset that downloads nothing."""

from pathlib import Path
from typing import Any

import mne
from moabb.datasets.base import BaseDataset


class LocalPhysionet(BaseDataset):
    """The imagined left and right fist runs (4, 8 and 12), read from a folder such as ``data/eegmmidb``."""

    def __init__(self, folder: Path, subjects: list[int]) -> None:
        super().__init__(
            subjects=subjects,
            sessions_per_subject=1,
            events={"left_hand": 1, "right_hand": 2},
            code="LocalPhysionet",
            interval=[0.5, 3.5],
            paradigm="imagery",
        )
        self.folder = folder

    def data_path(self, subject: int, *args: Any, **kwargs: Any) -> list[Path]:
        return [self.folder / f"S{subject:03d}" / f"S{subject:03d}R{run:02d}.edf" for run in (4, 8, 12)]

    def _get_single_subject_data(self, subject: int) -> dict[str, dict[str, mne.io.BaseRaw]]:
        runs = {}
        for index, path in enumerate(self.data_path(subject)):
            raw = mne.io.read_raw_edf(path, preload=True, verbose="error")
            raw.annotations.rename({"T1": "left_hand", "T2": "right_hand"})
            runs[str(index)] = raw
        return {"0": runs}
