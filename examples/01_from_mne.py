"""Swap MNE's CSP for WeightedCSP, and see which trials it distrusts. The data is synthetic."""

import matplotlib.pyplot as plt
import mne
from mne.decoding import CSP
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from wgtcsp import WeightedCSP
from wgtcsp.datasets import simulate

mne.set_log_level("warning")
epochs = simulate(1, n_trials=80, sfreq=128, duration=2, classes=["left", "right"])["sim01"].filter(8, 30)
X, y = epochs.get_data(), epochs.metadata["label"].to_numpy()

for filters in (CSP(4), WeightedCSP(4)):
    scores = cross_val_score(make_pipeline(filters, LinearDiscriminantAnalysis()), X, y)
    print(f"{type(filters).__name__}: {scores.mean():.0%} +/- {scores.std():.0%} over folds")

csp = WeightedCSP(4).fit(epochs, y)
trials = epochs.metadata.assign(weight=csp.trial_weights_)
print(trials.nsmallest(10, "weight")[["label", "weight", "spoilt"]])  # only the simulator knows `spoilt`

csp.plot_trial_weights(y, show=False)
csp.plot_patterns(show=False)
plt.show()
