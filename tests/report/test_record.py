"""The console, the page and the methods paragraph describe the folds that ran."""

import mne
import numpy as np
import pytest

import wgtcsp
from tests.report.helpers import page_without_drawing

pytestmark = pytest.mark.filterwarnings("ignore:.*trials overlap the next one")

SFREQ = 64.0


def recording(step, n_trials=24):
    """Noise with a cue every ``step`` seconds, or after each of these steps in turn."""
    onsets = 1 + np.cumsum(np.resize(step, n_trials))
    signals = 1e-5 * np.random.default_rng(0).standard_normal((3, round(SFREQ * (onsets[-1] + 3))))
    raw = mne.io.RawArray(signals, mne.create_info(["C3", "Cz", "C4"], SFREQ, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(onsets, 0, np.resize(["a", "a", "b", "b"], n_trials)))


# Trials last a second, so they lie apart, overlap in pairs, or each overlap the next.
APART, IN_PAIRS, IN_A_CHAIN = 2.0, [2.0, 0.5], 0.5


def evaluate(data, **options):
    return wgtcsp.evaluate(data, ["raw-lda"], window=(0, 1), band=None, folds=3, audit=False, **options)


@pytest.mark.parametrize(
    ("step", "split", "phrase", "sentence"),
    [
        (APART, "shuffled", "stratified 3-fold cross-validation", "on shuffled trials ("),
        (IN_PAIRS, "shuffled", "stratified 3-fold cross-validation on groups", "on shuffled groups of equal"),
        (IN_A_CHAIN, "shuffled", "3-fold cross-validation on blocks", "on blocks of consecutive trials"),
        (APART, "chronological", "first two thirds train", "first two thirds of the trials, scoring"),
        ([2, 0.5] * 4 + [2] * 16, "chronological", "first two thirds of the groups", "thirds of the groups"),
        (IN_A_CHAIN, "chronological", "last third scored, the earlier", "ones that did not overlap them"),
    ],
)
def test_the_folds_are_described_as_they_were_made(step, split, phrase, sentence, tmp_path):
    results = evaluate(recording(step), split=split)
    assert f"standard; {phrase}" in str(results)
    assert f"1 subject; {phrase}" in page_without_drawing(results, tmp_path).text
    assert sentence in results.methods()


def test_trials_that_overlap_in_a_chain_were_in_fact_not_shuffled():
    results = evaluate(recording(IN_A_CHAIN))
    assert results.predictions["fold"].tolist() == np.repeat([0, 1, 2], 8).tolist()
    assert "shuffled" not in results.methods()
    assert "stratified" not in results.methods() + str(results)


def test_subjects_whose_folds_differ_are_named():
    results = evaluate({"Ann": recording(APART), "Bob": recording(IN_A_CHAIN)})
    assert "on shuffled trials (Ann), or by 3-fold" in results.methods()
    assert "overlapped the test block (Bob)" in results.methods()
    assert "cross-validation (Ann), or 3-fold" in str(results)


def test_a_search_among_one_band_claims_no_inner_folds():
    one, two = (evaluate(recording(APART), search_bands=bands) for bands in ([(8, 13)], [(8, 13), (13, 20)]))
    assert "Every fold used the band 8-13 Hz." in one.methods()
    assert "inside each training fold" not in one.methods()
    assert "inside each training fold chose the band (from 8-13 Hz and 13-20 Hz)." in two.methods()


def test_no_adaptation_is_claimed_if_no_pipeline_could_adapt():
    results = evaluate(recording(APART), split="chronological", adapt=True)
    assert "adapting" not in results.methods()
    assert "Adaptation:" not in str(results)
    assert "ran unadapted: raw-lda" in str(results)


def test_a_subject_that_failed_is_not_counted():
    with pytest.warns(UserWarning, match="failed: Bob"):
        results = evaluate({"Ann": recording(APART), "Bob": recording(APART, n_trials=4)})
    assert "; 1 subject;" in str(results)
    assert "could not be completed for Bob" in results.methods()
