"""The names and positions of the 10-05 system's electrodes."""

import re
from functools import cache

import mne

from wgtcsp._types import Array
from wgtcsp.preprocessing._trials import channel_key

DECORATION = re.compile(r"^(eeg|raw)[ ._:-]+|[ _-]+(ref|le|avg)$", re.IGNORECASE)


@cache
def standard_positions() -> dict[str, Array]:
    """Head coordinates of the electrodes of the 10-05 system."""
    known = mne.channels.get_builtin_montages()  # MNE 1.13 renamed it
    montage = mne.channels.make_standard_montage(
        "colin27_1005" if "colin27_1005" in known else "standard_1005"
    )
    montage.apply_trans(mne.channels.compute_native_head_t(montage))
    return dict(montage.get_positions()["ch_pos"])


@cache
def _standard_spellings() -> dict[str, str]:
    return {name.casefold(): name for name in standard_positions()}


def standard_name(name: str) -> str:
    """``FC3`` for ``Fc3.`` or ``EEG FC3-REF``; other names stay as they are."""
    return _standard_spellings().get(channel_key(DECORATION.sub("", name.strip())), name.strip())
