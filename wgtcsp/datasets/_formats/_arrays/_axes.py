"""Which axis of an array is trials, channels and times."""

from collections.abc import Mapping, Sequence
from itertools import permutations

from wgtcsp.datasets._options import AXES

# An order is ruled out if it needs more channels than the densest EEG cap, or trials this short.
_MOST_CHANNELS = 260
_TOO_SHORT = 0.25  # seconds


def axis_order(
    source: str,
    shapes: Mapping[str, tuple[int, ...]],
    known: Mapping[str, int],
    sfreq: float,
    given: Sequence[str],
) -> tuple[str, ...]:
    """The one order that fits all ``shapes`` and the ``known`` lengths of axes. Never a guess."""
    found = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
    facts = " and ".join(f"{length} {axis}" for axis, length in known.items())
    ndim = len(next(iter(shapes.values())))
    if not 2 <= ndim <= len(AXES):
        raise ValueError(f"{source}: {found} is not trials by channels by times. Choose with `x_var`.")
    orders = [tuple(given)] if given else list(permutations(AXES[-ndim:]))
    orders = [order for order in orders if _fits(order, list(shapes.values()), known)]
    if not orders:
        problem = f"does not fit `axes` {','.join(given)}" if given else "fits no one axis order"
        expected = f", where labels and names call for {facts}" if known else ""
        raise ValueError(f"{source}: {found} {problem}{expected}. Check `axes`, `x_var` and `y_var`.")
    if len(orders) == 1:
        return orders[0]
    plausible = [order for order in orders if _is_plausible(_lengths(order, shapes[min(shapes)]), sfreq)]
    if len(plausible) == 1:
        return plausible[0]
    choices = " or ".join(f"`axes` {','.join(order)}" for order in (plausible or orders)[:3])
    raise ValueError(f"{source}: the axis order of {found} is ambiguous. Settle it, as with {choices}.")


def _lengths(order: Sequence[str], shape: Sequence[int]) -> dict[str, int]:
    return dict(zip(order, shape, strict=True))


def _fits(order: Sequence[str], shapes: Sequence[Sequence[int]], known: Mapping[str, int]) -> bool:
    if any(len(shape) != len(order) for shape in shapes):
        return False
    first, *others = (_lengths(order, shape) for shape in shapes)
    alike = all(other[axis] == first[axis] for other in others for axis in ("channels", "times"))
    return alike and all(first.get(axis) == length for axis, length in known.items())


def _is_plausible(lengths: Mapping[str, int], sfreq: float) -> bool:
    return lengths["channels"] <= _MOST_CHANNELS and lengths["times"] > _TOO_SHORT * sfreq
