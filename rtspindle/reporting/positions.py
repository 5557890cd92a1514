"""Where the electrodes of the 10-20 system and its 10-10 extension lie on a spherical head."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from rtspindle.analysis.reference.channel import Floats
from rtspindle.engine.montage import matches

Position: TypeAlias = tuple[float, float]
"""Rightwards and forwards, as arcs from the vertex. The nasion, inion and ears are at 1."""

_STEP = np.pi / 10  # 10% of the arc from nasion to inion
_RING = 4 * _STEP  # from the vertex to the ring through Fpz, T7 and Oz
_ROWS = {"AF": "AF", "F": "F", "FC": "FT", "C": "T", "CP": "TP", "P": "P", "PO": "PO"}
"""From front to back, each with the name that it has on the ring."""
_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}


def locate(labels: Sequence[str]) -> dict[str, Position]:
    """For the labels that name one electrode, alone or against an ear or mastoid."""
    known = {name: _flattened(point) for name, point in _electrodes()}
    known |= {old: known[new] for old, new in _OLD_NAMES.items()}
    return {
        label: position
        for label in labels
        for name, position in known.items()
        if matches(label, (name, f"{name}[-:][AM][12]"))
    }


def _electrodes() -> Iterator[tuple[str, Floats]]:
    """Odd numbers are on the left, and even ones mirror them."""
    for name, bearing, left in (("Fp", 0, _STEP), ("O", np.pi, np.pi - _STEP)):
        yield f"{name}z", _point(_RING, bearing)
        yield from ((f"{name}1", _point(_RING, -left)), (f"{name}2", _point(_RING, left)))
    for index, (name, outer_name) in enumerate(_ROWS.items()):
        middle = _point((3 - index) * _STEP, 0)
        yield f"{name}z", middle
        for side, first in ((-1, 1), (1, 2)):
            end = _point(_RING, side * (index + 2) * _STEP)
            for quarter in range(4):
                label = f"{outer_name if quarter == 3 else name}{first + 2 * quarter}"
                yield label, _along(middle, end, (quarter + 1) / 4)


def _point(from_vertex: float, from_nose: float) -> Floats:
    across = np.sin(from_vertex)
    return np.array([across * np.sin(from_nose), across * np.cos(from_nose), np.cos(from_vertex)])


def _along(middle: Floats, end: Floats, share: float) -> Floats:
    """Part of the way round the circle that passes through a row's middle and both its ends."""
    normal = np.cross(end - middle, [1.0, 0, 0])
    centre = normal * (normal @ middle) / (normal @ normal)
    start, stop = middle - centre, end - centre
    angle = np.arccos(start @ stop / (start @ start))
    turned = np.sin((1 - share) * angle) * start + np.sin(share * angle) * stop
    return np.asarray(centre + turned / np.sin(angle))


def _flattened(point: Floats) -> Position:
    arc, bearing = np.arccos(min(point[2], 1)) / (np.pi / 2), np.arctan2(point[0], point[1])
    return float(arc * np.sin(bearing)), float(arc * np.cos(bearing))
