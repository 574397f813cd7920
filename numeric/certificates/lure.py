"""From proved stages to a certificate: overshoot, noise gains and floor."""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp
from flint import arb

from ...symbolic.lure.structure import floats
from ...symbolic.ranges.balls import above, float_bounds
from ..plant.lure import Plant
from .assumptions import model_assumptions, time_assumption
from .certificate import Certificate
from .gains import named_gains, radius, varying_part
from .lyapunov import Lyapunov, product, total
from .stage import Stage, per_step, prove


@dataclass(frozen=True, eq=False)
class Proved:
    """A stage's bounds on sqrt(V), per unit of sup|d|."""

    stage: Stage
    lyapunov: Lyapunov
    #: For the noise on each state, on each output, and then each of the model's unknown symbols.
    each: list[float]
    #: For all of those but the parameters together, and for `Plant.iss_inputs` at `noise_decay`.
    joint: float
    iss: float


def prove_gains(plant: Plant, stage: Stage) -> Proved:
    """Given its slopes over time, the error system is linear: the inputs' effects add up."""
    rows = plant.A.rows
    directions = plant.directions
    lyapunov = prove(plant, stage, directions)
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
    seen = stage.injection * directions[plant.size :, :]
    spreads = [
        product(radius(channel.low, channel.high, plant.centres[index]), gain)
        for index, gain in zip(driven, direct[directions.cols :], strict=True)
        for channel in [plant.structure.channels[index]]
    ]
    extra = [
        total(
            *(
                product(spread, float_bounds(abs(seen[channel, column]))[1])
                for channel, spread in zip(driven, spreads, strict=True)
            )
        )
        for column in range(directions.cols)
    ]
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


def certify(
    plant: Plant,
    last: Proved,
    startup: tuple[Proved, float] | None,
    readout: sp.MatrixBase | None = None,
    embedding: sp.MatrixBase | None = None,
) -> Certificate:
    """`startup` is a stage that runs first, with the time at which `last` takes over.

    The bound is on |readout e|, in terms of |z| where e(0) = embedding z.
    """
    model = plant.model
    reach = last.lyapunov.reach(readout)
    overshoot = product(reach, last.lyapunov.start(embedding))
    decay = last.stage.decay
    gains = [product(reach, gain) for gain in (*last.each, last.joint)]
    phases: tuple[tuple[float, float, float], ...] = ()
    if startup:
        first, switch = startup
        early_reach, early_start = first.lyapunov.reach(readout), first.lyapunov.start(embedding)
        carried = product(reach, first.lyapunov.ratio(last.lyapunov))
        gains = [
            max(product(early_reach, early), total(product(carried, early), late))
            for early, late in zip((*first.each, first.joint), gains, strict=True)
        ]
        decay = min(decay, first.stage.decay)
        fallen = -arb(first.stage.decay) * arb(switch)
        phases = (
            (0.0, product(early_reach, early_start), first.stage.decay),
            (switch, product(carried, early_start, above(fallen.exp())), last.stage.decay),
        )
        net = above((fallen + arb(decay) * arb(switch)).exp())
        overshoot = max(phases[0][1], product(carried, early_start, net))

    by_name, floor = named_gains(model, gains)
    return Certificate(
        decay=decay,
        overshoot=overshoot,
        P=floats(last.stage.P),
        disturbance_gain=min(gains[-1], total(*by_name.values())),
        gains=by_name,
        floor=floor,
        assumptions=tuple(_assumptions(plant)),
        phases=phases,
    )


def _assumptions(plant: Plant) -> list[str]:
    model = plant.model
    sentences = model_assumptions(model)
    if plant.period is None:
        return [*sentences, time_assumption(model)]
    return [
        *sentences,
        f"Samples are h = {plant.period:g} apart, and the proof is about the exponential Euler "
        "model x[k+1] = x[k] + Gamma f(x[k], u[k], t[k]), where Gamma is the integral of exp(A0 s) "
        "from 0 to h and A0 is df/dx at the middle of its slope bounds. "
        + (
            f"That is exact while u{' and each disturbance' if model._assumed else ''} is held "
            "between samples."
            if _moves_linearly(plant)
            else "What the plant does otherwise between samples acts as noise on its states."
        ),
    ]


def _moves_linearly(plant: Plant) -> bool:
    """Whether df/dx is A0 for every parameter and disturbance, and f is free of time."""
    model, states = plant.model, plant.model.states
    return (
        all(row >= plant.size for term in plant.structure.terms for row, _ in term.G.todok())
        and not model.f.has(model.t)
        and not any(
            part.has(*states) and part.has(*model._assumed)
            for row in model.f
            for part in sp.Add.make_args(sp.expand_mul(row))
        )
    )
