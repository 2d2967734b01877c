import numpy as np
import pandas as pd
import pytest

from wgtcsp.report import write_replay
from wgtcsp.report._figures import replay_figure

CUES = pd.DataFrame(
    {"onset": 10.0 * np.arange(1, 12), "label": np.resize(["_a", r"$\x$"], 11), "duration": 4}
)


def decisions():
    """Right at 0.9 from 2 to 5 s after each cue; C3 is bad from 30 to 33 s; 44 to 47 s is lost."""
    time = np.arange(20, 1200) / 10
    lean = np.where(time // 10 % 2, 0.4, -0.4) * (time > 10) * (time % 10 >= 2) * (time % 10 <= 5)
    bad = (time > 30) & (time < 33)
    columns = {"p__a": 0.5 + lean, r"p_$\x$": 0.5 - lean, "trust": 1 - 0.9 * bad}
    frame = pd.DataFrame({"time": time, **columns, "channel": np.where(bad, "C3", "")})
    return frame[~frame["time"].between(44, 47)]


def test_the_average_follows_each_class_after_its_own_cues():
    lines = replay_figure(decisions(), CUES, "").axes[-1].lines[:2]
    for line in lines:
        np.testing.assert_allclose(np.interp([1, 3, 4.5, 7], *line.get_data()), [0.5, 0.9, 0.9, 0.5])


def test_cues_gaps_and_the_blamed_channel_are_where_they_happened():
    probabilities, trust = replay_figure(decisions(), CUES, "").axes[:2]
    shaded = sorted(
        path.vertices[:, 0].min() for bars in probabilities.collections for path in bars.get_paths()
    )
    assert shaded == [10, 20, 30, 40, 50, 60]
    time, values = map(np.asarray, trust.lines[0].get_data())
    assert time[np.isnan(values)] == pytest.approx([45.5])
    assert {text.get_text().strip() for text in trust.texts} == {"C3"}
    assert all(30 < text.get_position()[0] < 33 for text in trust.texts)


@pytest.mark.parametrize(
    ("name", "start", "rows", "cues"),
    [
        ("a.svg", b"<?xml", 300, CUES[["onset", "label"]][:1]),
        ("a.PNG", b"\x89PNG", 1, CUES),
        ("a.pdf", b"%PDF", 50, None),
    ],
)
def test_the_suffix_names_the_format(tmp_path, name, start, rows, cues):
    path = write_replay(decisions().drop(columns="channel")[:rows], tmp_path / name, cues=cues, title=r"$\x$")
    assert path.read_bytes().startswith(start)


def test_mistakes_are_named(tmp_path):
    with pytest.raises(ValueError, match=r"end it in \.svg"):
        write_replay(decisions(), tmp_path / "a.txt")
    with pytest.raises(ValueError, match="one or more rows"):
        write_replay(decisions()[:0], tmp_path / "a.svg")
    assert not list(tmp_path.iterdir())
