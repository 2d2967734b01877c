"""Compare your own pipeline with wcsp-lda on equal folds, and write the report. The data is synthetic."""

from pyriemann.classification import MDM
from pyriemann.estimation import Covariances
from sklearn.pipeline import make_pipeline

import wgtcsp
from wgtcsp.datasets import simulate

data = simulate(2, n_trials=40, n_channels=8, sfreq=128, duration=2, classes=2)  # or a path, or Epochs
mine = make_pipeline(Covariances("oas"), MDM())
results = wgtcsp.evaluate(data, {"mine": mine, "ours": "wcsp-lda"})
print(results)
print(wgtcsp.write_report(results, "report"))
