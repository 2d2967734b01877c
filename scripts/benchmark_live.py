"""What one live decision costs, as a share of the 100 ms step, on synthetic signals of 64 channels.

A step is one call of ``LiveDecoder.push``: the filters, the probabilities and the trust of a 3 s window. It
is timed as this thread's CPU time, with one BLAS thread. Beside it stands ``predict_proba`` alone.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import mne
import numpy as np
from _markdown import print_header, print_row
from threadpoolctl import threadpool_limits

from wgtcsp.online import LiveDecoder, fit_model

N_CHANNELS, N_TRIALS, WINDOW, STEP = 64, 40, 3.0, 0.1
RATES = (160, 250, 500)


def synthetic(n_trials: int, sfreq: int, mixing: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Mixed noise in which every other trial has one source louder."""
    sources = rng.normal(size=(n_trials, N_CHANNELS, round(WINDOW * sfreq)))
    sources[::2, 0] *= 2
    return 1e-6 * mixing @ sources


def milliseconds(call: Callable[[Any], Any], inputs: Iterable[Any]) -> np.ndarray:
    """The time of each call."""
    times = []
    for each in inputs:
        start = time.thread_time()
        call(each)
        times.append(time.thread_time() - start)
    return 1e3 * np.array(times)


def measure(sfreq: int, causal: bool, adapt: bool, n_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The times of the steps, and of the classifier alone on their windows."""
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(N_CHANNELS, N_CHANNELS))
    events = np.column_stack([np.arange(N_TRIALS) * 10 * sfreq, [0] * N_TRIALS, np.arange(N_TRIALS) % 2 + 1])
    info = mne.create_info(N_CHANNELS, sfreq, "eeg")
    epochs = mne.EpochsArray(synthetic(N_TRIALS, sfreq, mixing, rng), info, events, verbose="error")
    model = fit_model(epochs, causal=causal)

    first, *rest = synthetic(2 + int(n_steps * STEP / WINDOW), sfreq, mixing, rng)
    decoder, size = LiveDecoder(model, step=STEP, adapt=adapt), round(STEP * sfreq)
    decoder.push(first)
    steps = milliseconds(decoder.push, np.split(np.hstack(rest)[:, : n_steps * size], n_steps, axis=1))
    classifier, windows = model[-1], model[0].transform(np.array(rest))[:, np.newaxis]
    return steps, milliseconds(classifier.predict_proba, windows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300, help="decisions to time (default: %(default)s)")
    n_steps = parser.parse_args().steps
    print_header("Hz", "Model", "Mean, % of the step", "SD", "Slowest", "Classifier alone")
    cases = {"causal": (True, False), "causal, adapting": (True, True), "zero-phase": (False, False)}
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=UserWarning):
        for sfreq in RATES:
            for name, (causal, adapt) in cases.items():
                steps, alone = (times / (10 * STEP) for times in measure(sfreq, causal, adapt, n_steps))
                print_row(str(sfreq), name, steps.mean(), steps.std(), steps.max(), alone.mean())


if __name__ == "__main__":
    main()
