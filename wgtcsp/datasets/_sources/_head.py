"""The physics of the simulator: dipoles in a head, and the signals that they carry."""

import numpy as np
from scipy.spatial.transform import Rotation

from wgtcsp._types import Array
from wgtcsp.preprocessing import standard_positions

_CENTRE = np.array([0.0, 0.015, 0.04])  # of the brain, in head coordinates
_CORTEX_RADIUS = 0.06
_SMEAR = 0.02  # metres; the skull blurs a dipole as if it lay this much further away
# Any first few of these cover the head.
_FIRST_ELECTRODES = "C3 C4 F7 Pz Fz T7 T8 F8 Cz P3 P4 F3 F4 Oz Fp1 Fp2"


def electrode_names(count: int) -> list[str]:
    """Standard electrodes; past the first sixteen, each is the farthest from those before it."""
    positions = standard_positions()
    names = _FIRST_ELECTRODES.split()
    scalp = [name for name, position in positions.items() if position[2] > 0]
    points = np.array([positions[name] for name in scalp])
    distance = np.min([np.linalg.norm(points - positions[name], axis=1) for name in names], axis=0)
    while len(names) < count:
        farthest = distance.argmax()
        names.append(scalp[farthest])
        distance = np.minimum(distance, np.linalg.norm(points - points[farthest], axis=1))
    return names[:count]


def random_dipoles(rng: np.random.Generator, count: int) -> Array:
    """Places in the upper half of the brain, and directions; shape ``(2, count, 3)``."""
    outward = _unit(rng.normal(size=(count, 3)))
    outward[:, 2] = np.abs(outward[:, 2])
    places = _CORTEX_RADIUS * rng.uniform(0.75, 1.0, (count, 1)) * outward
    return np.stack([places, _unit(outward + 0.5 * rng.normal(size=(count, 3)))])


def refold(rng: np.random.Generator, dipoles: Array) -> Array:
    """The same sources in another brain: about a centimetre away, and tilted."""
    places, directions = dipoles
    places = places + rng.normal(0, 0.006, places.shape)
    return np.stack([places, _unit(directions + rng.normal(0, 0.3, directions.shape))])


def lead_field(rng: np.random.Generator, dipoles: Array, names: list[str]) -> Array:
    """``(channels, sources)`` gains for one fitting of the cap: a little askew, with uneven contact."""
    electrodes = np.array([standard_positions()[name] for name in names]) - _CENTRE
    electrodes = Rotation.from_rotvec(rng.normal(0, 0.04, 3)).apply(electrodes)
    places, directions = dipoles
    offsets = electrodes[:, np.newaxis] - places
    gains = (offsets * directions).sum(axis=2) / ((offsets**2).sum(axis=2) + _SMEAR**2) ** 1.5
    gains /= np.sqrt((gains**2).mean(axis=0))
    return gains * rng.lognormal(0, 0.1, (len(names), 1))


def coloured_noise(rng: np.random.Generator, shape: tuple[int, ...], amplitudes: Array) -> Array:
    """Gaussian noise of unit variance whose spectrum along the last axis follows ``amplitudes``."""
    amplitudes = amplitudes / np.sqrt(np.mean(amplitudes**2, axis=-1, keepdims=True))
    return np.fft.irfft(np.fft.rfft(rng.standard_normal(shape)) * amplitudes, shape[-1])


def artefact(rng: np.random.Generator, n_channels: int, freqs: Array, n_times: int) -> Array:
    """A burst of muscle, a loose electrode or a movement, of unit amplitude where it is strongest."""
    spectrum, n_hit = (
        (freqs / (freqs + 20), max(1, n_channels // 5)),
        (1 / np.sqrt(freqs + 1), 1),
        (1 / (freqs + 4), max(1, n_channels // 2)),
    )[rng.integers(3)]
    time = np.linspace(0, 1, n_times)
    envelope = np.exp(-0.5 * ((time - rng.uniform(0.2, 0.8)) / rng.uniform(0.1, 0.3)) ** 2)
    burst = np.zeros((n_channels, n_times))
    hit = rng.choice(n_channels, n_hit, replace=False)
    burst[hit] = envelope * coloured_noise(rng, (n_hit, n_times), spectrum)
    return burst


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
