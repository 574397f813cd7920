"""Frequencies at which no gains have a quadratic Lyapunov function.

At a rejected frequency the filter can absorb the whole output error. Then z = 0, no gain acts, and
the error moves as the plant does. So the plant alone must meet the circle criterion there. For one
slope, with the others frozen, that criterion is necessary too, by the S-lemma.
"""

import math
from collections.abc import Iterator

import numpy as np

from ....symbolic.language.constants import Array
from ....symbolic.lure.structure import Structure
from .exosystem import Exosystem


def circle_obstacle(exosystem: Exosystem, structure: Structure) -> str | None:
    """The reason and its remedy, if a slope of the plant's `structure` rules out a proof."""
    for frequency, radians in zip(exosystem.frequencies, exosystem.radians, strict=True):
        if any(frequency not in own for own in exosystem.by_output):
            continue
        pole = np.exp(1j * radians) if exosystem.model.discrete else 1j * radians
        for channel in map(structure.channels.__getitem__, _violations(structure, pole)):
            remedy = "A narrower [domain] or another frequency may have one."
            if math.isinf(channel.high - channel.low):
                remedy = f"As it stands, {structure.unbounded(channel)}"
            return (
                f"At {exosystem.spell(frequency)} the filter opens the loop, and the plant alone "
                f"fails the circle criterion for the slopes of "
                f"{structure.spell(structure.terms[channel.term])}. So no gains have a quadratic "
                f"Lyapunov function for all of them. {remedy}"
            )
    return None


def _violations(structure: Structure, pole: complex) -> Iterator[int]:
    box, size = structure.box, len(structure.states)
    (columns, rows), finite = structure.directions, box.cut_off()
    for index in box.varying:
        if box.ties.count(box.ties[index]) > 1 or index in box.without_sector(False):
            continue
        for frozen in (finite.centres, finite.lows, finite.highs):
            slopes: Array = np.where(np.arange(len(box)) == index, box.anchors, frozen)
            resolvent = pole * np.eye(size) - structure.jacobian(slopes)[:size]
            try:
                loop = rows[index] @ np.linalg.solve(resolvent, columns[:size, index])
            except np.linalg.LinAlgError:
                continue
            if box.sides[index] * loop.real - 1 / box.widths[index] > 1e-9 * abs(loop):
                yield index
