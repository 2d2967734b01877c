"""Against real LSL outlets, which never leave this machine."""

import importlib.util
import re
import signal
import subprocess
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import islice

import numpy as np
import pytest

from tests.online.helpers import CHANNELS, SFREQ, recording
from tests.online.loopback import confined_lsl
from wgtcsp.cli._main import main
from wgtcsp.online import LiveDecoder
from wgtcsp.storage import save_model

PATIENCE = 90  # seconds; only a failing test waits so long
# A test run in the background would pass on its deafness to Ctrl-C.
INTERRUPTIBLE = """
import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
runpy.run_module("wgtcsp", run_name="__main__")
"""


@pytest.fixture(scope="session")
def lsl(tmp_path_factory):
    if not importlib.util.find_spec("mne_lsl"):
        pytest.skip("needs the 'live' extra")
    with pytest.MonkeyPatch.context() as patch:
        yield confined_lsl(tmp_path_factory.mktemp("lsl"), patch.setenv)


@pytest.fixture
def name():
    return f"amplifier-{uuid.uuid4().hex}"


@pytest.fixture
def model_file(causal_model, tmp_path):
    save_model(causal_model, tmp_path / "model")
    return str(tmp_path / "model")


def amplifier(lsl, name, channels=CHANNELS, unit=None, sfreq=SFREQ, named=True):
    info = lsl.StreamInfo(name, "EEG", len(channels), sfreq, "float64", "")
    if named:
        info.set_channel_names(list(channels))
    if unit:
        info.set_channel_units(unit)
    return lsl.StreamOutlet(info)


def send(outlet, samples, start):
    assert outlet.wait_for_consumers(PATIENCE)
    stamps = start + np.arange(samples.shape[1]) / SFREQ
    for part in np.array_split(np.arange(len(stamps)), 7):
        outlet.push_chunk(np.ascontiguousarray(samples[:, part].T), stamps[part])


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return result


def listen(lsl, name):
    [found] = wait_until(lambda: lsl.resolve_streams(2, name=name))
    inlet = lsl.StreamInlet(found)
    inlet.open_stream(PATIENCE)
    return inlet


@pytest.mark.filterwarnings("always")
def test_a_stream_is_decoded_and_published_through_nan_a_gap_a_stall_and_a_restart(
    lsl, name, causal_model, recwarn
):
    data = recording(9).get_data()
    data[2, 1100:1200] = np.nan
    stretches = [(data[:, :512], 100.0), (data[:, 1024:2048], 108.0), (data[:, 3072:3584], 50.0)]
    decoder, expected, received = LiveDecoder(causal_model, step=0.5), [], []
    for samples, start in stretches:
        decoder.reset()
        expected += decoder.push(samples, start + np.arange(samples.shape[1]) / SFREQ)

    def has_stalled():
        news = [str(each.message) for each in recwarn if re.search("stalled|is back", str(each.message))]
        return news and "stalled" in news[-1]

    def as_amplified(samples):
        return np.vstack([1e6 * samples[::-1], np.ones(samples.shape[1])])

    def play():
        outlet = amplifier(
            lsl, name, [*(f"EEG {each.upper()}" for each in CHANNELS[::-1]), "TRG"], "microvolts"
        )
        published = listen(lsl, f"{name}-out")
        send(outlet, as_amplified(data[:, :512]), 100.0)
        send(outlet, as_amplified(data[:, 1024:1500]), 108.0)
        wait_until(lambda: len(received) == 9)
        wait_until(has_stalled)
        send(outlet, as_amplified(data[:, 1500:2048]), 108.0 + 476 / SFREQ)
        wait_until(lambda: len(received) == 18)
        del outlet
        outlet = amplifier(lsl, name, unit="0")
        send(outlet, *stretches[2])
        rows = published.pull_chunk(PATIENCE, len(expected))
        return published.get_sinfo(PATIENCE).get_channel_names(), *map(np.copy, rows)

    decisions = decoder.stream(name, outlet=f"{name}-out", duration=PATIENCE, timeout=PATIENCE)
    with ThreadPoolExecutor(1) as pool, closing(decisions):
        playing = pool.submit(play)
        for decision in islice(decisions, len(expected)):
            received.append(decision)
        names, rows, stamps = playing.result()

    assert names == ["p_left", "p_right", "trust"]
    for got in (rows, [[*each.probabilities, each.trust] for each in received]):
        np.testing.assert_allclose(got, [[*each.probabilities, each.trust] for each in expected], atol=1e-5)
    np.testing.assert_allclose(stamps, [each.time for each in expected], atol=0.1)
    assert [each.channel for each in received] == [each.channel for each in expected]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sfreq": 250}, "sampled at 250 Hz, but the model was fitted at 128"),
        ({"channels": CHANNELS[1:]}, "lacks the channels C3; it has C4"),
        ({"channels": range(8), "named": False}, "8 channels and the model 6.* --ch-names"),
    ],
)
def test_a_stream_that_does_not_suit_the_model_is_refused(lsl, name, model_file, capsys, settings, message):
    outlet = amplifier(lsl, name, **settings)
    assert (
        main(["stream", model_file, "--name", outlet.name, "--duration", "5", "--timeout", str(PATIENCE)])
        == 2
    )
    assert re.search(message, capsys.readouterr().err)


def test_a_silent_stream_ends_with_the_duration_and_an_absent_one_is_named(lsl, name, model_file, capsys):
    outlet = amplifier(lsl, name)
    assert (
        main(["stream", model_file, "--name", outlet.name, "--duration", ".3", "--timeout", str(PATIENCE)])
        == 0
    )
    assert "Published 0 decisions" in capsys.readouterr().err
    assert main(["stream", model_file, "--name", "absent", "--timeout", ".1"]) == 2
    assert "No LSL stream named 'absent'" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_the_command_prints_decisions_until_ctrl_c(lsl, name, model_file):
    outlet = amplifier(lsl, name, named=False)
    flags = ["--name", name, "--unit", "uV", "--ch-names", ",".join(CHANNELS), "--adapt"]
    waits = ["--timeout", str(PATIENCE), "--duration", str(PATIENCE)]
    with subprocess.Popen(
        [sys.executable, "-c", INTERRUPTIBLE, "stream", model_file, *flags, *waits],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        send(outlet, 1e6 * recording(9).get_data()[:, 192:448], 100.0)
        line = process.stdout.readline()
        process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=PATIENCE)[1]
    assert line.split()[1] == "left"
    assert (process.returncode, errors.splitlines()[-1]) == (0, "Published 1 decisions")
    assert "Check --unit" not in errors


def test_without_the_extra_the_message_says_what_to_install(lsl, model_file, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "mne_lsl", None)
    assert main(["stream", model_file]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert "pip install mne-lsl" in line
