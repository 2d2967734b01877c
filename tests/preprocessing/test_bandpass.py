import numpy as np
import pytest
from scipy import signal

from wgtcsp.preprocessing import ChebyshevBandpass


def tone(frequency, sfreq, seconds=12):
    return np.sin(2 * np.pi * frequency * np.arange(seconds * sfreq) / sfreq)[np.newaxis, np.newaxis]


def middle(x):
    return x[..., x.shape[-1] // 3 : -x.shape[-1] // 3]


@pytest.mark.parametrize("sfreq", [128, 512, 5000])
def test_the_band_passes_without_delay_and_the_rest_is_stopped(sfreq):
    bandpass = ChebyshevBandpass(sfreq=sfreq)
    for frequency in (4, 10, 28):
        x = tone(frequency, sfreq)
        assert np.abs(middle(bandpass.fit_transform(x) - x)).max() < 0.115  # 0.5 dB, twice
    for frequency in (1, 50):
        assert np.abs(middle(bandpass.fit_transform(tone(frequency, sfreq)))).max() < 2e-3


@pytest.mark.parametrize("causal", [False, True])
def test_a_headset_offset_leaves_no_trace(causal):
    X = np.random.default_rng(0).normal(size=(3, 2, 256))
    X[:, 1] = 0
    bandpass = ChebyshevBandpass(sfreq=256, causal=causal).fit(X)
    np.testing.assert_allclose(bandpass.transform(X + 4200), bandpass.transform(X), atol=1e-9)
    assert not bandpass.transform(X + 4200)[:, 1].any()


def test_causal_is_scipys_filter_started_at_rest():
    x = np.random.default_rng(0).normal(5, 1, size=400)
    sos = signal.cheby1(5, 0.5, [8, 30], "bandpass", fs=160, output="sos")
    expected, _ = signal.sosfilt(sos, x, zi=signal.sosfilt_zi(sos) * x[0])
    np.testing.assert_allclose(ChebyshevBandpass(8, 30, causal=True).filter(x, 160), expected, atol=1e-10)


def test_live_chunks_come_out_as_in_training():
    x = np.random.default_rng(0).normal(4000, 20, size=(3, 500))
    bandpass = ChebyshevBandpass(sfreq=128, causal=True)
    expected = bandpass.fit_transform(x[np.newaxis])[0]
    stream = bandpass.stream()
    first = [stream(chunk) for chunk in np.split(x[:, :200], [0, 1, 33, 33], axis=1)]
    with pytest.raises(ValueError, match="NaN"):
        stream(np.full((3, 4), np.nan))
    with pytest.raises(ValueError, match=r"shape \(3, n_times\)"):
        stream(x[:2])
    np.testing.assert_allclose(np.hstack([*first, stream(x[:, 200:])]), expected, atol=1e-9)
    stream.reset()
    np.testing.assert_allclose(stream(x), expected, atol=1e-9)


def test_a_zero_phase_filter_cannot_stream():
    with pytest.raises(ValueError, match="causal=True"):
        ChebyshevBandpass(sfreq=128).stream()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sfreq": None}, "set sfreq"),
        ({"sfreq": 60}, "high edge .* Nyquist"),
        ({"low": 40}, "low edge"),
        ({"low": 0}, "low must be a positive"),
        ({"order": 2.5}, "order"),
        ({"ripple": float("nan")}, "ripple"),
    ],
)
def test_bad_parameters_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        ChebyshevBandpass(**{"sfreq": 160} | settings).fit(np.zeros((2, 2, 50)))


@pytest.mark.parametrize("n_times", [1, 2, 30, 500])
def test_filtering_both_ways_is_scipys_with_three_cycles_of_padding(n_times):
    X = np.random.default_rng(0).normal(size=(2, 3, n_times))
    bandpass = ChebyshevBandpass(8, 30, sfreq=160).fit(X)
    expected = signal.sosfiltfilt(bandpass.sos_, X - X[..., :1], padlen=min(n_times - 1, 60))
    np.testing.assert_allclose(bandpass.transform(X), expected, atol=1e-12)
