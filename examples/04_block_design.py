"""Record each word in a block of its own, and drift alone tells them apart. The data is synthetic noise."""

import mne
import numpy as np
import pandas as pd

import wgtcsp

rng = np.random.default_rng(0)
n_trials, sfreq = 60, 128
info = mne.create_info(["F3", "F4", "C3", "Cz", "C4", "P3", "Pz", "P4"], sfreq, "eeg")
signals = 1e-5 * rng.normal(size=(n_trials, 8, 2 * sfreq))
signals[:, 2] *= np.linspace(1, 2, n_trials)[:, None]  # C3 grows noisier as its gel dries

blocks = np.repeat(["yes", "no"], n_trials // 2)
for design, words in {"interleaved": rng.permutation(blocks), "in blocks": blocks}.items():
    metadata = pd.DataFrame({"label": words, "onset": 5.0 * np.arange(n_trials)})
    results = wgtcsp.evaluate(mne.EpochsArray(signals, info, metadata=metadata, verbose=False), ["wcsp-lda"])
    failed = results.audit.query("verdict == 'fail'")
    print(f"{design}: {len(failed)} failed, at an accuracy of {results.scores['accuracy'].mean():.0%}")
    for finding in failed.itertuples():
        print(f"  {finding.check} {finding.verdict}: {finding.detail}")
