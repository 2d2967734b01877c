import numpy as np
import pytest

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


def test_holding_whole_blocks_out_lifts_the_alarm():
    assert finding("order", subject(0, "blocks of 5", run=TRIALS // 5), split="run")[0] == "warn"


def test_a_file_a_trial_says_nothing_of_time():
    verdict, detail = finding("order", subject(0, "sorted", run=TRIALS))
    assert verdict == "warn" and "order of their recording is unknown" in detail
