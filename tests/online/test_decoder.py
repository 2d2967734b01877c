import mne
import numpy as np
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC

from tests.online.helpers import CHANNELS, SFREQ, cut, recording, saved, session
from wgtcsp.online import LiveDecoder, fit_model, predict_trials
from wgtcsp.preprocessing import ChannelScaler, ChebyshevBandpass, Decimate
from wgtcsp.spatial import WeightedCSP, WeightedCSPClassifier

LENGTH, STEP = 256, 64
LABELS = ["left", "right"] * 10


@pytest.fixture
def signal():
    return recording(9).get_data()[:, : 12 * SFREQ] + 4e-3


def windows(data, length=LENGTH):
    return np.array([data[:, end - length : end] for end in range(length, data.shape[1] + 1, STEP)])


def filtered(model, data):
    return model["bandpass"].filter(model["notch"].filter(data, SFREQ), SFREQ)


def column(decisions, name):
    return np.array([getattr(decision, name) for decision in decisions])


def decide(model, data, edges=(), **options):
    decoder = LiveDecoder(model, step=STEP / SFREQ, **options)
    return [decision for chunk in np.split(data, edges, axis=1) for decision in decoder.push(chunk)]


@pytest.mark.parametrize("edges", [(0, 1, 1, 255, 256, 257, 1000), range(0, 1536, 7)])
def test_decisions_are_the_offline_ones_whatever_the_chunks(causal_model, signal, edges):
    decisions, offline = decide(causal_model, signal, edges), windows(filtered(causal_model, signal))
    classifier = causal_model[-1]
    np.testing.assert_allclose(
        column(decisions, "probabilities"), classifier.predict_proba(offline), atol=1e-5
    )
    np.testing.assert_allclose(column(decisions, "trust"), classifier.trust(offline), atol=1e-5)
    np.testing.assert_array_equal(column(decisions, "predicted"), classifier.predict(offline))
    np.testing.assert_allclose(column(decisions, "time"), np.arange(255, 1536, STEP) / SFREQ)


def test_a_buffer_that_the_amplifier_reuses_does_no_harm(causal_model, signal):
    decoder, buffer, decisions = LiveDecoder(causal_model, step=0.5), np.empty((len(CHANNELS), 16)), []
    for buffer[:] in np.split(signal[:, :384], 24, axis=1):
        decisions += decoder.push(buffer)
    expected = decide(causal_model, signal[:, :384])
    np.testing.assert_allclose(column(decisions, "probabilities"), column(expected, "probabilities"))


def test_a_zero_phase_model_gets_each_window_by_itself_and_says_so(signal):
    model = fit_model(recording(1), WeightedCSPClassifier(2), causal=False, audit=False)
    with pytest.warns(UserWarning, match="ran backwards.*`causal=True`"):
        decisions = decide(model, signal, [500])
    expected = model.predict_proba(windows(signal, 3 * SFREQ + 1))
    np.testing.assert_allclose(column(decisions, "probabilities"), expected, atol=1e-5)


def test_mains_hum_does_not_leak_into_the_windows_of_a_zero_phase_model():
    def with_hum(raw):
        return raw.apply_function(lambda samples: samples + 2e-4 * np.sin(2 * np.pi * 50 * raw.times))

    model = fit_model(with_hum(session(1, 10)), notch=50, causal=False, window=(0.5, 2.49), audit=False)
    assert list(model.named_steps) == ["notch", "bandpass", "classifier"]
    with pytest.warns(UserWarning, match="ran backwards"):
        [run] = LiveDecoder(model, step=0.5).replay(with_hum(session(3, 4)))
    assert run.scores.hits == 4


def test_a_pipeline_without_a_window_or_probabilities_still_slides(signal):
    steps = (ChebyshevBandpass(8, 30, sfreq=SFREQ), Decimate(2), ChannelScaler(), WeightedCSP(2), LinearSVC())
    model = make_pipeline(*steps).fit(cut(recording(1).get_data()), LABELS)
    with pytest.warns(UserWarning, match=r"0\.5 to 3\.5 s is assumed"):
        decisions = decide(model, signal)
    expected = model.predict(windows(signal, 3 * SFREQ + 1))
    assert set(expected) == {"left", "right"}
    np.testing.assert_allclose(column(decisions, "probabilities"), expected[:, None] == model.classes_)
    assert np.isnan(column(decisions, "trust")).all()
    with pytest.raises(ValueError, match="`adapt` needs a WeightedCSPClassifier"):
        LiveDecoder(model, window=2, adapt=True)


def test_a_bare_classifier_is_told_its_band_and_rate(signal):
    bandpass = ChebyshevBandpass(8, 30, causal=True)
    model = WeightedCSPClassifier(2).fit(cut(bandpass.filter(recording(1).get_data(), SFREQ)), LABELS)
    decisions = decide(model, signal, [99], window=2, band=(8, 30), sfreq=SFREQ)
    expected = model.predict_proba(windows(bandpass.filter(signal, SFREQ)))
    np.testing.assert_allclose(column(decisions, "probabilities"), expected, atol=1e-5)
    with pytest.warns(UserWarning, match="no band-pass"), pytest.raises(ValueError, match="give `sfreq`"):
        decide(model, signal, window=2)


@pytest.mark.filterwarnings("ignore:Most trials are unlike", "ignore:Channel C3 is dead")
def test_missing_samples_are_bridged_or_corrected_alike_in_any_chunks(causal_model, signal):
    clean = decide(causal_model, signal)
    signal[2, :3] = signal[:, 400:405] = signal[0, 800:900] = np.nan
    signal[3, 410] = np.inf
    with pytest.warns(UserWarning, match="missing or marked bad: C3"):
        whole, chunked = (decide(causal_model, signal, edges) for edges in ((), range(0, 1536, 2)))
    for name in ("probabilities", "trust", "time"):
        np.testing.assert_allclose(column(chunked, name), column(whole, name), atol=1e-9)
    np.testing.assert_allclose(whole[0].probabilities, clean[0].probabilities, atol=0.05)
    assert whole[4].predicted == clean[4].predicted
    assert 0 < whole[4].trust < 0.9
    assert column(whole, "channel")[[0, 11, -1]].tolist() == ["", "C3", ""]
    np.testing.assert_allclose(whole[-1].probabilities, clean[-1].probabilities, atol=1e-3)


@pytest.mark.filterwarnings("ignore:Most trials are unlike")
def test_no_window_spans_a_gap_or_a_long_loss_of_every_channel(causal_model, signal):
    decoder = LiveDecoder(causal_model, step=0.5)
    assert len(decoder.push(signal[:, :300] + 1)) == 1
    decoder.reset()
    after = decoder.push(signal[:, 700:])
    fresh = decide(causal_model, signal[:, 700:])
    np.testing.assert_allclose(column(after, "probabilities"), column(fresh, "probabilities"))
    signal[:, 600:800] = np.nan
    times = column(decide(causal_model, signal), "time") * SFREQ
    assert times.tolist() == [end for end in range(255, 1536, STEP) if not 625 <= end <= 1029]


@pytest.mark.filterwarnings("ignore:Most trials are unlike")
def test_adapting_uses_each_sample_once_and_only_after_deciding_on_it(causal_model, signal):
    signal *= np.linspace(0.6, 1.5, len(CHANNELS))[:, None]
    classifier, expected = causal_model[-1], []
    for index, window in enumerate(windows(filtered(causal_model, signal))[:, None]):
        expected.append(classifier.predict_proba(window)[0])
        classifier = classifier if index % (LENGTH // STEP) else classifier.adapt(window)
    adapted = column(decide(causal_model, signal, [333], adapt=True), "probabilities")
    np.testing.assert_allclose(adapted, expected, atol=1e-5)
    assert not np.allclose(adapted, column(decide(causal_model, signal), "probabilities"), atol=1e-5)


def test_another_unit_is_noticed(causal_model, signal):
    with pytest.warns(UserWarning) as caught:
        decisions = decide(causal_model, 1e6 * signal)
    assert sum("Check `unit`" in str(each.message) for each in caught) == 1
    assert len(caught) <= 3 < len(decisions)


@pytest.mark.filterwarnings("ignore:.*left out 1 of 6 trials")
def test_replay_agrees_with_the_prediction_of_each_trial(causal_model, tmp_path):
    raw = recording(9).crop(0, 26).reorder_channels(CHANNELS[::-1])
    raw.info["bads"] = ["Fz"]
    folder = saved(raw, tmp_path / "later")
    with pytest.warns(UserWarning, match="Fz"):
        trials, [run] = (
            predict_trials(causal_model, folder),
            LiveDecoder(causal_model, step=0.5).replay(folder),
        )
    at_trials = run.decisions.set_index("time").loc[trials["onset"] + causal_model.calibration_.window[1]]
    numbers = ["p_left", "p_right", "trust"]
    np.testing.assert_allclose(at_trials[numbers], trials[numbers], atol=1e-5)
    assert at_trials["cue"].tolist() == at_trials["predicted"].tolist() == LABELS[:5]
    assert set(at_trials["channel"]) == set(trials["channel"]) == {"Fz"}
    assert run.cues["onset"].tolist()[:5] == [1, 6, 11, 16, 21]


def test_replay_starts_anew_at_a_break_and_needs_no_cues(causal_model, tmp_path):
    first, second = (recording(seed).crop(0, 4, include_tmax=False).set_annotations(None) for seed in (8, 9))
    expected = [each for raw in (first, second) for each in decide(causal_model, raw.get_data())]
    folder = saved(mne.concatenate_raws([first, second]), tmp_path / "joined")
    [run] = LiveDecoder(causal_model, step=0.5).replay(folder)
    np.testing.assert_allclose(run.decisions[["p_left", "p_right"]], column(expected, "probabilities"))
    assert run.decisions["time"][5] == 4 + 255 / SFREQ
    with pytest.raises(ValueError, match=r"No continuous segment .* as long as the `window`"):
        list(LiveDecoder(causal_model, window=5).replay(folder))


def test_mistakes_are_named(causal_model, signal):
    mistakes = {
        "fitted classifier": lambda: LiveDecoder(WeightedCSPClassifier()),
        "`step` must be a positive": lambda: LiveDecoder(causal_model, step=0),
        "a later end": lambda: LiveDecoder(causal_model, window=(2, 1)),
        "under two samples": lambda: LiveDecoder(causal_model, window=0.001).push(signal),
        "the limit is": lambda: LiveDecoder(causal_model, window=1e9).push(signal),
        "no band-pass": lambda: LiveDecoder(causal_model, band=(8, 30)),
        "sampled at 100 Hz": lambda: LiveDecoder(causal_model, sfreq=100),
        r"shape \(6, n_times\)": lambda: LiveDecoder(causal_model).push(signal.T),
        "one per sample": lambda: LiveDecoder(causal_model).push(signal, [0.0]),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(ValueError, match=message):
            mistake()
