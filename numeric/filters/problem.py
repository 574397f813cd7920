"""The estimation problem that every baseline solves, and its motion from sample to sample."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np
import sympy as sp
from scipy.linalg import block_diag

from ...codegen.algebraic import as_explicit
from ...codegen.columns import all_of, clipped
from ...codegen.compensation import increments
from ...codegen.expressions import bind, named, to_casadi
from ...codegen.integration import RATE_TIMES_STEP, balancing_weights, increment, stiffness_bound
from ...codegen.kernel import function, skipped_unless_needed
from ...codegen.time_terms import FINEST, TimeTerms
from ...codegen.turns import nearest, wrapped, wrapped_rows
from ...symbolic.language.constants import Array
from ...symbolic.language.parser import symbol
from ...symbolic.model import Model, angle_positions, uncertainty
from ...symbolic.unwrapping import unwrapping
from ..plant.guesses import centre, ends
from ..plant.scales import scales
from ..plant.unknown_inputs import drift_levels, input_sizes
from ..plant.widths import for_filters
from .tuning import assumed_noise, prior_factor

#: After so many in a row the gate lets samples in, or a filter that is wrong would stay so.
MOST_GATED = 10
#: The amplitude of a hum drifts by this share of the sensor's noise in the plant's own time.
_HUM_DRIFT = 0.01
#: Half the observers' substep: a filter trusts its model, so RK4 must add less than the noise.
STIFFNESS_MARGIN = 2
#: Below this share of what one substep may span, a rough bound on the stiffness will do.
_CLEARLY_BELOW = 0.9
#: With more states, products of Jacobians are not worth trying.
_MOST_EXPANDED = 10
_GAUSS_NODES = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)

#: (base, scale, A, X) to base + scale A X.
PlusProduct = Callable[[ca.SX, ca.SX, ca.SX, ca.SX], ca.SX]


@dataclass(frozen=True, eq=False)
class Problem:
    """x' = rate(x, u, t) + process w, y = output(x, u, t) + sensor v, lower <= x <= upper.

    w and v are white with unit variance. In discrete time `rate` is the next state. After the
    plant's states, x holds its unknown inputs and the amplitudes of any hum, as random walks.
    """

    model: Model
    #: The rows of `readout`: the model's states, then its unknown inputs.
    names: tuple[str, ...]
    #: From the user's first guess to x.
    initial: ca.Function
    rate: ca.Function
    output: ca.Function
    readout: ca.Function
    #: The covariance of the first x is spread spread'.
    spread: Array
    #: With each level at its largest, and for the sensors only their standard deviations.
    process: Array
    sensor: Array
    #: (u, t) to `process`, and to a factor of the sensors' covariance.
    process_at: ca.Function
    sensor_at: ca.Function
    lower: Array
    upper: Array
    #: The natural size of each entry of x.
    sizes: Array
    #: Those of `rate`, with the same arguments.
    time_terms: TimeTerms
    #: A step takes x to kept x + a change. In discrete time, `change` gives that like `rate`.
    kept: ca.DM
    change: ca.Function

    @property
    def size(self) -> int:
        return len(self.sizes)

    @property
    def inputs(self) -> int:
        """The length of u. The MHE may put more behind the model's inputs."""
        return int(self.rate.numel_in(1))

    @property
    def is_correlated(self) -> bool:
        return not self.sensor_at.sparsity_out(0).is_diag()

    def residual(self, y: ca.SX, expected: ca.SX) -> ca.SX:
        """y - expected. An angle's is the shorter way round, unless its range settles the turn."""
        result, anchors = y - expected, unwrapping(self.model).anchors
        for row in angle_positions(self.model).outputs:
            if row in anchors and anchors[row].leader is None:
                result[row] = nearest(y[row], anchors[row].centre) - expected[row]
            else:
                result[row] = wrapped(result[row])
        return result

    def variances(self, u: ca.SX, t: ca.SX) -> ca.SX:
        """Of the sensors."""
        return ca.sum2(self.sensor_at(u, t) ** 2)

    def sensor_factor(self, present: ca.SX, u: ca.SX, t: ca.SX) -> ca.SX:
        """With the channels that are not present made independent of the rest."""
        factor = self.sensor_at(u, t)
        if not self.is_correlated:
            return factor
        return ca.horzcat(ca.mtimes(ca.diag(present), factor), ca.diag(1 - present))

    @property
    def floor(self) -> Array:
        """The least standard deviation. It keeps a covariance definite where there is no noise."""
        return np.asarray(np.maximum(1e-12 * self.sizes, 1e-18))

    def clipped(self, x: Any) -> ca.SX:
        return ca.vertcat(*map(clipped, ca.vertsplit(ca.SX(x)), self.lower, self.upper))

    def from_estimate(self, estimate: ca.SX, u: Any, t: Any) -> ca.SX:
        """The x with this readout, and no hum."""
        count = len(self.model.states)
        x = self.initial(estimate[:count], u, t)
        x[count : estimate.numel(), 0] = estimate[count:, 0]
        return x

    def least_rate(self) -> float:
        """What sets the substeps, whatever the estimate."""
        return STIFFNESS_MARGIN * self.time_terms.least

    def motion(self, finest: int = FINEST) -> Motion:
        """`finest` is that of `TimeTerms`."""
        return Motion(self, finest)

    def linearised_output(self) -> ca.Function:
        return self.linearised(self.output)

    @staticmethod
    def linearised(of_x: ca.Function) -> ca.Function:
        """(x, u, t) to the value and its Jacobian in x."""
        x, u, t = of_x.sx_in()
        value = of_x(x, u, t)
        return ca.Function("linearised", [x, u, t], [value, ca.jacobian(value, x)])


class Motion:
    """Functions of (x, u, t, h) for one substep of length h, over which u is held."""

    def __init__(self, problem: Problem, finest: int):
        self._problem, self._finest = problem, finest
        x, u = ca.SX.sym("x", problem.size), ca.SX.sym("u", problem.inputs)
        t, h = ca.SX.sym("t"), ca.SX.sym("h")
        self._at, self._own = (x, u, t, h), u[: len(problem.model.inputs), 0]
        self._slope = problem.rate(x, u, t)
        if problem.model.discrete:
            change, self._following = problem.change(x, self._own, t), self._slope
        else:
            change = increment(lambda at, s: problem.rate(at, u, t + s * h), x, 0, 1, h)
            self._following = x + change
        self.step = self._function("step", self._following)
        #: `step` less `Problem.kept` x, without the rounding of that difference.
        self.change = self._function("change", change)

    @cached_property
    def transition(self) -> ca.Function:
        """The derivative of `step` in x, in the form that takes fewer operations."""
        forms = [ca.jacobian(self._following, self._at[0])]
        if not self._problem.model.discrete and self._problem.size <= _MOST_EXPANDED:
            forms.append(self._in_powers_of_h())
        return self._function("transition", min(forms, key=self._operations))

    def _in_powers_of_h(self) -> ca.SX:
        """Where the Jacobian is mostly constant, so are its products."""
        (x, u, t, h), stages = self._at, []
        # It keeps the products within single precision, and rounds nothing.
        pace = 1024.0 ** round(math.log(scales(self._problem.model).rate, 1024))
        jacobian = ca.Function("jacobian", [x, u, t], [self._jacobian * (1 / pace)])

        def rate(at: ca.SX, s: float) -> ca.SX:
            stages.append(jacobian(at, u, t + s * h))
            return self._problem.rate(at, u, t + s * h)

        increment(rate, x, 0, 1, h)
        (A, B, C, D), step = stages, h * pace
        BA, DC = B @ A, D @ C
        sums = A + 2 * (B + C) + D, BA + C @ B + DC, C @ BA + DC @ B, D @ (C @ BA)
        total, power = ca.SX.eye(x.numel()), 1
        for part, divisor in zip(sums, (6, 6, 12, 24), strict=True):
            power *= step
            total += part * (power * (1 / divisor))
        return total

    def _operations(self, result: ca.SX) -> int:
        return int(ca.n_nodes(ca.cse(ca.vertcat(self._following, ca.vec(result)))))

    @cached_property
    def noise(self) -> ca.Function:
        """G, where G G' is the covariance that the process noise adds."""
        (x, _, t, h), process = self._at, self._problem.process_at
        if self._problem.model.discrete:
            return self._function("noise", process(self._own, t))
        middle = ca.vertcat(x + h * 0.5 * self._slope, t + h * 0.5)
        midway = ca.substitute(self._jacobian, ca.vertcat(x, t), middle)
        return self._function("noise", noise_factor(midway, process(self._own, t + h * 0.5), h))

    @cached_property
    def stiffness(self) -> ca.Function:
        """What `integration.substep` takes, for an interval of length h."""
        if self._problem.model.discrete:
            return self._function("stiffness", 0)
        x, u, t, h = self._at
        # The sharp bound is a long chain of square roots, and most intervals need one substep.
        weights = self._weights()
        rates = ca.mtimes(
            ca.fabs(self._jacobian) * (weights / weights[:, None]), ca.DM.ones(x.shape)
        )
        limit = _CLEARLY_BELOW * RATE_TIMES_STEP / STIFFNESS_MARGIN
        is_stiff = ca.logic_not(all_of(ca.densify(rates) * h <= limit))
        sharp = skipped_unless_needed(
            "stiffness",
            {"x": x, "u": u, "t": t, "h": h},
            {"bound": stiffness_bound(self._jacobian, h)},
        )
        own = sharp(is_stiff, x, u, t, h)
        return self._function("stiffness", self.raised(own, x, self._own, t, h))

    def _weights(self) -> Array:
        """For the Jacobian as it often is. Any give a valid bound."""
        problem, model = self._problem, self._problem.model
        middle = np.array(list(map(centre, problem.lower, problem.upper)))
        spread = np.random.default_rng(0).uniform(-1, 1, (16, problem.size)) * problem.sizes
        points = np.clip(middle + spread, problem.lower, problem.upper)
        t, *u = (centre(*ends(model, variable)) for variable in (model.t, *model.inputs))
        u += [0.0] * (problem.inputs - len(u))
        slopes = self._function("slopes", ca.fabs(self._jacobian))
        found = np.nan_to_num([slopes(point, u, t, 0).nonzeros() for point in points], posinf=0)
        typical = ca.DM(self._jacobian.sparsity(), ca.DM(np.quantile(found, 0.75, axis=0)))
        return balancing_weights(typical.full(), problem.sizes, scales(model).rate)

    def raised(self, bound: ca.SX, x: ca.SX, u: ca.SX, t: ca.SX, h: ca.SX) -> ca.SX:
        """`stiffness`, from a bound on h |eigenvalue|."""
        return self._problem.time_terms.raised(
            STIFFNESS_MARGIN * bound, STIFFNESS_MARGIN * h, x, u, t, finest=self._finest
        )

    @cached_property
    def _jacobian(self) -> ca.SX:
        return ca.jacobian(self._slope, self._at[0])

    def _function(self, name: str, result: Any) -> ca.Function:
        return ca.Function(name, list(self._at), [ca.SX(result)])


def column_names(problem: Problem, std: bool, gate: float | None) -> tuple[str, ...]:
    """Of a filter's rows."""
    deviations = [f"std {name}" for name in problem.names if std]
    innovations = [f"innovation {name}" for name in problem.model.output_names if gate is not None]
    return (*problem.names, *deviations, *innovations)


def _plus_product(base: ca.SX, scale: ca.SX, matrix: ca.SX, factor: ca.SX) -> ca.SX:
    return base + scale * ca.mtimes(matrix, factor)


def noise_factor(
    jacobian: ca.SX, process: ca.SX, h: ca.SX, plus_product: PlusProduct = _plus_product
) -> ca.SX:
    """Gauss quadrature of exp(J s) W W' exp(J s)' over the substep, to the order of RK4."""
    at_nodes, weighted = [], process * ca.sqrt(h * 0.5)
    for node in _GAUSS_NODES:
        factor = weighted
        for order in (3, 2, 1):
            factor = plus_product(weighted, h * (node / order), jacobian, factor)
        at_nodes.append(factor)
    return ca.horzcat(*at_nodes)


def estimation_problem(
    model: Model,
    *,
    P0: Any = None,
    noise: Mapping[str, float] | None = None,
    drifts: Mapping[str, float] | None = None,
    hum_hz: Mapping[str, Iterable[float]] | None = None,
) -> Problem:
    """Options override the model's own: `drifts` by unknown input, `hum_hz` by output."""
    model = for_filters(model)
    unknown = input_sizes(model)
    names = (*model.state_names, *unknown)
    t = ca.SX.sym("time.now")
    hum_hz = dict.fromkeys(model.output_names, model.hum_hz) if hum_hz is None else hum_hz
    shapes = [_waves(hum_hz.get(name, ()), t) for name in model.output_names]
    waves = [shape.numel() for shape in shapes]
    count = len(names) + sum(waves)

    x, guess = ca.SX.sym("x", count), ca.SX.sym("guess", len(model.states))
    u = named(f"u.{name}" for name in model.input_names)
    own, walks = x[: len(model.states)], x[len(model.states) :, 0]
    variables = [symbol(name) for name in names]
    assumed = {variable: float(value) for variable, value in uncertainty(model).nominal.items()}
    values = assumed | bind(variables, x) | bind(model.inputs, u) | {model.t: t}
    still = walks if model.discrete else ca.SX.zeros(walks.numel())
    natural, periodic = scales(model), angle_positions(model).periodic
    written = to_casadi(model.f, values)
    f, state = as_explicit(model, written, own, ca.vertcat(walks, u, t), natural.rate)
    kept, change = ca.DM.ones(own.numel()) * (not model.discrete), f
    if model.discrete and model.mass is None:
        kept, rows = increments(model.f, model.states)
        change = to_casadi(rows, values)
        for row in periodic:  # a map that wraps its angle must not jump
            if model.f[row].has(sp.atan2):
                kept[row], change[row] = 1, wrapped(f[row] - own[row])
                f[row] = own[row] + change[row]
    h = to_casadi(model.h, values | bind(model.states, state))
    output = h + ca.mtimes(ca.diagcat(*shapes), x[len(names) :, 0])
    first_walks = [assumed[variable] for variable in variables[own.numel() :]]
    initial = ca.vertcat(guess, *first_walks, ca.SX.zeros(count - len(names)))

    assumed_at = partial(assumed_noise, model, noise, drifts or drift_levels(model))
    process, factor = (ca.evalf(part).full() for part in assumed_at())
    sensor, varying = np.linalg.norm(factor, axis=1), assumed_at((u, t))
    sizes = np.concatenate([natural.states, list(unknown.values())])
    sizes[list(periodic)] = math.pi
    hum_sizes = np.repeat(natural.outputs, waves)
    drift = np.repeat(sensor, waves) * _HUM_DRIFT * math.sqrt(natural.rate)
    process = block_diag(process, np.diag(drift))
    bounds = [model.domain[variable] for variable in variables]
    lower, upper = np.array(bounds + [(-np.inf, np.inf)] * len(drift), dtype=float).T
    # A state that algebraic equations determine is no entry of x, and is bounded when it is read.
    estimate = ca.vertcat(state, x[own.numel() : len(names), 0])
    for row in range(own.numel()):
        if not ca.is_equal(state[row], own[row]):
            estimate[row] = clipped(state[row], lower[row], upper[row])
            lower[row], upper[row] = -np.inf, np.inf
    at = {"x": x, "u": u, "t": t}
    return Problem(
        model,
        names,
        initial=function("initial", {"guess": guess, "u": u, "t": t}, {"x": initial}),
        rate=function("rate", at, {"slope": ca.vertcat(f, still)}),
        output=function("output", at, {"expected": output}),
        readout=function("readout", at, {"estimate": wrapped_rows(estimate, periodic)}),
        spread=block_diag(prior_factor(P0, names, sizes), np.diag(hum_sizes)),
        process=process,
        sensor=sensor,
        process_at=ca.Function(
            "process", [u, t], [ca.diagcat(varying.process, ca.SX(ca.diag(ca.DM(drift))))]
        ),
        sensor_at=ca.Function("sensor", [u, t], [varying.sensor]),
        lower=lower,
        upper=upper,
        sizes=np.concatenate([sizes, hum_sizes]),
        time_terms=TimeTerms(written, t, [x, u, t]),
        kept=ca.vertcat(kept, ca.DM.ones(walks.numel())),
        change=function("change", at, {"change": ca.vertcat(change, ca.SX.zeros(walks.numel()))}),
    )


def problem_size(model: Model, hum_hz: Mapping[str, Iterable[float]] | None = None) -> int:
    """The `size` of an `estimation_problem`, without the work of posing it."""
    hums = dict.fromkeys(model.output_names, model.hum_hz) if hum_hz is None else hum_hz
    waves = sum(_waves(frequencies, ca.SX(1)).numel() for frequencies in hums.values())
    return len(model.states) + len(uncertainty(model).unknown_inputs) + waves


def _waves(frequencies: Iterable[float], t: ca.SX) -> ca.SX:
    """A row that turns amplitudes into hum. In this frame the exosystem needs no integration."""
    waves = []
    for frequency in sorted(set(frequencies)):
        phase = 2 * math.pi * frequency * t
        waves += [ca.cos(phase), ca.sin(phase)] if frequency else [ca.SX(1)]
    return ca.horzcat(*waves) if waves else ca.SX(1, 0)
