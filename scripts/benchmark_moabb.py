"""The shipped YAML pipeline beside pyRiemann's recentring, under MOABB's cross-subject protocols.

MOABB makes the folds, hands both the same target trials, and scores them. Needs MOABB 1.7.
"""

import argparse
import shutil
import tempfile
from pathlib import Path
from typing import Any, ClassVar, Self

import joblib
import moabb
import numpy as np
import pandas as pd
from _local_physionet import LocalPhysionet
from _markdown import print_header, print_row
from moabb.evaluations import CrossSubjectEvaluation
from moabb.paradigms import LeftRightImagery
from moabb.pipelines.utils import parse_pipelines_from_directory
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from scipy.stats import wilcoxon
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import Pipeline, make_pipeline
from threadpoolctl import threadpool_limits

from wgtcsp._types import Array
from wgtcsp.evaluation import pipeline_folder

TARGETS = ("unlabeled_20p", "unlabeled_50p", "unlabeled_full", "labeled_20p", "labeled_50p")
MODES = ("train", *(f"train_and_target_{each}" for each in TARGETS))
ROUTED = ("subjects", "X_target_unlabeled", "X_target_labeled", "y_target_labeled")
_spaces: dict[str, tuple[Pipeline, Array]] = {}


def own_tangent_space(X: Array) -> tuple[Pipeline, Array]:
    """Return the tangent space at the trials' mean and their vectors, cached since the folds share them."""
    key = joblib.hash(X)
    if key not in _spaces:
        space = make_pipeline(Covariances("oas"), TangentSpace())
        _spaces[key] = space, space.fit_transform(X)
    return _spaces[key]


class Recentred(ClassifierMixin, BaseEstimator):
    """Each person at their own mean, which equals pyRiemann's TLCenter, TangentSpace and logistic regression.

    Without target trials, the new person is centred on the others' mean.
    """

    __metadata_request__fit: ClassVar = dict.fromkeys(ROUTED, True)

    def fit(
        self,
        X: Array,
        y: Array,
        subjects: Array,
        X_target_unlabeled: Array | None = None,
        X_target_labeled: Array | None = None,
        y_target_labeled: Array | None = None,
    ) -> Self:
        people = [(X[subjects == each], y[subjects == each]) for each in np.unique(subjects)]
        if X_target_labeled is not None and y_target_labeled is not None:
            people.append((X_target_labeled, y_target_labeled))
        centre = next(each for each in (X_target_labeled, X_target_unlabeled, X) if each is not None)
        self.space_ = own_tangent_space(centre)[0]
        features = np.concatenate([own_tangent_space(trials)[1] for trials, _ in people])
        labels = np.concatenate([labels for _, labels in people])
        self.model_ = LogisticRegression(max_iter=1000).fit(features, labels)
        self.classes_ = self.model_.classes_
        return self

    def decision_function(self, X: Array) -> Array:
        return self.model_.decision_function(self.space_.transform(X))


def scores(mode: str, dataset: LocalPhysionet, pipelines: dict[str, Any], scratch: str) -> pd.DataFrame:
    """Return ROC-AUC in percent, with a row per subject, and a column per pipeline."""
    paradigm = LeftRightImagery(fmin=8, fmax=30)
    evaluation = CrossSubjectEvaluation(paradigm, [dataset], cs_mode=mode, suffix=mode, hdf5_path=scratch)
    return 100 * evaluation.process(pipelines).pivot(index="subject", columns="pipeline", values="score")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="PhysioNet's S001, S002, ...")
    parser.add_argument("--modes", nargs="+", choices=MODES, default=MODES, metavar="MODE")
    args = parser.parse_args()
    moabb.set_log_level("error")
    subjects = sorted(int(path.name[1:]) for path in args.folder.glob("S[0-9][0-9][0-9]"))
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copy(pipeline_folder() / "wcsp-lda.yml", scratch)  # MOABB leaves a lock file beside it
        pipelines = {"ours": parse_pipelines_from_directory(copy)[0]["pipeline"], "peer": Recentred()}
        print_header("`cs_mode`", "Ours", "Recentred", "Wins", "p")
        for mode in args.modes:
            table = scores(mode, LocalPhysionet(args.folder, subjects), pipelines, scratch)
            leads = (table["ours"] - table["peer"]).round(4)
            cells = (f"{table[name].mean():.1f} ± {table[name].std():.1f}" for name in pipelines)
            print_row(f"`{mode}`", *cells, f"{(leads > 0).sum()}", f"{wilcoxon(leads).pvalue:.3f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
