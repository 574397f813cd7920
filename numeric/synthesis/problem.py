"""The design problem for a plant in Lur'e form, in floats."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...symbolic.language.constants import Array, floats
from ...symbolic.lure.slopes import SlopeBox
from ..plant.lure import LurePlant
from ..plant.noise import NoiseLevels, disturbance_levels
from .budget import Budget
from .extended import Matrix
from .solver import MAX_BYTES, Formulation

FEW_VERTICES = 64
#: Operations in one step of the solver, for a few seconds in all and for about a minute.
CHEAP_WORK, _BEARABLE_WORK = 1e9, 2e10


@dataclass(frozen=True, eq=False)
class LureProblem:
    """Find L and V = e' P e with V' <= -beta V, for

        e' = [I, -L] (A e + G p + noise d),    p_c = slope_c H_c e,    0 <= slope_c <= width_c.

    Discrete time has the same form, where e' stands for (e(next) - e) / step.
    """

    A: Array
    G: Array
    H: Array
    box: SlopeBox
    noise: Array
    #: The error that counts is weight e.
    weight: Array
    beta: float
    #: 0 in continuous time.
    step: float
    objective: str
    at_vertices: bool
    #: The outputs that may be injected into the arguments, with gains that the solver chooses.
    injected: tuple[int, ...] = ()

    @classmethod
    def of(
        cls,
        form: Formulation,
        matrices: tuple[Array, Array, Array],
        noise: Array,
        weight: Array,
        decay: float = 0.0,
        objective: str = "h2",
    ) -> LureProblem:
        """From A, G and H with any slopes, by a loop transformation. Constant slopes go into A.

        In discrete time `decay` is for one step.
        """
        form.require_room()
        (A, G, H), box, varying = matrices, form.box, form.box.varying
        A = A + G * box.anchors @ H - form.discrete * np.eye(*A.shape)
        sectors = replace(box, lows=np.zeros(len(box)), highs=box.widths)[varying]
        return cls(
            A, (G * box.sides)[:, varying], H[varying], sectors, noise, weight,
            beta_for(decay, form.discrete), float(form.discrete), objective, form.at_vertices,
        )  # fmt: skip

    @property
    def size(self) -> int:
        return int(self.A.shape[1])

    @property
    def widths(self) -> Array:
        return self.box.highs

    def beta_with(self, margin: float) -> float:
        """In discrete time V cannot fall by more than all of it, so a margin must fit in."""
        room = 1 / self.step - self.beta if self.step else math.inf
        return self.beta + margin * min(self.beta, room)

    def middle(self) -> Array:
        return np.asarray(self.A + self.G * self.box.radii @ self.H)

    def growth(self, gain: Array) -> Array:
        """At each vertex, the least c with V' <= c V, for V = e' e."""
        slopes = np.array(list(self.box.vertices()))
        stacked = self.A + (self.G * slopes[:, None, :]) @ self.H
        motions = stacked[:, : self.size] - gain @ stacked[:, self.size :]
        turned = motions.transpose(0, 2, 1)
        return np.linalg.eigvalsh(motions + turned + self.step * turned @ motions)[:, -1]


@dataclass(frozen=True, eq=False)
class Candidate:
    """What a solver proposes."""

    P: Matrix
    gain: Array
    injection: Array
    multipliers: Array
    cost: float = math.inf


def beta_for(decay: float, discrete: bool) -> float:
    """The beta for which sqrt(V) falls as exp(-decay t)."""
    return -math.expm1(-2 * decay) if discrete else 2 * decay


def formulations(
    base: Formulation,
    asked: str = "auto",
    *,
    most_vertices: int = FEW_VERTICES,
    most_work: float = CHEAP_WORK,
    budget: Budget | None = None,
) -> Iterator[Formulation]:
    """What to try, in order. Vertices are less conservative, and multipliers cost less."""
    box, vertices = base.box, replace(base, at_vertices=True)
    is_cheap = box.vertex_count <= most_vertices and vertices.work <= most_work
    may_choose = asked == "auto" and not box.unbounded
    if not box.varying or asked == "vertices" or (may_choose and is_cheap):
        yield vertices
        return
    yield replace(base, at_vertices=False)
    if may_choose and budget and vertices.work > CHEAP_WORK:
        budget.fell_short = True
    elif may_choose and vertices.work <= _BEARABLE_WORK and vertices.memory <= MAX_BYTES:
        yield vertices


def white_noise(plant: LurePlant, levels: NoiseLevels, step: float) -> Array:
    """Stacked on f and h, per root unit of time. A sample is white noise averaged over `step`."""
    root = math.sqrt(step)
    each = [levels.states, root * levels.outputs, root * disturbance_levels(plant.model)]
    return levels.mixed(floats(plant.directions) * np.concatenate(each), plant.size)
