import numpy as np
import pytest

from wgtcsp.preprocessing import Decimate


def tone(frequency, sfreq):
    return np.sin(2 * np.pi * frequency * np.arange(4 * sfreq) / sfreq)[np.newaxis, np.newaxis]


@pytest.mark.parametrize(("sfreq", "factor"), [(512, 8), (250, 3), (160, 2), (100, 1)])
def test_the_factor_follows_the_rate_and_the_band_survives(sfreq, factor):
    x = tone(29, sfreq)
    decimate = Decimate(sfreq=sfreq).fit(x)
    assert (decimate.factor_, decimate.output_sfreq_) == (factor, sfreq / factor)
    np.testing.assert_allclose(decimate.transform(x)[..., 40:-40], x[..., ::factor][..., 40:-40], atol=3e-3)


@pytest.mark.parametrize("frequency", [34, 50, 60, 120])
def test_nothing_folds_into_the_band(frequency):
    assert np.abs(Decimate(sfreq=512).fit_transform(tone(frequency, 512))[..., 40:-40]).max() < 2e-3


def test_a_factor_works_without_a_rate():
    assert np.abs(Decimate(4).fit_transform(tone(50, 256))[..., 40:-40]).max() < 2e-3


def test_an_offset_stays_exact_up_to_the_edges():
    out = Decimate(sfreq=512).fit_transform(np.full((2, 3, 101), 4200))
    np.testing.assert_allclose(out, np.full((2, 3, 13), 4200.0), rtol=1e-12)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"factor": 8, "sfreq": 160}, "at most 2"),
        ({"factor": 0}, "factor"),
        ({}, "set sfreq"),
        ({"sfreq": 50}, "Nyquist"),
    ],
)
def test_bad_parameters_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        Decimate(**settings).fit(np.zeros((2, 2, 50)))
