from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.report.helpers import CHANNELS, POSITIONS, diagnostics
from wgtcsp.evaluation._figures._models import aligned_mean, group_patterns
from wgtcsp.evaluation._figures._scalp import shared_channels

AT_C3 = np.array([0.1, 1, 0.3, -0.2, 0, 0, 0.4, 0])
AT_C4 = np.array([0.1, -0.2, 0.3, 1, 0, 0, 0, 0.4])


def subject(patterns, classes, bands=None, picks=range(8), spell=str):
    picks = list(picks)
    return replace(
        diagnostics(["left", "right"]),
        ch_names=[spell(CHANNELS[index]) for index in picks],
        positions=POSITIONS[picks],
        patterns=np.array(patterns)[:, picks],
        pattern_classes=classes,
        bands=None if bands is None else np.array(bands, dtype=float),
    )


def test_signs_units_order_and_channels_may_differ_between_subjects():
    fits = [
        subject([AT_C3, AT_C4], ["left", "right"]),
        subject([-1e-6 * AT_C4, -40 * AT_C3, AT_C4], ["right", "left", "left"], picks=[6, 5, 3, 2, 1, 0]),
        subject([3 * AT_C3, -AT_C4], ["left", "right"], picks=[1, 2, 3, 6, 7], spell=str.upper),
    ]
    names, positions = shared_channels((fit.ch_names, fit.positions) for fit in fits)
    kept = [0, 1, 2, 3, 5, 6, 7]  # one subject alone has Pz
    assert names == [CHANNELS[index] for index in kept]
    assert_allclose(positions, POSITIONS[kept])
    left, right = group_patterns(fits, names)
    assert (left.label, left.n_subjects, right.label) == ("left", 3, "right")
    assert_allclose([left.values, right.values], [AT_C3[kept], AT_C4[kept]])
    assert left.similarity == pytest.approx(1)


def test_the_bands_of_a_bank_are_kept_apart_and_those_that_each_model_chose_are_not():
    def averages(*splits):
        fits = [subject([AT_C3, AT_C4], ["a", "a"], [(8, split), (split, 30)]) for split in splits]
        return group_patterns(fits, CHANNELS)

    low, high = averages(13, 13.001)
    assert (low.band, high.band) == ((8, 13), (13, 30))
    assert_allclose([low.values, high.values], [AT_C3, AT_C4])
    (leading,) = averages(11, 14, 20)
    assert (leading.band, leading.n_subjects) == (None, 3)
    assert_allclose(leading.values, AT_C3)


def test_signs_follow_the_whole_pattern_and_not_its_peak():
    dipoles = np.array([[1, -0.9, 0], [0.9, -1, 0], [-1, 0.9, 0], [-0.9, 1, 0]])
    assert_allclose(abs(aligned_mean(dipoles)[0]), [0.95, 0.95, 0])


def test_unrelated_patterns_are_pale_and_unalike():
    mean, similarity = aligned_mean(np.eye(4))
    assert_allclose(abs(mean), 0.25)
    assert similarity == 0


def test_no_average_without_classes_or_common_channels():
    assert group_patterns([subject([AT_C3], None)] * 2, CHANNELS) == []
    apart = [subject([AT_C3], ["a"], picks=picks) for picks in ([0, 1], [2, 3])]
    names, _ = shared_channels((fit.ch_names, fit.positions) for fit in apart)
    assert group_patterns(apart, names) == []
