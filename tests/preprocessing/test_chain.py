import pickle

import numpy as np
import pytest

from wgtcsp.preprocessing import ChebyshevBandpass, FilterChain, Notch, Preprocessing, Trials, as_trials


@pytest.mark.parametrize("causal", [False, True])
def test_the_chain_is_the_notch_and_then_the_band_pass(causal):
    X = np.random.default_rng(0).normal(size=(3, 2, 500))
    chain = FilterChain(Preprocessing(band=(4, 60), notch=50).filter_steps(causal=causal))
    notched = Notch(50, causal=causal).filter(X, 250)
    np.testing.assert_allclose(chain(X, 250), ChebyshevBandpass(4, 60, causal=causal).filter(notched, 250))
    assert (chain.low, chain.high) == (4, 60)


def test_labels_follow_their_trials_and_never_reach_a_model_through_the_array():
    X = np.arange(24.0).reshape(3, 2, 4)
    trials = Trials(X, ["C3", "C4"], 128.0, labels=np.array(["a", "b", "c"])).take(np.array([2, 0]))
    assert trials.labels.tolist() == ["c", "a"]
    received = as_trials(trials.to_array())
    np.testing.assert_allclose(received.data, X[[2, 0]])
    assert (received.ch_names, received.sfreq, received.labels) == (["C3", "C4"], 128.0, None)


def test_the_cache_serves_permuted_labels_but_holds_nothing_from_them_and_is_not_pickled():
    trials = Trials(np.ones((2, 1, 4)), labels=np.array(["a", "b"]))
    power, labels = (lambda each: np.square(each.data)), (lambda each: each.labels.tolist())
    cached = trials.cached(power)
    permuted = trials.relabel(trials.labels[::-1])
    assert permuted.cached(power) is cached
    assert (permuted.cached(labels), trials.cached(labels)) == (["b", "a"], ["a", "b"])
    assert pickle.loads(pickle.dumps(trials)).cache == trials.take([0]).cache == {}
    assert trials.cached(power) is cached
