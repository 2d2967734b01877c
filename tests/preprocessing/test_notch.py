import numpy as np
import pytest
from scipy import signal

from wgtcsp.preprocessing import Notch

SFREQ = 500


def wave(freq, seconds):
    return np.sin(2 * np.pi * freq * np.arange(seconds * SFREQ) / SFREQ + 1)


@pytest.mark.parametrize("seconds", [1, 3, 60])
def test_hum_and_its_harmonics_go_and_the_rest_stays_in_place(seconds):
    brain = 4000 + wave(10, seconds) + wave(75, seconds)
    hum = 30 * wave(50, seconds) + 10 * wave(150, seconds)
    error = Notch().filter(brain + hum, SFREQ) - brain
    inner = slice(None) if seconds < 60 else slice(2 * SFREQ, -2 * SFREQ)
    assert error[inner].std() < 0.05


def test_mains_a_little_off_its_frequency_is_still_removed_from_a_trial():
    assert Notch().filter(wave(50.1, 3), SFREQ).std() < 0.05


def test_harmonics_and_width_mean_what_they_say():
    X = np.zeros((1, 1, 10))
    assert [len(Notch(sfreq=SFREQ, harmonics=n).fit(X).sos_) for n in (None, 2, 9)] == [4, 2, 4]
    sos = Notch(60, sfreq=SFREQ, harmonics=1, width=4).fit(X).sos_
    gains = np.abs(signal.sosfreqz(sos, [58, 60, 62, 120], fs=SFREQ)[1])
    np.testing.assert_allclose(gains, [0.5**0.5, 0, 0.5**0.5, 1], atol=0.01)


def test_chunks_come_out_as_the_whole_does():
    data = np.random.default_rng(0).normal(100, 1, size=(3, 2000)) + 20 * wave(50, 4)
    notch = Notch(sfreq=SFREQ, causal=True)
    stream, whole = notch.stream(), notch.filter(data, SFREQ)
    np.testing.assert_allclose(np.hstack([stream(part) for part in np.split(data, [1, 1, 700], 1)]), whole)
    assert whole[:, 1000:].std() == pytest.approx(1, abs=0.1)
    assert whole.mean() == pytest.approx(100, abs=0.1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"freq": 250}, "Nyquist"),
        ({"freq": -1}, "freq must be a positive"),
        ({"width": 50}, "width"),
        ({"harmonics": 0}, "harmonics must be"),
        ({"freq": 0.01, "width": 0.001}, "set at most"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        Notch(**settings).filter(np.zeros(10), SFREQ)
