"""Modes that the outputs cannot see. No gain moves them, so they cap the decay."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...errors import Reason
from ...symbolic.language.constants import Array, floats
from ...symbolic.model import Model
from ..plant.lure import LurePlant
from ..plant.scales import scales

_TOLERANCE = 1e-11


@dataclass(frozen=True)
class HiddenMode:
    eigenvalue: complex
    #: How fast it dies out by itself, in the units of `decay`. Negative if it grows.
    decay: float
    states: tuple[str, ...]
    #: Whether it is hidden, and no faster, at every slope that was tried.
    always: bool = False

    @property
    def reason(self) -> Reason:
        """Why there is no design with a decay beyond this mode's."""
        return Reason.UNDETECTABLE if self.always and self.decay <= 0 else Reason.INFEASIBLE


def unobservable(A: Array, C: Array, *others: Array) -> Array:
    """An orthonormal basis of the largest subspace in the kernel of C that A and `others` keep."""
    seen, news = np.zeros((len(A), 0)), C.T
    while seen.shape[1] < len(A):
        for _ in range(2):  # once leaves too much rounding behind
            news = news - seen @ (seen.T @ news)
        axes, sizes, _ = np.linalg.svd(news, full_matrices=False)
        if not (axes := axes[:, sizes > _TOLERANCE]).size:
            break
        axes = np.linalg.qr(axes - seen @ (seen.T @ axes))[0]
        seen, news = np.hstack([seen, axes]), np.hstack([M.T @ axes for M in (A, *others)])
    return np.asarray(np.linalg.qr(seen, mode="complete")[0][:, seen.shape[1] :])


def modes_within(motion: Array, basis: Array) -> Iterator[tuple[complex, Array]]:
    """The poles and the shapes of the motion in a subspace that it keeps."""
    poles, shapes = np.linalg.eig(basis.T @ motion @ basis)
    return zip(map(complex, poles), (basis @ shapes).T, strict=True)


def moved_states(model: Model, shape: Array, least: float = 1e-6) -> tuple[str, ...]:
    """Those whose part in a mode's shape is above this share of the largest."""
    parts = np.abs(shape)
    return tuple(itertools.compress(model.state_names, parts > least * parts.max()))


def hautus_test(A: Array, C: Array, pole: complex) -> tuple[float, Array]:
    """How far [A - pole I; C] is from losing rank, and the shape that comes nearest."""
    _, sizes, axes = np.linalg.svd(np.vstack([A - pole * np.eye(len(A)), C]))
    return float(sizes[-1]), axes[-1].conj()


def spell_pole(pole: complex) -> str:
    return f"{pole.real:.4g}" + (f" +- {abs(pole.imag):.4g}j" if pole.imag else "")


def slope_choices(plant: LurePlant) -> Iterator[Array]:
    """First a choice with nothing special about it, then the ones at which couplings vanish."""
    channels = plant.structure.channels
    lows, highs = plant.box.cut_off().lows, plant.box.cut_off().highs
    shares = np.random.default_rng(0).uniform(0.2, 0.8, len(channels))
    yield lows + (highs - lows) * shares[list(plant.box.ties)]
    yield from (np.clip(0, lows, highs), lows, highs)
    # A linear part may cancel a term's slope: x^2 - 2 x has none at x = 1.
    columns, rows = plant.structure.directions
    linear = floats(plant.structure.A)
    for index, channel in enumerate(channels[:20]):
        pattern = np.outer(columns[:, index], rows[index])
        for slope in {*(-linear[pattern != 0] / pattern[pattern != 0]).tolist()}:
            if lows[index] < slope < highs[index]:
                tied = np.array([other.tie == channel.tie for other in channels])
                yield np.where(tied, slope, plant.box.centres)


def slowest_hidden_mode(plant: LurePlant) -> HiddenMode | None:
    size, sizes = plant.size, scales(plant.model)
    rows = np.concatenate([sizes.states * sizes.rate, sizes.outputs])
    jacobians = [
        plant.structure.jacobian(slopes) * sizes.states / rows[:, None]
        for slopes in slope_choices(plant)
    ]
    # A hidden direction that turns with the slopes may be seen over time: only one that all of
    # them share makes the model undetectable.
    motions = [jacobian[:size] for jacobian in jacobians]
    shared = unobservable(motions[0], np.vstack([j[size:] for j in jacobians]), *motions[1:])
    everywhere = [_slowest(plant, motion, shared) for motion in motions]
    anywhere = [_slowest(plant, j[:size], unobservable(j[:size], j[size:])) for j in jacobians]
    slowest = min(filter(None, anywhere), key=_decay, default=None)
    best_case = max(filter(None, everywhere), key=_decay, default=None)
    if slowest and best_case and best_case.decay <= max(slowest.decay * (1 + 1e-9), 0):
        return replace(best_case, always=True)
    return slowest


def is_aliased(plant: LurePlant) -> bool:
    """Whether sampling may hide a mode of this linear plant: two of its poles fall on one."""
    if plant.period is None:
        return False
    turns = np.linalg.eigvals(floats(plant.structure.A)[: plant.size]) * plant.period / (2j * np.pi)
    gaps = np.subtract.outer(turns, turns)
    return bool(((np.abs(gaps - gaps.real.round()) < 1e-4) & (np.abs(gaps) > 0.5)).any())


def _decay(mode: HiddenMode) -> float:
    return mode.decay


def _slowest(plant: LurePlant, motion: Array, basis: Array) -> HiddenMode | None:
    model, rate = plant.model, scales(plant.model).rate
    modes = []
    for pole, shape in modes_within(motion, basis):
        decay = -math.log(max(abs(pole), 1e-300)) if model.discrete else -pole.real
        pole, own = (x * rate if abs(x) > 1e-7 else 0.0 for x in (pole, decay))
        modes.append(HiddenMode(complex(pole), own.real, moved_states(model, shape)))
    return min(modes, key=_decay, default=None)
