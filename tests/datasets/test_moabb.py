"""With datasets that need no download."""

import pickle

import numpy as np
import pytest
from moabb.datasets.base import BaseDataset
from moabb.datasets.fake import FakeDataset
from moabb.datasets.utils import build_raw_from_epochs
from moabb.paradigms import MotorImagery

from tests.datasets.helpers import LABELS, NAMES, add_channel, labels_of, load_one, make_raw, pulses, signal
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._subjects import find_subjects

pytestmark = pytest.mark.filterwarnings("ignore")


class LocalImagery(BaseDataset):
    def __init__(self):
        super().__init__([1, 2], 1, {"left": 1, "right": 2}, "LocalImagery", [1, 3], "imagery")

    def _get_single_subject_data(self, subject):
        if subject == 2:
            raise ConnectionError("no network")
        return {"0train": {"0": add_channel(make_raw().set_annotations(None), "stim", "stim", pulses())}}

    def data_path(self, *args, **kwargs):
        return []


def test_the_window_is_the_datasets_interval():
    good, offline = find_subjects(LocalImagery(), ReadOptions())
    epochs = good.load()
    assert (labels_of(epochs), epochs.metadata["session"][0], good.synthetic) == (LABELS, "0train", False)
    np.testing.assert_array_equal(epochs.get_data()[1], signal()[:, 700:901])
    with pytest.raises(ValueError, match=r"subject 2 of LocalImagery.*no network"):
        offline.load()


def test_labels_and_shape_are_moabbs_own():
    dataset = FakeDataset(n_subjects=1, n_events=9, duration=50, seed=0)
    X, y, _ = MotorImagery().get_data(dataset)
    epochs = load_one(dataset)
    assert (epochs.get_data().shape, labels_of(epochs)) == (X.shape, list(y))


def test_a_name_finds_the_class_and_noise_is_called_synthetic():
    (subject,) = find_subjects("moabb:fakedataset", ReadOptions(subjects=[3], sessions=[1]))
    subject = pickle.loads(pickle.dumps(subject))
    assert subject.synthetic
    assert set(subject.load().metadata["session"]) == {"1"}


class Stitched(BaseDataset):
    """Stored trials joined into one signal, as MOABB joins Nguyen2017's."""

    def __init__(self, code, names=("a", "b")):
        super().__init__([1], 1, {name: n for n, name in enumerate(names, 1)}, code, [0, 0.9], "imagery")

    def _get_single_subject_data(self, subject):
        codes = np.repeat(list(self.event_id.values()), 12 // len(self.event_id))
        trials = signal(seconds=12).reshape(3, 12, 100).swapaxes(0, 1)
        return {"0": {"0": build_raw_from_epochs(trials, NAMES, 100, codes, "standard_1005")}}

    def data_path(self, *args, **kwargs):
        return []


def test_windows_of_one_trial_share_a_group_and_padding_is_no_baseline():
    plan = find_subjects(Stitched("Nguyen2017-V"))[0].plan()
    assert plan.load().metadata["group"].tolist() == np.repeat([0, 3, 6, 9], 3).tolist()
    assert (plan.order, plan.baseline) == ("by class", None)
    assert find_subjects(LocalImagery())[0].plan().order == "recorded"


@pytest.mark.parametrize("events", [None, "up,down"])
def test_spoken_and_imagined_conditions_are_not_pooled(events):
    dataset = Stitched("Nieto2022", ["pronounced/up", "pronounced/down", "inner/up", "inner/down"])
    with pytest.raises(ValueError, match="must not be pooled: inner, pronounced"):
        load_one(dataset, events=events)
    assert load_one(dataset, events=events, task="inner").metadata["onset"].min() > 12
    assert len(load_one(dataset, events="inner/up,inner/down")) == 6


def test_a_session_is_found_by_its_number():
    assert len(find_subjects(LocalImagery(), sessions=[0])[0].load()) == 4


def test_wrong_datasets_are_refused():
    with pytest.raises(ValueError, match="Did you mean PhysionetMI"):
        find_subjects("moabb:PhysionetM1", ReadOptions())
    with pytest.raises(ValueError, match="p300 dataset"):
        find_subjects(FakeDataset(paradigm="p300"), ReadOptions())
