import numpy as np
import pytest
from sklearn import metrics
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import label_binarize
from sklearn.svm import SVC

from wgtcsp.evaluation import Predictions
from wgtcsp.evaluation._statistics import score_predictions


def score_fold(model, X, y):
    predictions = Predictions.from_model(model, X, np.unique(y))
    return predictions.predicted, score_predictions(predictions, y)


def _fitted(model, n_classes):
    rng = np.random.default_rng(0)
    members = rng.choice(n_classes, 200, p=np.arange(1, n_classes + 1) / sum(range(n_classes + 1)))
    X, y = rng.standard_normal((200, 4)) + np.eye(4)[members], np.array(list("dcba"))[members]
    return model.fit(X[:120], y[:120]), X[120:], y[120:]


@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize(
    "model", [LinearDiscriminantAnalysis(), KNeighborsClassifier(), SVC(kernel="linear")]
)
def test_metrics_equal_sklearns(model, n_classes):
    model, X, y = _fitted(model, n_classes)
    predicted, scores = score_fold(model, X, y)
    evidence = model.decision_function(X) if isinstance(model, SVC) else model.predict_proba(X)
    if n_classes == 2:
        auc = metrics.roc_auc_score(y, evidence if evidence.ndim == 1 else evidence[:, 1])
    else:
        auc = metrics.roc_auc_score(label_binarize(y, classes=model.classes_), evidence)
    losses = {"brier": np.nan, "log_loss": np.nan}
    if not isinstance(model, SVC):
        members = y[:, None] == model.classes_
        squares = [metrics.brier_score_loss(*each) for each in zip(members.T, evidence.T, strict=True)]
        losses["brier"] = squares[0] if n_classes == 2 else sum(squares)
        losses["log_loss"] = -np.log(evidence[members].clip(1e-15)).mean()
    if isinstance(model, LinearDiscriminantAnalysis):
        losses["log_loss"] = metrics.log_loss(y, evidence)
    assert scores == pytest.approx(
        {
            "accuracy": metrics.accuracy_score(y, predicted),
            "balanced_accuracy": metrics.balanced_accuracy_score(y, predicted),
            "kappa": metrics.cohen_kappa_score(y, predicted),
            "roc_auc": auc,
            **losses,
        },
        nan_ok=True,
    )


def test_a_fold_of_one_class_has_no_kappa_or_auc():
    model, X, y = _fitted(LinearDiscriminantAnalysis(), 2)
    predicted, scores = score_fold(model, X[y == "c"], y[y == "c"])
    assert scores["accuracy"] == scores["balanced_accuracy"] == np.mean(predicted == "c")
    assert np.isnan([scores["kappa"], scores["roc_auc"]]).all()
