"""Reading the table ``erd``: its side, and its likeness to a model's patterns."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.evaluation._physiology._erd import BANDS
from wgtcsp.evaluation._physiology._scalp import hand_channels, sided_classes

_COLUMNS = ["subject", "band", "channels", "contralateral", "ipsilateral", "index"]
_FEWEST_CHANNELS = 3  # any two correlate perfectly


def lateralisation(erd: pd.DataFrame) -> pd.DataFrame:
    """Per subject and rhythm, the change over the hemisphere opposite the class's side and over its own."""
    rows = []
    for subject, own in erd.groupby("subject", sort=False) if len(erd) else ():
        classes, channels = sided_classes(own["label"].unique()), hand_channels(own["channel"].unique())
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
    """Compare a subject's ERD with the first pattern of each class; None if they have too little in common.

    A source adds power to a channel in proportion to its pattern's square. So each class's squared pattern,
    less those of the other classes, should look like the class's ERD, less that of the others. The ERD is
    taken in the ``bands`` (low and high in Hz, a row per pattern) of those patterns, and times each channel's
    baseline ``power``: in percent, it is equally large wherever the source outweighs the others.
    """
    labels = erd["label"].unique().tolist()
    leading = {label: classes.index(label) for label in labels if label in classes}
    hertz = np.array(list(BANDS.values()), float)
    edges = bands[list(leading.values()), :, np.newaxis]
    covered = (np.minimum(edges[:, 1], hertz[:, 1]) - np.maximum(edges[:, 0], hertz[:, 0])).clip(0)
    shares = dict(zip(BANDS, covered.sum(axis=0) / np.diff(hertz)[:, 0], strict=True))
    observed = np.zeros((len(labels), len(ch_names)))
    for band, rows in erd.groupby("band"):
        percent = rows.pivot(index="label", columns="channel", values="percent").loc[labels, ch_names]
        observed += shares[band] * percent.fillna(0).to_numpy() * power[band]
    expected = np.zeros_like(observed)
    for label, index in leading.items():
        expected[labels.index(label)] = patterns[index] ** 2 / (np.max(patterns[index] ** 2) or 1)
    observed, expected = (each - each.mean(axis=0) for each in (observed, expected))
    peaks = [ch_names[np.ptp(each, axis=0).argmax()] for each in (expected, observed)]
    observed, expected = (each - each.mean(axis=1, keepdims=True) for each in (observed, expected))
    if len(ch_names) < _FEWEST_CHANNELS or not (observed.any() and expected.any()):
        return None
    return Agreement(float(np.corrcoef(observed.ravel(), expected.ravel())[0, 1]), *peaks)
