import pandas as pd
import pytest

from wgtcsp.evaluation import FIGURE_METHODS
from wgtcsp.evaluation._reproduce import INITIALIZERS, PROPOSED, assess_claims, figure4, table6


def _verdicts(merit, n_subjects=8):
    """Assess runs in which a method's merit raises its accuracy and lowers its cost and time."""
    runs = pd.DataFrame(
        {"subject": subject, "method": method, "accuracy": 0.6 + good, "cost": -good, "seconds": 1 - good}
        for subject in range(n_subjects)
        for index, method in enumerate(dict.fromkeys([*FIGURE_METHODS, *INITIALIZERS]))
        for good in [merit.get(method, 0) + 0.02 * subject + 0.001 * index * (-1) ** subject]
    )
    return assess_claims(runs, runs).set_index("claim")


def test_every_claim_holds_in_the_papers_world():
    claims = _verdicts({"ohm-pso": 0.2, "ohm-ica": 0.1})
    assert set(claims["verdict"]) == {"holds"}
    assert claims.loc["Wgt-CSP is more accurate than CSP", "advantage"] == pytest.approx(20, abs=1)


def test_claims_are_contradicted_in_the_opposite_world():
    verdicts = _verdicts({"ohm-pso": -0.2, "ohm-ica": -0.1})["verdict"]
    assert set(verdicts.drop("A lower cost goes with a higher accuracy")) == {"contradicted"}


def test_one_stronger_rival_sinks_a_claim_and_a_tie_shows_nothing():
    claims = _verdicts(dict.fromkeys([*PROPOSED, "adam"], 0.1) | {"cica": 0.2})
    hybrids = claims.loc["OHM reaches a lower cost than the other hybrids"]
    assert hybrids["verdict"] == "contradicted"
    assert hybrids["weakest_case"].endswith("against cica")
    assert claims.loc["OHM reaches a lower cost than Adam alone", "verdict"] == "not shown"


def test_one_subject_tests_nothing():
    assert set(_verdicts({"ohm-pso": 0.2}, n_subjects=1)["verdict"]) == {"not tested"}


def test_the_tables_keep_the_mean_apart_from_the_best_run():
    runs = pd.DataFrame(
        {
            "subject": ["A", "A", "B", "B"],
            "run": [0, 1, 0, 1],
            "accuracy": [0.5, 0.7, 0.9, 0.7],
            "cost": [-1, -3, -2, -2],
        }
    ).assign(method="ohm-pso", first="a", second="e", components=6, classifier="lda", seconds=0.5)
    row = table6(runs).set_index("initializer").loc["ohm-pso"]
    assert row[["accuracy", "best_accuracy", "cost", "cost_sd"]].tolist() == pytest.approx(
        [0.7, 0.8, -2, 0.5**0.5]
    )
    assert figure4(runs).loc[0, ["accuracy", "sd_subjects", "sd_runs"]].tolist() == pytest.approx(
        [0.7, 0.02**0.5, 0]
    )
