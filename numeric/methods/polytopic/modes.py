"""Modes that the outputs cannot see. No gain moves them, so they cap the decay."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ....symbolic.balls import Array
from ....symbolic.structure import floats
from ...scales import scales
from .plant import Plant

_TOLERANCE = 1e-11


@dataclass(frozen=True)
class HiddenMode:
    eigenvalue: complex
    #: How fast it dies out by itself, in the units of `decay`. Negative if it grows.
    decay: float
    states: tuple[str, ...]
    #: Whether it is hidden for slopes in general, rather than for special ones.
    always: bool


def unobservable(A: Array, C: Array) -> Array:
    """An orthonormal basis of the largest invariant subspace of A in the kernel of C."""
    basis, test = np.eye(len(A)), C
    while basis.shape[1]:
        _, sizes, axes = np.linalg.svd(test)
        rank = int((sizes > _TOLERANCE).sum())
        if not rank:
            break
        basis = basis @ axes[rank:].T
        test = A @ basis - basis @ (basis.T @ A @ basis)
    return basis


def _slope_choices(plant: Plant) -> Iterator[Array]:
    """First a choice with nothing special about it, then the ones at which couplings vanish."""
    channels = plant.structure.channels
    lows, highs = (np.array([getattr(c, end) for c in channels]) for end in ("low", "high"))
    lows = np.where(np.isfinite(lows), lows, plant.centres - 1)
    highs = np.where(np.isfinite(highs), highs, plant.centres + 1)
    shares = np.random.default_rng(0).uniform(0.2, 0.8, len(channels))
    yield lows + (highs - lows) * shares[[channel.tie for channel in channels]]
    yield from (np.clip(0, lows, highs), lows, highs)
    # A linear part may cancel a term's slope: x^2 - 2 x has none at x = 1.
    columns, rows = plant.structure.directions
    linear = floats(plant.structure.A)
    for index, channel in enumerate(channels[:20]):
        pattern = np.outer(columns[:, index], rows[index])
        for slope in {*(-linear[pattern != 0] / pattern[pattern != 0]).tolist()}:
            if lows[index] < slope < highs[index]:
                tied = np.array([other.tie == channel.tie for other in channels])
                yield np.where(tied, slope, plant.centres)


def slowest_hidden_mode(plant: Plant) -> HiddenMode | None:
    model, size, sizes = plant.model, plant.size, scales(plant.model)
    rows = np.concatenate([sizes.states * sizes.rate, sizes.outputs])
    found: list[HiddenMode] = []
    for number, slopes in enumerate(_slope_choices(plant)):
        jacobian = plant.structure.jacobian(slopes) * sizes.states / rows[:, None]
        basis = unobservable(jacobian[:size], jacobian[size:])
        values, vectors = np.linalg.eig(basis.T @ jacobian[:size] @ basis)
        for value, shape in zip(values, np.abs(basis @ vectors).T, strict=True):
            decay = -math.log(max(abs(value), 1e-300)) if model.discrete else -value.real
            value, decay = (x * sizes.rate if abs(x) > 1e-7 else 0.0 for x in (value, decay))
            names = tuple(np.array(model.state_names)[shape > 1e-6 * shape.max()].tolist())
            found.append(HiddenMode(complex(value), float(decay), names, always=number == 0))
    lasting = [mode for mode in found if mode.always and mode.decay <= 0]
    return min(
        lasting or found, key=lambda m: (float(f"{m.decay:.9g}"), not m.always), default=None
    )
