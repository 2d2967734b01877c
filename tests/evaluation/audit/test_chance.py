from itertools import permutations

import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import LeaveOneOut, cross_val_predict

from wgtcsp.evaluation._audit._artefact import class_separation
from wgtcsp.evaluation._statistics import HitCount, count_correct, count_repeats


def test_correct_predictions_have_the_moments_of_all_permutations():
    labels, predicted = np.array([0, 0, 0, 1, 1, 2]), np.array([0, 1, 1, 1, 1, 2])
    hits = [np.sum(np.array(order) == predicted) for order in permutations(labels)]
    assert count_correct(labels, predicted) == pytest.approx((4, 6, np.mean(hits), np.var(hits)))


def test_hits_that_the_blocks_explain_are_chance():
    labels = np.arange(40) % 2
    assert count_correct(labels, labels).p_value() < 1e-9
    assert count_correct(labels, labels, blocks=labels).p_value() == 1


def test_the_tail_is_binomial_and_heavier_across_folds():
    count = HitCount(hits=30, n=60, expected=20, variance=60 * 2 / 9)
    assert count.p_value() == pytest.approx(stats.binom.sf(29, 60, 1 / 3))
    assert count.p_value(dependence=1) > count.p_value()


def test_repeats_have_the_mean_of_all_permutations():
    codes = np.array([0, 0, 0, 1, 1, 2])
    mean = np.mean([np.sum(np.diff(order) == 0) for order in permutations(codes)])
    assert count_repeats(codes)[:3] == pytest.approx((3, 5, mean))


def test_separation_of_one_feature_is_an_analysis_of_variance():
    codes = np.arange(30) % 3
    feature = np.random.default_rng(0).uniform(size=(30, 1)) + 0.2 * codes[:, None]
    p, count = class_separation(feature, codes)
    assert p == pytest.approx(stats.f_oneway(*(feature[codes == code, 0] for code in range(3))).pvalue)
    held_out = cross_val_predict(LinearRegression(), feature, np.eye(3)[codes], cv=LeaveOneOut())
    assert count.hits == np.sum(held_out.argmax(axis=1) == codes)
