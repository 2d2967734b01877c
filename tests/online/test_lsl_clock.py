"""Time stamps as amplifiers give them, without a stream."""

import numpy as np
import pytest

from wgtcsp.online._lsl import StreamClock

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SFREQ = 250


def gaps(stamps):
    clock, firsts = StreamClock("It", SFREQ), range(0, len(stamps), 20)
    return [first + gap for first in firsts for gap in clock.gaps(stamps[first : first + 20])]


def in_chunks(rate, seconds=8):
    """Chunks of ten that are stamped on arrival, up to 40 ms late."""
    late = np.random.default_rng(0).uniform(0, 0.04, seconds * SFREQ // 10).repeat(10)
    return 1000 + np.arange(seconds * SFREQ) / rate + late


def test_jitter_is_no_gap_but_a_short_loss_and_a_new_clock_are():
    stamps = in_chunks(SFREQ)
    assert gaps(stamps) == []
    stamps[700:] += 0.2
    stamps[1500:] -= 500
    with pytest.warns(UserWarning, match=r"lost 0\.[12]\d s"):
        assert gaps(stamps) == [700, 1500]


@pytest.mark.parametrize("rate", [256, 200])
def test_the_real_rate_is_compared_with_the_stated_one(rate):
    with pytest.warns(UserWarning, match=f"states 250 Hz, but its time stamps show ({rate - 1}|{rate})"):
        assert gaps(in_chunks(rate)) == []
