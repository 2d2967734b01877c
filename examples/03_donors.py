"""Calibrate on ten trials, with and without other people's recordings. The data is synthetic."""

from wgtcsp import Donors, WeightedCSPClassifier
from wgtcsp.datasets import simulate

subjects = simulate(5, n_trials=80, sfreq=128, duration=2, classes=["left", "right"])
pairs = {
    name: (epochs.filter(8, 30, verbose=False), epochs.metadata["label"]) for name, epochs in subjects.items()
}
X, y = pairs.pop("sim01")
donors = Donors.from_subjects(pairs.values(), names=list(pairs))

alone = WeightedCSPClassifier().fit(X[:10], y[:10])
helped = WeightedCSPClassifier(donors=donors).fit(X[:10], y[:10])
print(f"Alone: {alone.score(X[10:], y[10:]):.0%}; with donors: {helped.score(X[10:], y[10:]):.0%}")
for name, share in zip(donors.names, helped.donor_weights_, strict=True):
    print(f"{name} has a share of {share:.2f}")
