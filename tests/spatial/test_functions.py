"""The fitting functions, used without an estimator."""

import pytest
from numpy.testing import assert_allclose

from tests.spatial.helpers import trials, with_bursts
from wgtcsp import Donors, WeightedCSP, WeightedCSPClassifier
from wgtcsp.spatial import assume_disjoint, without_donor_check
from wgtcsp.spatial._fit import (
    FitParameters,
    align_in_batches,
    compute_logits,
    fit_decoder,
    fit_prior,
    prepare,
)
from wgtcsp.spatial._inputs import check_fit_input, read_trials

X, Y = with_bursts(trials()[0])[0], trials()[1]
DONORS = Donors.from_subjects([trials(1), trials(2)])


def test_the_functions_give_the_classifiers_fit():
    params, new = FitParameters(), trials(3)[0]
    subject = prepare(check_fit_input(read_trials(X, "epochs"), Y), params)
    decoder = fit_decoder(subject, fit_prior(subject, DONORS, params), params)
    [aligned] = align_in_batches(decoder.aligner, read_trials(new, "epochs"))
    logits = compute_logits(aligned, decoder.discriminant.coefficients, decoder.discriminant.intercepts)
    expected = WeightedCSPClassifier(donors=DONORS).fit(X, Y).decision_function(new)
    assert_allclose(logits[:, 1] - logits[:, 0], expected, atol=1e-6)


def test_alignment_overwrites_its_input_only_if_that_is_given_as_out():
    subject = prepare(check_fit_input(read_trials(X, "epochs"), Y), FitParameters())
    measured = subject.aligner.blocks.measure(subject.data.trials)
    measured.flags.writeable = False
    features = subject.aligner.transform(measured).features
    assert_allclose(features, subject.examples.features, atol=1e-9)
    buffer = measured.copy()
    subject.aligner.transform(buffer, out=buffer)
    assert_allclose(buffer, features, atol=1e-9)


@pytest.mark.parametrize(
    "model",
    [WeightedCSPClassifier(donors=DONORS, features="log_power"), WeightedCSP(donors=DONORS)],
    ids=["classifier", "transformer"],
)
def test_a_fit_builds_no_other_estimator(model, monkeypatch):
    for cls in (WeightedCSP, WeightedCSPClassifier):
        monkeypatch.setattr(cls, "__init__", lambda *args, **kwargs: pytest.fail("an estimator was built"))
    assert model.fit(X).classes_.tolist() == [0, 1]


def test_the_check_for_donors_trials_is_skipped_only_on_request():
    theirs, labels = trials(1)
    model = WeightedCSPClassifier(donors=DONORS).fit(X, Y)
    assert without_donor_check(model).score(theirs, labels) > 0.9
    with pytest.raises(ValueError, match="Donor 0 holds"):
        model.predict(theirs)
    assert model.fit(theirs, labels).donor_weights_[0] == 0
    model.set_params(donors=assume_disjoint(DONORS).without("1"))
    assert model.fit(theirs, labels).donor_weights_[0] == pytest.approx(1)
