import pickle
from itertools import product

import numpy as np
import pytest
from scipy.signal import resample_poly

from wgtcsp.preprocessing import (
    ChebyshevBandpass,
    CopyIndex,
    Trials,
    condensed,
    find_fingerprints,
    fingerprints,
    group_copies,
    group_covariances,
)

SFREQ = 128.0
TIMES = np.arange(256) / SFREQ


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def filtered(signals):
    return ChebyshevBandpass(8, 30).filter(signals, SFREQ)


def windows(recordings, length, step, count):
    cut = np.stack([recordings[..., k * step : k * step + length] for k in range(count)], axis=1)
    return cut.reshape(-1, *cut.shape[2:])


@pytest.mark.parametrize(
    ("n_channels", "copy"),
    [
        (1, lambda x: 3 - 1e6 * x),
        (8, lambda x: x.round(1)[:, ::-1, ::-1]),
        (1, lambda x: x + 0.3 * noise(*x.shape, seed=9)),
    ],
    ids=["flipped and rescaled", "rounded, reversed and reordered", "noisy"],
)
def test_copies_are_grouped_before_and_after_filtering(n_channels, copy):
    once = noise(8, n_channels, 384)
    twice = np.concatenate([once, copy(once)])
    for signals in (twice, filtered(twice)):
        assert group_copies(signals).tolist() == 2 * list(range(8))


def test_copies_are_told_from_a_strong_response_that_all_trials_share():
    once = noise(20, 2, 256) + 20 * noise(2, 256, seed=1)
    assert group_copies(np.concatenate([once, once.round(1)])).tolist() == 2 * list(range(20))


@pytest.mark.parametrize(("length", "step"), [(256, 128), (256, 179), (256, 8), (128, 64)])
def test_shuffled_sliding_windows_are_grouped_without_onsets(length, step):
    signals = windows(noise(10, 3, length + 2 * step), length, step, 3)
    order = np.random.default_rng(0).permutation(30)
    groups = group_copies(filtered(signals[order]), signals[order])
    assert np.array_equal(groups[:, None] == groups, order[:, None] // 3 == order // 3)


def test_windows_that_were_filtered_one_by_one_are_grouped():
    signals = filtered(windows(noise(10, 4, 512), 256, 128, 3))
    assert np.array_equal(group_copies(signals), np.arange(30) // 3)


def test_declared_groups_are_kept():
    given = np.array(["b", "a", "b", None, None], object)
    assert group_copies(noise(5, 2, 64), given=given).tolist() == [0, 1, 0, 2, 3]


SHIFTS = np.random.default_rng(1).uniform(0.3, 1.5, (40, 1, 1))
SHARED = {
    "response": 1000 * np.exp(-(((TIMES - 0.5) / 0.03) ** 2)),
    "jittered response": 100 * np.exp(-(((TIMES - SHIFTS) / 0.02) ** 2)),
    "template per class": 20 * noise(4, 1, 256, seed=2)[np.arange(40) % 4],
    "rhythm": 1000 * np.sin(2 * np.pi * 10 * (TIMES - SHIFTS)),
    "line noise": 100 * np.sin(2 * np.pi * 50 * TIMES),
}


@pytest.mark.parametrize(
    ("shared", "n_channels"), [*zip(SHARED, [4, 1, 4, 1, 4], strict=True), ("response", 1)]
)
def test_independent_trials_are_not_grouped(n_channels, shared):
    signals = noise(40, n_channels, 256) + SHARED[shared]
    assert np.array_equal(group_copies(filtered(signals), signals), np.arange(40))


@pytest.mark.parametrize("n_times", [2, 17, 256])
def test_flat_trials_are_not_copies(n_times):
    signals = noise(12, 2, n_times)
    signals[:4], signals[4:8] = 0, 3
    assert np.array_equal(group_copies(signals), np.arange(12))
    assert np.array_equal(group_copies(0 * signals), np.arange(12))


def test_several_spatially_filtered_copies_of_mixed_sources_join_their_original():
    once = noise(16, 16, seed=1) @ noise(8, 16, 256) + 5 * noise(8, 1, 256, seed=2)
    laplacian = once - (np.roll(once, 1, axis=1) + np.roll(once, -1, axis=1)) / 2
    copies = [once, once - once.mean(axis=1, keepdims=True), once - once[:, :1], laplacian]
    assert group_copies(filtered(np.concatenate(copies))).tolist() == 4 * list(range(8))


NAMES = [f"E{number}" for number in range(8)]
SETS = noise(3, 12, 8, 512)
ASKED = np.concatenate([SETS[1, 3:6], noise(2, 8, 512, seed=1), SETS[2, :1]])
HOLDERS = np.array([1, 1, 1, -1, -1, 2])[:, None] == np.arange(3)
QUERIES = {
    "band and window": Trials(filtered(ASKED)[..., 100:480]),
    "unknown rate": Trials(resample_poly(ASKED, 4, 5, axis=2)),
    "unknown rate and window": Trials(resample_poly(filtered(ASKED), 2, 1, axis=2)[..., 100:900]),
    "other window at a usual rate": Trials(resample_poly(filtered(ASKED), 25, 32, axis=2)[..., 50:]),
    "rate and window": Trials(resample_poly(ASKED, 5, 4, axis=2)[..., 200:], sfreq=160),
    "named subset": Trials(ASKED[:, [6, 1]], ["e6", "E1."], SFREQ),
    "unnamed subset": Trials(ASKED[:, 2:6]),
}


@pytest.mark.parametrize("query", QUERIES)
def test_the_index_says_which_set_holds_which_trial(query):
    index = CopyIndex(condensed(Trials(filtered(each), NAMES, SFREQ)) for each in SETS)
    query = QUERIES[query]
    assert np.array_equal(index.find(query), HOLDERS)
    assert np.array_equal(index.find(query.replace(data=query.data[:1])), HOLDERS[:1])


@pytest.mark.parametrize("n_channels", [2, 8])
def test_covariances_are_found_whatever_their_unit(n_channels):
    sets, asked = SETS[:, :, :n_channels], ASKED[:, :n_channels]
    covariances = [Trials(np.array([*map(np.cov, each)], "f4"), is_covariance=True) for each in sets]
    assert np.array_equal(CopyIndex(covariances).find(Trials(1e-6 * asked)), HOLDERS)
    twice = np.concatenate([covariances[0].data, 1e-9 * covariances[0].data[:2], 0 * covariances[0].data[:2]])
    assert group_covariances(twice).tolist() == [*range(12), 0, 1, 12, 13]


def test_sets_that_share_trials_are_counted():
    sets = [
        *(Trials(each, sfreq=SFREQ) for each in SETS),
        Trials(-ASKED[..., 64:], sfreq=SFREQ),
        Trials(SETS[0, :2], sfreq=SFREQ),
    ]
    expected = np.zeros((5, 5), int)
    expected[3, 1], expected[3, 2], expected[4, 0] = 3, 1, 2
    assert np.array_equal(CopyIndex(sets).shared(), expected + expected.T)


def test_counting_leaves_no_envelopes_in_the_sets():
    sets = [Trials(each, NAMES, SFREQ) for each in SETS]
    CopyIndex(sets).shared()
    assert max(len(pickle.dumps(list(each.cache.values()))) for each in sets) < 100


def test_a_response_that_another_set_shares_is_no_copy():
    theirs, ours = noise(2, 40, 4, 256) + 3 * noise(4, 4, 256, seed=2)[np.arange(40) % 4]
    assert not CopyIndex([Trials(theirs)]).find(Trials(ours)).any()


def test_work_that_is_remembered_serves_only_the_same_question():
    sets = [Trials(each, NAMES, SFREQ) for each in SETS]
    for kept, query in product([slice(3), slice(1, 3)], ["named subset", "rate and window"]):
        index, asked = CopyIndex(sets[kept]), QUERIES[query]
        assert np.array_equal(index.find(asked), HOLDERS[:, kept])
        assert np.array_equal(index.find(asked.replace(data=asked.data[::-1])), HOLDERS[::-1, kept])


def test_a_narrow_donor_is_found_channel_by_channel():
    narrow = Trials(ChebyshevBandpass(8, 13).filter(SETS[1], SFREQ)[..., 32:416], sfreq=SFREQ)
    held = CopyIndex([narrow]).find(Trials(filtered(ASKED)[..., :384], sfreq=SFREQ))
    assert np.array_equal(held, HOLDERS[:, [1]])


def test_hum_that_skips_at_the_same_moment_is_no_copy():
    skips = np.random.default_rng(0).integers(100, 140, (60, 1, 1)) / SFREQ
    gains = noise(8, 1, seed=1) + 3
    signals = noise(60, 8, 256) + 30 * gains * np.sin(2 * np.pi * 50 * (TIMES + (skips < TIMES) / SFREQ))
    assert np.array_equal(group_copies(signals), np.arange(60))


def test_fingerprints_know_trials_that_were_exported_again():
    stored = fingerprints(np.concatenate([SETS[1], 0 * SETS[0, :1]]))
    again = np.concatenate([-1e-6 * ASKED.round(2)[:, ::-1], 0 * ASKED[:1]])
    assert find_fingerprints(stored, again).tolist() == [*HOLDERS[:, 1], False]
