"""Reading the table ``erd``: its side, and its likeness to a model's patterns."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.evaluation._physiology._erd import BANDS
from wgtcsp.evaluation._physiology._scalp import hand_channels, sided_classes
from wgtcsp.spatial import peak_values

_COLUMNS = ["subject", "band", "channels", "contralateral", "ipsilateral", "index"]
_FEWEST_CHANNELS = 3  # any two correlate perfectly


def lateralisation(erd: pd.DataFrame) -> pd.DataFrame:
    """Per subject and rhythm, the change over the hemisphere opposite the class's side and over its own."""
    rows = []
    for subject, own in erd.groupby("subject", sort=False) if len(erd) else ():
        live = own.dropna(subset="percent")["channel"].unique()  # a flat channel has no change
        classes, channels = sided_classes(own["label"].unique()), hand_channels(live)
        for band, changes in own[own["band"].isin(["mu", "beta"])].groupby("band", sort=False):
            if classes and channels:
                table = changes.pivot(index="label", columns="channel", values="percent")
                square = table.loc[list(classes), list(channels)].to_numpy()  # left first, both ways
                opposite, same = np.trace(square[::-1]) / 2, np.trace(square) / 2
                rows.append((subject, band, " and ".join(channels), opposite, same, same - opposite))
    return pd.DataFrame(rows, columns=_COLUMNS if rows else None)


class Agreement(NamedTuple):
    """The correlation over channels, and the channel at which either map is strongest."""

    r: float
    pattern_peak: str
    erd_peak: str


def pattern_agreement(
    erd: pd.DataFrame,
    power: Mapping[str, Sequence[float]],
    patterns: Array,
    classes: Sequence[str],
    bands: Array,
    ch_names: Sequence[str],
) -> Agreement | None:
    """Compare a subject's ERD with the leading patterns; None if they have too little in common.

    A source adds power to a channel in proportion to its pattern's square. So with two classes, the squares
    of their first patterns should differ as their ERD does. With more, the class in which a source is
    strongest does not say in which it weakens, so only the places are compared at which the classes differ.

    The ERD is taken in the patterns' ``bands`` (low and high in Hz, a row per pattern), and times each
    channel's baseline ``power``: in percent, it is equally large wherever the source outweighs the others.
    """
    labels = erd["label"].unique().tolist()
    signs = {
        classes.index(label): sign for label, sign in zip(labels, (1, -1), strict=False) if label in classes
    }
    if len(labels) > 2:
        signs = dict.fromkeys(range(min(len(labels), len(patterns))), 1)
    hertz = np.array(list(BANDS.values()), float)
    edges = bands[list(signs), :, np.newaxis]
    covered = (np.minimum(edges[:, 1], hertz[:, 1]) - np.maximum(edges[:, 0], hertz[:, 0])).clip(0)
    shares = dict(zip(BANDS, covered.sum(axis=0) / np.diff(hertz)[:, 0], strict=True))
    observed = np.zeros((len(labels), len(ch_names)))
    for band, rows in erd.groupby("band"):
        percent = rows.pivot(index="label", columns="channel", values="percent").loc[labels, ch_names]
        observed += shares[band] * percent.fillna(0).to_numpy() * power[band]
    observed = observed[0] - observed[1] if len(labels) == 2 else observed.std(axis=0)
    expected = np.array([*signs.values()]) @ (patterns / peak_values(patterns))[list(signs)] ** 2
    if len(ch_names) < _FEWEST_CHANNELS or not (np.ptp(observed) and np.ptp(expected)):
        return None
    peaks = (ch_names[np.abs(each).argmax()] for each in (expected, observed))
    return Agreement(float(np.corrcoef(observed, expected)[0, 1]), *peaks)
