"""Adapt yesterday's model, find a bad channel, and slide the model over a signal. The data is synthetic."""

import numpy as np

from wgtcsp import ChebyshevBandpass, WeightedCSPClassifier
from wgtcsp.datasets import simulate
from wgtcsp.online import LiveDecoder, fit_model

(epochs,) = simulate(1, n_trials=120, sfreq=128, duration=2, classes=["left", "right"], n_sessions=2).values()
sfreq, y = epochs.info["sfreq"], epochs.metadata["label"].to_numpy()
X = ChebyshevBandpass(8, 30).filter(epochs.get_data(), sfreq)
model = WeightedCSPClassifier(sfreq=sfreq, ch_names=epochs.ch_names).fit(X[:60], y[:60])

# Today the electrodes' gains differ. Each trial is predicted first, then adapted to without its label.
rng = np.random.default_rng(0)
today = X[60:] * rng.lognormal(0, 0.3, (len(epochs.ch_names), 1))
adapted, predicted = model, []
for trial in today[:, None]:
    predicted.append(adapted.predict(trial)[0])
    adapted = adapted.adapt(trial)
print(f"As fitted: {model.score(today, y[60:]):.0%}; adapting: {np.mean(predicted == y[60:]):.0%}")

broken = today[-1:].copy()
broken[:, epochs.ch_names.index("C3")] = 0
(trust,), (channel,) = adapted.trust(broken, return_channel=True)
print(f"With a dead electrode, trust is {trust:.2f}, and it blames {epochs.ch_names[channel]}")

# Live, the model brings its own causal filter, and takes the amplifier's chunks as they come.
decoder = LiveDecoder(fit_model(epochs[:60], causal=True), step=1.0)
print("Imagined, for two seconds each:", *y[65:69])
for chunk in np.array_split(np.hstack(epochs.get_data()[65:69]), 20, axis=1):
    for decision in decoder.push(chunk):
        print(f"{decision.time:.1f} s: {decision.predicted}, trust {decision.trust:.2f}")
