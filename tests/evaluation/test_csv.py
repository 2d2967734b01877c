import csv

import numpy as np
import pandas as pd
import pytest

from wgtcsp.evaluation import write_csv
from wgtcsp.evaluation._tables import read_csv, to_csv

FORMULAS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "\r=1", " =1", "-1\n=2"]
AWKWARD = [
    "'",
    "'=1",
    "''x",
    "007",
    "NA",
    "nan",
    "",
    " ",
    "a,b",
    'say "x"',
    "a\nb",
    "a\rb",
    "a;=1",
    "<b>",
    "左",
    "-1",
]


@pytest.mark.parametrize("text", FORMULAS + AWKWARD)
def test_text_and_numbers_read_back_exactly(tmp_path, text):
    frame = pd.DataFrame(
        {"label": [text, "x"], "=count": [-3, 4], "score": [0.1 + 0.2, np.nan], "one": [1.0, 1.0]}
    )
    write_csv(frame, tmp_path / "t.csv")
    pd.testing.assert_frame_equal(read_csv(tmp_path / "t.csv", text=["label"]), frame, check_exact=True)


def test_no_cell_or_heading_starts_a_formula(tmp_path):
    write_csv(pd.DataFrame({"=head": FORMULAS}), tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(newline="") as file:
        assert [row[0] for row in csv.reader(file)] == ["'" + text for text in ["=head", *FORMULAS]]


def test_a_semicolon_cannot_open_a_cell():
    assert to_csv(pd.DataFrame({"label": ["a;=1+1"]})).splitlines()[1] == '"a;=1+1"'


def test_plain_text_and_signed_numbers_are_left_alone():
    assert (
        to_csv(pd.DataFrame({"label": ["left", "-1"], "kappa": [-0.5, 1.0]}))
        == "label,kappa\nleft,-0.5\n-1,1.0\n"
    )
