"""The notch, filter banks, the nested search, and accuracy over time and frequency."""

import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import wgtcsp
from tests.evaluation.helpers import SFREQ, evaluate, fake_subjects, load_trials, log_power, spy
from wgtcsp.evaluation import Settings
from wgtcsp.evaluation._preparation import three_bands

BANDS, WINDOWS = [(8, 16), (34, 46)], [(0, 0.5), (0.5, 1)]


def _planted(count=1, hertz=40):
    """Noise, and in the second half of each trial a rhythm on the channel of its class."""
    times = np.arange(128) / SFREQ
    rhythm = 2e-5 * np.sin(2 * np.pi * hertz * times) * (times > 0.55)
    subjects = fake_subjects(count, n_trials=36, effect=1, n_channels=3)
    for subject in subjects:
        subject.signals[np.arange(36), np.arange(36) % 2] += rhythm
    return subjects


def test_every_pipeline_finds_the_planted_band_and_window():
    names = ["csp-lda", "ts-lr", "ts-lr-transfer"]
    results = evaluate(_planted(2), names, split="chronological", search_bands=BANDS, search_windows=WINDOWS)
    assert results.settings["band"] == [8, 46]
    assert results.choices[["low", "high", "start", "stop"]].to_numpy().tolist() == [[34, 46, 0.5, 1]] * 6
    assert results.scores["accuracy"].min() > 0.9
    assert results.diagnostics["S1", "csp-lda"].window == [0.5, 1]


def test_the_search_never_sees_a_test_trial():
    (subject,) = _planted()
    subject.signals[24:] *= 1e6
    log, spec = spy()
    evaluate([subject], {"spy": spec}, split="chronological", search_bands=BANDS, search_windows=WINDOWS)
    *inner, final = log
    assert len(inner) == 4 * 3
    assert max(np.abs(seen).max() for fit in inner for seen in [fit["X"], *fit["tests"]]) < 1e-2
    assert np.abs(final["X"]).max() < 1e-2 < final["tests"][0].std()


def test_patterns_name_the_band_that_was_chosen():
    results = evaluate(_planted(), ["csp-lda"], split="chronological", search_bands=BANDS, components=2)
    assert results.diagnostics["S1", "csp-lda"].bands.tolist() == [[34, 46]] * 2


def test_accuracy_over_time_and_frequency_peaks_where_the_rhythm_is():
    cells = evaluate(_planted(), ["raw-lda"], folds=3, band=(8, 50), time_frequency=True).time_frequency
    grid = cells.pivot(index="low", columns="start", values="accuracy")
    assert (list(grid.index), grid.shape[1]) == ([8, 13, 20, 30, 45], 5)
    assert grid.loc[30].iloc[-1] == 1
    assert max(grid.loc[8].max(), grid.loc[30].iloc[0]) < 0.8


def test_the_time_frequency_windows_that_mattered_are_given_in_hertz_and_seconds():
    epochs = _planted(hertz=25)[0].epochs().shift_time(1)
    fit = wgtcsp.evaluate(epochs, ["wcsp-lda"], folds=2, audit=False).diagnostics["subject", "wcsp-lda"]
    assert (fit.views.min(axis=0)[[0, 2]].tolist(), fit.views.max(axis=0)[[1, 3]].tolist()) == (
        [8, 1],
        [30, 2],
    )
    low, high, _, stop = fit.views[fit.view_weights.argmax()]
    assert low < 25 < high
    assert stop > 1.6


def test_every_kind_of_pipeline_takes_a_filter_bank():
    names = ["wcsp-lda", "wcsp-transfer", "csp-lda", "raw-svm", "ts-lr", "fgmdm", "ts-lr-transfer"]
    results = evaluate(_planted(2), names, split="chronological", filter_bank=BANDS, components=2)
    assert results.failures == []
    assert results.scores["accuracy"].min() > 0.9
    assert results.diagnostics["S1", "csp-lda"].bands.tolist() == [[8, 16]] * 2 + [[34, 46]] * 2


def test_moabbs_filter_bank_step_is_given_its_fourth_axis():
    from moabb.pipelines.utils import FilterBank

    model = make_pipeline(FilterBank(FunctionTransformer(log_power)), LinearDiscriminantAnalysis())
    results = evaluate(_planted(), {"theirs": model}, split="chronological", filter_bank=BANDS)
    assert results.scores["accuracy"].item() == 1


def test_the_notch_removes_the_mains():
    hum = _planted(hertz=50)[0]
    hum.signals[:] += 1e-3 * np.sin(2 * np.pi * 50 * np.arange(128) / SFREQ)
    plain, notched = (load_trials(hum, Settings(band=(30, 60), notch=notch)) for notch in (None, 50))
    assert notched.data[..., 40:90].std() < 0.2 * plain.data[..., 40:90].std()


def test_the_three_bands_of_the_peer_scale_with_the_pass_band():
    (subject,) = fake_subjects(1)
    assert three_bands(load_trials(subject, Settings())) == ((8, 13), (13, 20), (20, 30))
    assert three_bands(load_trials(subject, Settings(band=(16, 60)))) == ((16, 26), (26, 40), (40, 60))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band": (8, 30), "search_bands": BANDS}, "reaches outside `band`"),
        ({"filter_bank": BANDS, "search_bands": BANDS}, "drop either"),
        ({"search_windows": [(0, 0.5), (0.2, 0.9)], "window": (0, 0.6)}, "cannot take 0.2 to 0.9 s"),
        ({"search_windows": [(1, 0)]}, "a start and a later end"),
    ],
)
def test_impossible_requests_say_why(options, message):
    with pytest.raises(ValueError, match=message):
        evaluate(fake_subjects(1), ["raw-lda"], **options)
