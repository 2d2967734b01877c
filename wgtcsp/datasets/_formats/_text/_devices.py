"""The columns of exports that do not name them."""

import re
from collections.abc import Sequence
from pathlib import Path

# BrainFlow's boards that their number of columns tells apart: the first EEG column, and how many there are.
_BRAINFLOW_BOARDS = {
    7: (1, 4),  # Muse of 2016, Enophone
    8: (1, 4),  # Muse
    13: (1, 8),  # Knight, BioListener
    15: (1, 4),  # Ganglion
    19: (0, 8),  # Unicorn
    24: (1, 8),  # Cyton
    29: (9, 16),  # Galea
    32: (1, 16),  # Cyton with Daisy
    35: (1, 32),  # FreeEEG32
    36: (1, 32),  # Explore+
    131: (1, 128),  # FreeEEG128
}
_UNICORN_COUNTER = 15
_UNIX_TIME = re.compile(r"[1-3]([.,\s]?\d{3}){3}([.,]\d*)?|[1-3][.,]\d+e\+?0?9", re.IGNORECASE)
_OPENBCI_SIZES = (16, 8, 4)


def device_header(
    path: Path, preamble: Sequence[str], row: Sequence[str], ch_names: Sequence[str]
) -> list[str] | None:
    """Names for the cells of ``row``, if it and the lines above it are a known device's."""
    text, cells = "\n".join(preamble), [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    if emotiv := re.search(r"labels:\s*([^,;\t\n]+)", text, re.IGNORECASE):
        names = emotiv[1].split()
        fits = len(names) <= len(cells) and not any(";" in cell for cell in cells)
        return names + [f"Other{index}" for index in range(len(names), len(cells))] if fits else None
    if "%OpenBCI" in text or "%OBCI" in text:
        return _openbci(text, cells, ch_names)
    return _brainflow(path, cells, ch_names)


def with_electrodes(header: Sequence[str], ch_names: Sequence[str]) -> list[str]:
    """From version 5 on, OpenBCI's program writes a header, but only numbers the inputs in it."""
    inputs = [cell for cell in header if re.fullmatch(r"EXG Channel \d+", cell.strip())]
    names = dict(zip(inputs, _channels(len(inputs), ch_names), strict=True)) if ch_names else {}
    return [names.get(cell, cell) for cell in header]


def _openbci(preamble: str, cells: list[str], ch_names: Sequence[str]) -> list[str] | None:
    """Up to version 4 of its program: a counter, EEG, three other inputs, and the time of day."""
    time = next((index for index, cell in enumerate(cells) if ":" in cell), len(cells))
    stated = re.search(r"Number of channels\W+(\d{1,3})", preamble)
    count = int(stated[1]) if stated else next((size for size in _OPENBCI_SIZES if size < time), 0)
    if not 0 < count < time:
        return None
    others = [f"Aux{number}" for number in range(1, time - count)]
    clocks = ["Timestamp", *(f"Other{number}" for number in range(len(cells)))][: len(cells) - time]
    return ["Sample Index", *_channels(count, ch_names), *others, *clocks]


def _brainflow(path: Path, cells: list[str], ch_names: Sequence[str]) -> list[str] | None:
    """A counter, EEG, the board's other inputs, Unix time, and in all but early versions a marker."""
    time = next((index for index in range(len(cells))[-2:] if _UNIX_TIME.fullmatch(cells[index])), None)
    if time is None:
        return None
    first, count = _BRAINFLOW_BOARDS.get(time + 2, (1, len(ch_names)))
    counter = 0 if first else _UNICORN_COUNTER
    if max(count, 1) > time - first or not re.fullmatch(r"\d+([.,]0*)?|.*[eE]\+\d+", cells[counter]):
        return None
    if not count:
        raise ValueError(
            f"{path} looks like BrainFlow's, but its {len(cells)} columns do not tell the board. "
            "Name the EEG channels with `ch_names`."
        )
    names = [*(f"Other{index}" for index in range(time)), "Timestamp", "Marker"]
    names[counter] = "Sample Index"
    names[first : first + count] = _channels(count, ch_names)
    return names[: len(cells)]


def _channels(count: int, ch_names: Sequence[str]) -> list[str]:
    """With fewer names than the board has inputs, the rest were not connected."""
    if not ch_names:
        return [f"ch{number}" for number in range(1, count + 1)]
    return [*ch_names, *(f"Aux input {number + 1}" for number in range(len(ch_names), count))][:count]
