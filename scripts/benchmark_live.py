"""What live control costs and what it is worth.

By default: the time of one decision, as a percentage of the 100 ms step, on 64 synthetic channels. A
step is one call of ``LiveDecoder.push``: the filters, the probabilities, the trust and the command of a 3 s
window. It is timed as this process's CPU time, with one BLAS thread. Beside it stands ``predict_proba``.

With ``--physionet FOLDER``: the commands of three pipelines under one rule. Each subject is calibrated on the
first two runs and replayed on the third.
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

from wgtcsp.online import LiveDecoder, evaluate_commands, fit_model

N_CHANNELS, N_TRIALS, TASK, STEP = 64, 12, 4, 0.1
RATES = (160, 500)


def synthetic(n_trials: int, sfreq: int, mixing: np.ndarray, rng: np.random.Generator) -> mne.io.RawArray:
    """Mixed noise with rest and tasks in turn. Each of two tasks doubles the amplitude of one source."""
    sources = rng.normal(size=(N_CHANNELS, (2 * n_trials + 1) * TASK * sfreq))
    onsets, labels = TASK * (1 + 2 * np.arange(n_trials)), np.arange(n_trials) % 2
    for onset, label in zip(onsets, labels, strict=True):
        sources[label, onset * sfreq : (onset + TASK) * sfreq] *= 2
    raw = mne.io.RawArray(1e-6 * mixing @ sources, mne.create_info(N_CHANNELS, sfreq, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(onsets, TASK, np.array(["left", "right"])[labels]))


def percentages(call: Callable[[Any], Any], inputs: Iterable[Any]) -> np.ndarray:
    """The time of each call, in percent of the step."""
    times = []
    for samples in inputs:
        start = time.process_time()
        call(samples)
        times.append(time.process_time() - start)
    return 100 * np.array(times) / STEP


def report_speed(n_steps: int) -> None:
    print_header("Hz", "Adapting", "Median, % of the step", "Mean", "SD", "Slowest", "Classifier alone")
    for sfreq in RATES:
        rng = np.random.default_rng(0)
        mixing = rng.normal(size=(N_CHANNELS, N_CHANNELS))
        model = fit_model(synthetic(N_TRIALS, sfreq, mixing, rng), audit=False)
        signal = synthetic(1 + int(n_steps * STEP / TASK / 2), sfreq, mixing, rng).get_data()
        first, size = 3 * sfreq + 1, round(STEP * sfreq)
        windows = [model[0].transform(signal[np.newaxis, :, at : at + first]) for at in range(0, first, size)]
        for adapt in (False, True):
            decoder = LiveDecoder(model, step=STEP, adapt=adapt)
            assert decoder.gives_commands
            decoder.push(signal[:, :first])
            steps = percentages(
                decoder.push, np.split(signal[:, first:][:, : n_steps * size], n_steps, axis=1)
            )
            summary = (np.median(steps), steps.mean(), steps.std(), steps.max())
            alone = np.median(percentages(model[-1].predict_proba, windows))
            print_row(str(sfreq), "yes" if adapt else "no", *summary, alone)


def report_commands(folder: str, runs: str, subjects: str | None, last: bool) -> None:
    reading: dict[str, Any] = {
        "events": "T1=left,T2=right",
        "window": (0.5, 2.5),
        "runs": runs,
        "subjects": subjects,
    }
    table = evaluate_commands(folder, rest="T0", last=last, progress=print, **reading)
    table["net"] = table["hits"] - table["wrong"]
    counts = ["cues", "hits", "wrong", "misses", "false", "net"]
    rates = ["rest_minutes", "false_per_minute", "median_delay", "bits_per_minute"]
    print_header("Pipeline", *counts, "net of a subject, mean", "SD", *rates)
    for name, rows in table.groupby("pipeline", sort=False):
        total, nets = rows.iloc[-1], rows["net"].iloc[:-1]
        rounded = [f"{rate:.2f}" for rate in total[rates]]
        print_row(name, *map(str, total[counts]), nets.mean(), nets.std(), *rounded)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2400, help="decisions to time (default: %(default)s)")
    parser.add_argument("--physionet", metavar="FOLDER", help="score commands on these recordings instead")
    parser.add_argument("--runs", default="4,8,12", help="3,7,11 have real movement (default: %(default)s)")
    parser.add_argument("--subjects", help="(default: all)")
    parser.add_argument("--each-run", action="store_true", help="replay every run in turn")
    args = parser.parse_args()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=UserWarning):
        if args.physionet:
            report_commands(args.physionet, args.runs, args.subjects, not args.each_run)
        else:
            report_speed(args.steps)


if __name__ == "__main__":
    main()
