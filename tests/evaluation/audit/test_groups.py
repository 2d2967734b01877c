import numpy as np
import pytest

from wgtcsp.evaluation._audit import trial_groups
from wgtcsp.preprocessing import ChebyshevBandpass

SFREQ = 128.0
TIMES = np.arange(256) / SFREQ


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def filtered(signals):
    return ChebyshevBandpass(8, 30).filter(signals, SFREQ)


def windows(stretches, length, step, count):
    cut = np.stack([stretches[..., k * step : k * step + length] for k in range(count)], axis=1)
    return cut.reshape(-1, *cut.shape[2:])


@pytest.mark.parametrize("n_channels", [1, 8])
@pytest.mark.parametrize(
    "copy",
    [np.copy, lambda x: 1e6 * x + 3, lambda x: x.round(1), lambda x: x / x.std(axis=2, keepdims=True)],
    ids=["exact", "rescaled", "rounded", "standardised"],
)
def test_copies_are_grouped_before_and_after_filtering(n_channels, copy):
    once = noise(20, n_channels, 256)
    twice = np.concatenate([once, copy(once)])
    for signals in (twice, filtered(twice)):
        assert trial_groups(signals, SFREQ).tolist() == 2 * list(range(20))


def test_copies_are_told_from_a_strong_response_that_all_trials_share():
    once = noise(20, 2, 256) + 20 * noise(2, 256, seed=1)
    assert trial_groups(np.concatenate([once, once.round(1)]), SFREQ).tolist() == 2 * list(range(20))


@pytest.mark.parametrize(("length", "step"), [(256, 128), (256, 179), (256, 8), (128, 64)])
def test_shuffled_sliding_windows_are_grouped_without_onsets(length, step):
    signals = windows(noise(10, 3, length + 2 * step), length, step, 3)
    order = np.random.default_rng(0).permutation(30)
    groups = trial_groups(filtered(signals[order]), SFREQ, unfiltered=signals[order])
    assert np.array_equal(groups[:, None] == groups, order[:, None] // 3 == order // 3)


def test_windows_that_were_filtered_one_by_one_are_grouped():
    signals = filtered(windows(noise(10, 4, 512), 256, 128, 3))
    assert np.array_equal(trial_groups(signals, SFREQ), np.arange(30) // 3)


def test_declared_groups_are_kept():
    given = np.array(["b", "", "b", None, None], object)
    assert trial_groups(noise(5, 2, 64), SFREQ, given=given).tolist() == [0, 1, 0, 2, 3]


SHIFTS = np.random.default_rng(1).uniform(0.3, 1.5, (40, 1, 1))
SHARED = {
    "response": 1000 * np.exp(-(((TIMES - 0.5) / 0.03) ** 2)),
    "jittered response": 100 * np.exp(-(((TIMES - SHIFTS) / 0.02) ** 2)),
    "template per class": 20 * noise(4, 1, 256, seed=2)[np.arange(40) % 4],
    "rhythm": 1000 * np.sin(2 * np.pi * 10 * (TIMES - SHIFTS)),
    "line noise": 100 * np.sin(2 * np.pi * 50 * TIMES),
}


@pytest.mark.parametrize("n_channels", [1, 4])
@pytest.mark.parametrize("shared", SHARED)
def test_independent_trials_are_not_grouped(n_channels, shared):
    signals = noise(40, n_channels, 256) + SHARED[shared]
    assert np.array_equal(trial_groups(filtered(signals), SFREQ, unfiltered=signals), np.arange(40))


@pytest.mark.parametrize("n_times", [2, 17, 256])
def test_flat_trials_are_not_copies(n_times):
    signals = noise(12, 2, n_times)
    signals[:4], signals[4:8] = 0, 3
    assert np.array_equal(trial_groups(signals, SFREQ), np.arange(12))
    assert np.array_equal(trial_groups(0 * signals, SFREQ), np.arange(12))
