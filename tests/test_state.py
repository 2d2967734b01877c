from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest

from wgtcsp._state import Floats, Integers, ListOf, Maybe, Number, Record, Size


class View(NamedTuple):
    whitener: np.ndarray
    gain: float | None


@dataclass(frozen=True)
class Bank:
    n_channels: int
    views: tuple[View, ...]
    picks: np.ndarray


VIEW = Record(View, whitener=Floats("rank", "channels"), gain=Maybe(Number()))
BANK = Record(
    Bank, n_channels=Size("channels"), views=ListOf(VIEW, "views"), picks=Integers(2, index_of="views")
)


def plain():
    return BANK.dump(Bank(3, (View(np.eye(3), None), View(np.ones((2, 3)), 0.5)), np.array([1, 0])))


def test_nested_records_come_back_and_each_item_has_its_own_new_axes():
    bank = BANK.load(plain(), "bank", {})
    assert (type(bank), type(bank.views), type(bank.views[1])) == (Bank, tuple, View)
    assert [(view.whitener.shape, view.gain) for view in bank.views] == [((3, 3), None), ((2, 3), 0.5)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n_channels": 4}, r"bank.views\[0\].whitener has 3 channels, but bank.n_channels has 4"),
        ({"n_channels": True}, "must be a count"),
        ({"views": [{"whitener": np.eye(3), "gain": np.inf}]}, "gain must be finite"),
        ({"views": [{"whitener": np.eye(3)}]}, r"views\[0\] lacks gain"),
        ({"views": None}, "must be a list"),
        ({"picks": np.array([0, 2])}, "points outside the views"),
        ({"picks": np.array([0])}, "length 1, not 2"),
        ({"other": 1}, "'other' is not part of bank"),
    ],
)
def test_what_breaks_a_declaration_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        BANK.load(plain() | change, "bank", {})
