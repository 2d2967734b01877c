"""Made-up results with known numbers, so that the report is checked without fitting anything."""

import numpy as np
import pandas as pd

from wgtcsp.evaluation._protocol._settings import Settings
from wgtcsp.evaluation._results._diagnostics import Diagnostics
from wgtcsp.evaluation._results._results import Results
from wgtcsp.preprocessing._electrodes import standard_positions

CHANNELS = ["Fz", "C3", "Cz", "C4", "Pz", "Oz", "T7", "T8"]
POSITIONS = np.array([standard_positions()[name] for name in CHANNELS])
N_TRIALS = 20


def diagnostics(labels, *, weighted=True, ch_names=CHANNELS, positions=POSITIONS, donors=None, seed=0):
    rng = np.random.default_rng(seed)
    weights = np.linspace(0.1, 1.9, N_TRIALS)
    signals = 1e-5 * rng.normal(size=(4, len(ch_names), 50))
    signals[0, 3] *= 10
    extras = {
        "trial_weights": weights,
        "loss_curve": np.linspace(3, 2, 10),
        "distrusted": np.arange(3),
        "distrusted_signals": signals[:3],
        "typical": 10,
        "typical_signal": signals[3],
        "donor_names": donors,
        "donor_weights": donors and rng.uniform(size=len(donors)),
    }
    return Diagnostics(
        ch_names=ch_names,
        positions=positions,
        sfreq=100.0,
        labels=np.resize(labels, N_TRIALS),
        sessions=np.full(N_TRIALS, "1"),
        runs=np.repeat(["1", "2"], N_TRIALS // 2),
        onsets=np.arange(N_TRIALS) * 4.0,
        patterns=rng.normal(size=(2, len(ch_names))),
        filters=rng.normal(size=(2, len(ch_names))),
        **(extras if weighted else {}),
    )


def made_up_results(subjects=("S1", "S2"), labels=("left", "right"), failures=(), fit=None, **settings):
    """``good`` errs on 2 trials of 20 for the first subject and 4 for the second; ``poor`` always guesses."""
    truth = np.resize(labels, N_TRIALS)
    scores, predictions, fits = [], [], {}
    for number, subject in enumerate(subjects, start=1):
        good = np.where(np.arange(N_TRIALS) < 2 * number, np.roll(truth, 1), truth)
        for seed, (pipeline, predicted) in enumerate(
            {"good": good, "poor": truth[:1].repeat(N_TRIALS)}.items()
        ):
            key = {"subject": subject, "pipeline": pipeline, "repeat": 0, "fold": 0}
            accuracy = np.mean(predicted == truth)
            metrics = {"accuracy": accuracy, "balanced_accuracy": accuracy, "kappa": 2 * accuracy - 1}
            scores.append(key | metrics | {"roc_auc": np.nan})
            trials = {"trial": range(N_TRIALS), "label": truth, "predicted": predicted}
            predictions.append(pd.DataFrame(key | trials))
            fits[subject, pipeline] = diagnostics(labels, weighted=not seed, seed=seed, **(fit or {}))
    table = pd.DataFrame(scores)
    run = {"synthetic": True, "data": "simulator", "subjects": list(subjects), "versions": {"numpy": "9.8.7"}}
    return Results(
        scores=table,
        predictions=pd.concat(predictions) if predictions else pd.DataFrame(),
        learning_curve=pd.concat([table.assign(calibration=size) for size in (4, 8)]),
        settings=Settings(seed=4321).as_dict() | run | settings,
        diagnostics=fits,
        failures=list(failures),
    )


AWKWARD = ["<b>", "=1+1", r"$\x$", "_a"]
SCRIPT = "</title><script>document.title='ran'</script>"


def awkward_results(failures=()):
    """Text that HTML, a spreadsheet, matplotlib or a file system would misread, wherever users' text goes."""
    fit = {"ch_names": [*AWKWARD, "a\x01b", "左手"], "positions": np.full((6, 3), np.nan), "donors": AWKWARD}
    return made_up_results(["../<b>", "../=b="], AWKWARD, failures, fit, data=SCRIPT)
