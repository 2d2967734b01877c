import numpy as np
import pytest

import wgtcsp
from scripts._confounds import subject
from tests.evaluation.audit.helpers import finding

TRIALS = np.arange(60)


@pytest.mark.parametrize("order", ["random", "alternating", "block-randomised"])
@pytest.mark.parametrize("runs", [TRIALS // 60, TRIALS // 20, TRIALS], ids=["one", "three", "one a trial"])
def test_interleaved_cues_pass(order, runs):
    assert finding("order", subject(0, order, run=runs))[0] == "pass"


@pytest.mark.parametrize(
    ("order", "metadata", "words"),
    [
        ("sorted", {}, "only sorted by class"),
        ("blocks of 5", {}, "come in blocks"),
        ("blocks of 5", {"run": TRIALS // 20}, "come in blocks"),
        ("sorted", {"run": TRIALS // 30}, "No split can undo"),
        ("blocks of 5", {"run": TRIALS // 5}, '`split="run"`'),
        ("sorted", {"session": TRIALS // 30, "run": TRIALS // 10}, "Each session holds one class"),
    ],
)
def test_blocks_fail(order, metadata, words):
    verdict, detail = finding("order", subject(0, order, **metadata))
    assert verdict == "fail" and words in detail


def test_runs_are_seen_through_shuffled_trials():
    blocks = subject(0, "sorted", run=TRIALS // 30)
    assert finding("order", blocks[np.random.default_rng(0).permutation(60)])[0] == "fail"


def reordered(order, by):
    """Trials of one recording, whose onsets are known, indexed in another order."""
    epochs = subject(0, order, onset=5.0 * TRIALS)
    return epochs[by(epochs.events[:, 2])]


def test_onsets_show_the_order_of_trials_that_were_sorted_or_shuffled():
    assert finding("order", reordered("random", np.argsort))[0] == "pass"
    blocks = reordered("sorted", lambda codes: np.random.default_rng(0).permutation(60))
    verdict, detail = finding("order", blocks)
    assert verdict == "fail" and "No split can undo" in detail
    with pytest.warns(UserWarning, match="not in recorded order"):
        wgtcsp.evaluate(blocks, ["raw-lda"], split="chronological", audit=False)
    tests = wgtcsp.evaluate(blocks, ["raw-lda"], permutations=9, audit=False).permutations
    assert "too few blocks" in tests["detail"][0]


def test_the_clocks_of_unmarked_runs_are_not_merged():
    assert finding("order", subject(0, "sorted", onset=5.0 * (TRIALS % 30) + TRIALS // 30))[0] == "fail"


def test_a_shuffled_control_does_not_clear_a_study():
    results = wgtcsp.evaluate(subject(0, "sorted"), ["raw-lda"], shuffle_labels=True)
    assert results.audit["verdict"].tolist() == ["untested", "untested", "pass", "untested"]
    assert results.findings[0] == "The audit found nothing wrong in what it could test."
    assert results.findings[1].startswith("Not tested: order, baseline, artefact. Shuffled labels hide")


def test_holding_whole_blocks_out_lifts_the_alarm():
    assert finding("order", subject(0, "blocks of 5", run=TRIALS // 5), split="run")[0] == "warn"


def test_a_file_a_trial_says_nothing_of_time():
    verdict, detail = finding("order", subject(0, "sorted", run=TRIALS))
    assert verdict == "warn" and "order of their recording is unknown" in detail
