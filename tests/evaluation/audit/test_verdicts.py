from pathlib import Path

import numpy as np
import pytest

import wgtcsp
from wgtcsp.evaluation._audit import audit_table, headline, overall_verdict

PANEL = Path(__file__).parents[4] / "shared" / "data" / "panel"


def study(p_values, check="baseline"):
    passed = {"check": check, "verdict": "pass", "detail": "Fine.", "test": "", "p": None}
    failed = passed | {"verdict": "fail", "detail": "Flawed.", "test": "one"}
    return audit_table({f"S{number}": [passed, failed | {"p": p}] for number, p in enumerate(p_values)})


def test_a_finding_must_be_stronger_in_a_larger_study():
    assert study([0.005])["verdict"].tolist() == ["fail"]
    assert study([0.005] + 19 * [0.5])["verdict"].tolist() == ["warn"] + 19 * ["pass"]


def test_weak_findings_in_many_subjects_add_up_unless_the_cues_may_be_shared():
    assert set(study(10 * [0.03])["verdict"]) == {"fail"}
    assert set(study(10 * [0.03], "order")["verdict"]) == {"pass"}


def test_one_flawed_subject_does_not_fail_the_others():
    assert study([1e-30, 0.04, 0.5])["verdict"].tolist() == ["fail", "pass", "pass"]


def test_large_studies_without_flaws_are_seldom_failed():
    studies = np.random.default_rng(0).uniform(size=(200, 50))
    assert sum("fail" in set(study(p_values)["verdict"]) for p_values in studies) <= 10


def test_the_headline_names_the_subjects_and_the_reason():
    first, reason = headline(study([0.5, 1e-9]))
    assert "accuracy of S1 is not evidence" in first
    assert "1 of 2 subjects" in reason and reason.endswith("S1: Flawed.")
    assert headline(study([0.5])) == ["The audit found nothing wrong."]
    assert headline(audit_table({})) == []


@pytest.mark.parametrize("worst", ["pass", "untested", "warn", "fail"])
def test_the_study_has_the_worst_verdict_of_its_checks(worst):
    audit = study([0.5, 0.5]).assign(verdict=["pass", worst])
    assert overall_verdict(audit) == worst
    assert (headline(audit)[0] == "The audit found nothing wrong.") == (worst == "pass")


def test_a_subject_that_was_not_audited_is_untested():
    assert overall_verdict(audit_table({})) == overall_verdict(study([0.5]), ["S0", "S9"]) == "untested"
    assert headline(study([0.5]), ["S0", "S9"])[1].startswith("Not tested: S9.")


@pytest.mark.skipif(not PANEL.exists(), reason="needs the panel's recordings")
@pytest.mark.parametrize(("name", "order"), [("vowels", "fail"), ("subvocal", "warn")])
def test_only_the_vowels_raise_the_alarm(name, order):
    results = wgtcsp.evaluate(PANEL / name, ["raw-lda"], subjects=[1], folds=3)
    verdicts = results.audit.set_index("check")["verdict"]
    assert verdicts["order"] == order
    assert set(verdicts.index[verdicts == "fail"]) == ({"order", "baseline"} if order == "fail" else set())
    assert ("not evidence of speech decoding" in str(results)) == (order == "fail")
