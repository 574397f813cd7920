"""The certificate of an observer in Lur'e form: overshoot, noise gains and floor."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp
from flint import arb

from ...symbolic.language.constants import above, float_bounds, floats, mutable
from ...symbolic.lure.slopes import radius
from ...symbolic.model import Model, uncertainty
from ...symbolic.ranges.balls import product, products, total
from ..plant.lure import LurePlant
from .assumptions import model_assumptions, time_assumption
from .certificate import Certificate
from .gains import certificate_of, varying_part
from .lure_observer import LureObserver
from .lyapunov import ErrorSystem, Lyapunov
from .stage import Stage, lyapunov_of, per_step, prove_stage
from .state_errors import ErrorModel, StateErrors


@dataclass(frozen=True, eq=False)
class Proved:
    """A stage's bounds on sqrt(V), per unit of sup|d|."""

    stage: Stage
    lyapunov: Lyapunov
    #: For the noise on each state, on each output, and then each of the model's unknown symbols.
    each: list[float]
    #: For all of those but the parameters together, and for `iss_inputs` at `noise_decay`.
    joint: float
    iss: float


def _prove_gains(plant: LurePlant, stage: Stage) -> Proved:
    """Given its slopes over time, the error system is linear: the inputs' effects add up."""
    rows = plant.A.rows
    directions = plant.directions
    lyapunov = prove_stage(plant, stage, directions)
    driven = plant.driven(stage.injection)
    signals = [*range(rows), *plant.disturbances]
    outputs = plant.iss_inputs
    singles = [[index] for index in range(directions.cols + len(driven))]
    by_rate = [
        lyapunov.input_gains(per_step(plant, rate), [*singles, signals, outputs])
        for rate in sorted({stage.noise_decay, min(stage.noise_decay, stage.decay / 2)})
    ]
    *direct, joint, _ = map(min, by_rate[0], by_rate[-1])

    # What the middle of a varying slope leaves out enters as a further input, of known size.
    seen = mutable(stage.injection) * mutable(directions)[plant.size :, :]
    spreads = {
        index: product(radius(channel.low, channel.high, plant.box.centres[index]), gain)
        for index, gain in zip(driven, direct[directions.cols :], strict=True)
        for channel in [plant.structure.channels[index]]
    }
    parts: list[list[float]] = [[] for _ in range(directions.cols)]
    for (channel, column), weight in seen.todok().items():
        if channel in spreads:
            parts[column].append(product(spreads[channel], float_bounds(abs(weight))[1]))
    extra = [total(*column) for column in parts]
    for column, slopes in enumerate(plant.effects, rows):
        row_bounds = map(total, direct, extra[:rows])
        extra[column] = total(extra[column], varying_part(slopes, row_bounds))
    return Proved(
        stage,
        lyapunov,
        [total(*pair) for pair in zip(direct, extra, strict=False)],
        total(joint, *(extra[index] for index in signals)),
        total(by_rate[-1][-1], *(extra[index] for index in outputs)),
    )


class LureProof:
    """Raises `CertificateError` unless each stage proves its decay."""

    def __init__(self, plant: LurePlant, stages: Sequence[Stage], switch_time: float | None):
        self.observer = LureObserver(plant, stages, switch_time)
        self.plant = self.observer.seen
        self.last, *self._startup = (_prove_gains(self.plant, stage) for stage in stages)

    def certificate(
        self, readout: sp.MatrixBase | None = None, embedding: sp.MatrixBase | None = None
    ) -> Certificate:
        """The bound is on |readout e|, in terms of |z| where e(0) = embedding z."""
        last, switch = self.last, self.observer.switch_time
        norm = last.lyapunov.readout_norm(readout)
        overshoot, decay = product(norm, last.lyapunov.initial_norm(embedding)), last.stage.decay
        gains = [product(norm, gain) for gain in (*last.each, last.joint)]
        phases: tuple[tuple[float, float, float], ...] = ()
        if switch:
            (first,) = self._startup
            early_norm = first.lyapunov.readout_norm(readout)
            early_start = first.lyapunov.initial_norm(embedding)
            carried = product(norm, first.lyapunov.ratio(last.lyapunov))
            gains = [
                max(product(early_norm, early), total(product(carried, early), late))
                for early, late in zip((*first.each, first.joint), gains, strict=True)
            ]
            decay = min(decay, first.stage.decay)
            fallen = -arb(first.stage.decay) * arb(switch)
            phases = (
                (0.0, product(early_norm, early_start), first.stage.decay),
                (switch, product(carried, early_start, above(fallen.exp())), last.stage.decay),
            )
            net = above((fallen + arb(decay) * arb(switch)).exp())
            overshoot = max(phases[0][1], product(carried, early_start, net))
        P, sentences = floats(last.stage.P), _assumptions(self.plant)
        found = certificate_of(self.plant.model, decay, overshoot, P, gains, sentences, gains[-1])
        return replace(found, phases=phases)

    def state_errors(self, model: Model) -> StateErrors:
        """Under the lasting gains, for a model whose states are the first of the plant's."""
        plant, stage, count = self.plant, self.last.stage, len(model.states)
        rows = [*range(count), *range(plant.size, plant.A.rows)]
        added = sp.ImmutableMatrix.eye(plant.A.rows)[:, rows]
        system = ErrorSystem(
            *stage.loop(plant),
            B=stage.closed(mutable(plant.held(added))),
            D=-mutable(stage.injection) * mutable(added)[plant.size :, :],
            box=plant.box,
            discrete=plant.discrete,
        )
        readout, decay = sp.eye(count, plant.size), float(per_step(plant, stage.decay))

        def under_terms() -> Lyapunov:
            added = replace(system, B=system.G, D=sp.zeros(len(plant.box)))
            return lyapunov_of(added, stage, plant.driven(stage.injection))

        direct = sp.zeros(count, len(rows))
        dynamics = ErrorModel(system, readout, direct, floats(stage.P), decay, under_terms)
        norms = self.last.lyapunov.readout_norms(readout)
        gains = products(np.array(norms)[:, None], np.array(self.last.each)[rows])
        return StateErrors(model, gains, dynamics)

    def details(self, size: int) -> dict[str, Any]:
        """For `Design.details`, where the first `size` states are the model's."""
        stage, plant = self.last.stage, self.plant
        form = "vertices" if stage.multipliers is None else "multipliers"
        details: dict[str, Any] = {"injection": floats(stage.injection), "form": form}
        if plant.period is not None:
            details |= {"dt": plant.period, "Gamma": floats(plant.hold)[:size, :size]}
        for first in self._startup:
            details["startup_gain"] = floats(first.stage.gain)[:size]
            details["switch_time"] = self.observer.switch_time
        return details

    def startup_notes(self) -> Iterator[str]:
        for first in self._startup:
            until = self.observer.switch_time
            yield f"A start-up gain with decay {first.stage.decay:g} runs until {until:g}."


def _assumptions(plant: LurePlant) -> list[str]:
    model = plant.model
    sentences = model_assumptions(model)
    held = "u and each disturbance" if uncertainty(model).nominal else "u"
    if plant.period is None:
        return [*sentences, time_assumption(model)]
    return [
        *sentences,
        f"Samples are h = {plant.period:g} apart, and the proof is about the exponential Euler "
        "model x[k+1] = x[k] + Gamma f(x[k], u[k], t[k]), where Gamma is the integral of exp(A0 s) "
        "from 0 to h and A0 is df/dx at the middle of its slope bounds. "
        + (
            f"That is exact while {held} is held between samples."
            if _moves_linearly(plant)
            else "What the plant does otherwise between samples acts as noise on its states."
        )
        + " Each input is held: its distance from the true input is its error."
        * bool(model.inputs),
    ]


def _moves_linearly(plant: LurePlant) -> bool:
    """Whether df/dx is A0 for every parameter and disturbance, and f is free of time."""
    model, states = plant.model, plant.model.states
    return (
        all(row >= plant.size for term in plant.structure.terms for row, _ in term.G.todok())
        and not model.f.has(model.t)
        and not any(
            part.has(*states) and part.has(*uncertainty(model).nominal)
            for row in model.f
            for part in sp.Add.make_args(sp.expand_mul(row))
        )
    )
