"""From a model's [scenario] and a caller's changes to an experiment. What is open is chosen."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import casadi as ca
import numpy as np
import sympy as sp

from ..._plain import MOST_SHOWN, short_list, vector_text
from ...codegen.expressions import bind, to_casadi
from ...codegen.plant import Plant, driven
from ...codegen.simulator import fastest_frequency
from ...errors import InputError, shorten
from ...symbolic.language.constants import Array
from ...symbolic.language.printing import rounded
from ...symbolic.language.scenario import Scenario, scenario_texts
from ...symbolic.model import Model, uncertainty
from ...symbolic.observer import Observer, Schedule
from ..options import positive
from .guesses import centre, ends, first_guess
from .trajectories import Experiment, Trajectory, first_time

MAX_STEPS = 10**11
#: A chosen horizon holds this many time constants of the decay, or of the plant.
_TIME_CONSTANTS = 15
_FEWEST_STEPS, _MOST_STEPS = 1000, 50_000
#: A trial looks for an exit this often, so as not to follow a plant that runs away.
_TRIAL_ROWS = 100
#: A plant that grows by this factor has run away, even where its domain has no end.
_RUNAWAY = 1e3
#: Tried in turn: how far x0 lies from the centre, and the inputs' swing, in half-widths.
_REACHES = (0.5, -0.5, 0.2, -0.2, 0.05)
_SWINGS = (0.3, 0.05, 0.0)


def plan(
    model: Model,
    *,
    x0: Any = None,
    estimate0: Any = None,
    horizon: float | None = None,
    step: float | None = None,
    inputs: Mapping[Any, Any] | None = None,
    hum: Mapping[Any, Any] | None = None,
    observer: Observer | None = None,
    decay: float | None = None,
) -> Experiment:
    """Keywords take the place of the scenario's entries; `inputs` and `hum` do so name by name."""
    declared = model._scenario
    changes = _read_signals(model, inputs, hum)
    signals = declared.signals | changes.signals
    hums = {**declared.hum, **changes.hum}
    x0 = declared.x0 if x0 is None else x0
    estimate0 = declared.estimate0 if estimate0 is None else estimate0
    horizon = declared.horizon if horizon is None else positive(horizon, "horizon")
    period = observer.period if observer else None
    corrector = observer.corrector if observer and period else None
    if corrector and corrector.schedule.max_dt > corrector.schedule.dt:
        period = _covered_step(corrector.schedule, step)
    step = _required_step(model, period, step) or declared.step

    start = first_guess(model, x0)
    is_horizon_open = horizon is None
    opened = {"x0": x0, "estimate0": estimate0, "horizon": horizon, "step": step}
    if horizon is None or step is None:
        horizon, step = _timing(model, x0, signals, hums, decay, horizon, step)
    experiment = Experiment(
        model,
        tuple(start.tolist()),
        tuple(first_guess(model, estimate0, "estimate0").tolist()),
        step,
        _count_steps(horizon, step),
        signals,
        hums,
        hold_inputs=period is not None,
        # The plant must be truer than the observer's prediction of it.
        substep=corrector.substep / 2 if corrector else math.inf,
    )
    open_inputs = [variable for variable in model.inputs if variable.name not in signals]
    advice: tuple[str, ...] = ()
    if x0 is None or open_inputs or is_horizon_open:
        candidates = _candidates(experiment, x0 is None, open_inputs)
        experiment, escapes = _longest_inside(candidates, is_horizon_open)
        advice = _instability(experiment) if escapes else ()
    chosen = [key for key, value in opened.items() if value is None]
    notes = (*advice, *_describe(experiment, chosen, open_inputs))
    return dataclasses.replace(experiment, notes=notes)


def planned_step(model: Model, decay: float | None) -> float:
    """The step of a simulation for which neither the scenario nor the caller gives one."""
    declared = model._scenario
    return _timing(
        model, declared.x0, declared.signals, declared.hum, decay, declared.horizon, None
    )[1]


def _timing(
    model: Model,
    x0: Any,
    signals: Mapping[str, sp.Expr],
    hum: Mapping[str, sp.Expr],
    decay: float | None,
    horizon: float | None,
    step: float | None,
) -> tuple[float, float]:
    start = _offset(model, _REACHES[0]) if x0 is None else first_guess(model, x0)
    laws = _feedback(model, signals)
    rates = _plant_rates(model, start, laws)
    horizon = horizon or _horizon(model, decay, rates, step)
    if laws:  # held from sample to sample, and perhaps saturated at the start
        rates += _plant_rates(model, start, {}) + _plant_rates(model, first_guess(model), laws)
    frequency = fastest_frequency(model, (*signals.values(), *hum.values()))
    return horizon, step or _step(horizon, max([frequency, *rates]))


def _feedback(model: Model, signals: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
    return {name: signal for name, signal in signals.items() if signal.has(*model.states)}


def made_up_samples(model: Model, t: Array) -> tuple[Array, Array]:
    """u and y for states and signals that swing inside the domain, heedless of the dynamics."""
    variables = (*model.states, *driven(model))
    middles, widths = np.array([_around(model, variable) for variable in variables]).T
    phases = np.outer(np.linspace(1, 7, len(t)), 1 + 0.37 * np.arange(len(variables)))
    values = middles + 0.3 * widths * np.sin(phases)
    at = ca.SX.sym("at", 1 + len(variables))
    output = ca.Function("h", [at], [to_casadi(model.h, bind((model.t, *variables), at))])
    u = values[:, len(model.states) :][:, : len(model.inputs)]
    return u, output.map(len(t))(np.column_stack([t, values]).T).full().T


def _read_signals(model: Model, inputs: Any, hum: Any) -> Scenario:
    tables = {key: table for key, table in (("inputs", inputs), ("hum", hum)) if table is not None}
    if not tables:
        return Scenario()
    return model._read_scenario(scenario_texts(tables, model.state_names), model._declare())


def _covered_step(schedule: Schedule, step: float | None) -> float:
    step = schedule.dt if step is None else positive(step, "step")
    if not schedule.covers(step):
        raise InputError(
            f"the step must be {schedule}, not {step:g}: the design is for that range. Leave the "
            "step out."
        )
    return step


def _required_step(model: Model, period: float | None, step: float | None) -> float | None:
    step = None if step is None else positive(step, "step")
    fixed = 1.0 if model.discrete else period
    if fixed is not None and step is not None and not math.isclose(step, fixed, rel_tol=1e-9):
        why = (
            "a discrete-time model counts steps" if model.discrete else "it is the design's period"
        )
        raise InputError(f"the step must be {fixed:g}, not {step:g}: {why}. Leave the step out.")
    return fixed or step


def _count_steps(horizon: float, step: float) -> int:
    count = horizon / step * (1 + 1e-12)
    if not 1 <= count <= MAX_STEPS:
        raise InputError(
            f"a horizon of {horizon:g} holds {count:.3g} steps of {step:g}; it must hold from 1 to "
            f"{MAX_STEPS:.0e}. Change the horizon or the step."
        )
    return int(count)


def _poles(model: Model, x: Array, feedback: Mapping[str, sp.Expr]) -> Any:
    """The plant's eigenvalues at x."""
    plant, t = Plant(model), first_time(model)
    w = ca.SX.sym("w", plant.size)
    laws = [feedback.get(name.name, centre(*ends(model, name))) for name in driven(model)]
    signals = to_casadi(laws, bind(model.states, w) | {model.t: t})
    jacobian = ca.jacobian(plant.rate(w, t, signals, ca.SX.zeros(len(x))), w)
    start = plant.start(ca.SX(x), t, ca.substitute(signals, w, ca.SX(x)))
    at = ca.evalf(ca.substitute(jacobian, w, start)).full()
    return np.linalg.eigvals(np.where(np.isfinite(at), at, 0))


def _instability(experiment: Experiment) -> tuple[str, ...]:
    """What to say of a plant that runs away, if it is unstable at x0 or at the centre."""
    model = experiment.model
    if _feedback(model, experiment.signals):
        return ()
    growths = []
    for x in (np.array(experiment.x0), first_guess(model)):
        poles = _poles(model, x, {})
        growth = np.abs(poles).max() - 1 if model.discrete else poles.real.max()
        growths.append(growth > 1e-6 * np.abs(poles).max())
    if not any(growths):
        return ()
    remedy = "an x0 and a horizon for which it stays in its domain"
    if model.inputs:
        terms = [f"k{index}*{name}" for index, name in enumerate(model.state_names, 1)]
        law = f'{model.input_names[0]} = "-{shorten(" - ".join(terms), 60)}"'
        remedy = f"inputs that hold it by feedback, such as {law} with stabilising gains"
    return (f"The plant is unstable, and runs away. It needs a [scenario] with {remedy}.",)


def _plant_rates(model: Model, x: Array, feedback: Mapping[str, sp.Expr]) -> list[float]:
    """The magnitudes of the plant's nonzero eigenvalues at x."""
    if model.discrete:
        return []
    rates = np.abs(_poles(model, x, feedback))
    return [float(rate) for rate in rates if rate > 1e-7 * rates.max()]


def _horizon(model: Model, decay: float | None, rates: list[float], step: float | None) -> float:
    slowest = decay or (0.1 if model.discrete else min(rates, default=1.0))
    horizon = _tidy(2 * _TIME_CONSTANTS / slowest)
    if step is not None:
        horizon = min(max(horizon, 50 * step), 20 * _MOST_STEPS * step)
    room = ends(model, model.t)[1] - first_time(model)
    return min(horizon, room) if room > 0 else horizon


def _step(horizon: float, fastest: float) -> float:
    """Ten samples to the fastest time constant. Substeps see to whatever is faster still."""
    wanted = 0.1 / fastest if fastest else math.inf
    return _tidy(min(max(wanted, horizon / _MOST_STEPS), horizon / _FEWEST_STEPS))


def _tidy(value: float) -> float:
    """The next lower 1, 2 or 5 times a power of ten."""
    exponent = math.floor(math.log10(value))
    choices = [float(f"{digit}e{exponent}") for digit in (1, 2, 5)]
    return max((choice for choice in choices if choice <= value * (1 + 1e-9)), default=choices[0])


def _around(model: Model, variable: sp.Symbol) -> tuple[float, float]:
    """A middle and a half-width inside the range, also where that is unbounded."""
    low, high = ends(model, variable)
    middle = centre(low, high)
    if math.isfinite(high - low):
        return middle, (high - low) / 2
    width = max(1.0, abs(middle) / 2)
    return min(max(middle, low + width), high - width), width


def _offset(model: Model, reach: float) -> Array:
    # Unequal shares keep the start off any line of symmetry.
    shares = itertools.cycle((1, -0.6, 0.8, -0.4, 0.5))
    ranges = (_around(model, state) for state in model.states)
    return np.array([_short(middle, reach * next(shares) * width) for middle, width in ranges])


def _short(middle: float, shift: float) -> float:
    return round(middle + shift, 2 - math.floor(math.log10(abs(shift))))


def _candidates(
    experiment: Experiment, is_start_open: bool, open_inputs: list[sp.Symbol]
) -> Iterator[Experiment]:
    model = experiment.model
    starts = [_offset(model, reach) for reach in _REACHES] if is_start_open else [experiment.x0]
    frequency = _tidy(min(25 / experiment.horizon, 0.5 / experiment.step))
    for swing, start in itertools.product(_SWINGS if open_inputs else _SWINGS[:1], starts):
        signals = dict(experiment.signals)
        for index, variable in enumerate(open_inputs):
            middle, width = _around(model, variable)
            low, high = ends(model, variable)
            if low < 0 < high:  # a steady input would drive an integrator out of the domain
                middle, width = 0.0, min(width, -low, high)
            wave = sp.sin(sp.Float(f"{frequency * (1 + 0.7 * index):.3g}") * model.t)
            signals[variable.name] = sp.Float(middle) + sp.Float(f"{swing * width:.3g}") * wave
        yield dataclasses.replace(experiment, x0=tuple(map(float, start)), signals=signals)


def _longest_inside(candidates: Iterator[Experiment], may_shorten: bool) -> tuple[Experiment, bool]:
    """The first candidate that keeps the plant in its domain, or else the one that lasts best.

    With it comes whether the plant escapes, from the domain or towards infinity.
    """
    tried = []
    for candidate in candidates:
        inside, has_grown = _steps_inside(candidate)
        if inside is None:
            return candidate, has_grown
        tried.append((inside, candidate))
    inside, best = max(tried, key=lambda pair: pair[0])
    if may_shorten and inside >= 20:
        return dataclasses.replace(best, steps=int(0.9 * inside)), True
    return best, inside >= 0


def _steps_inside(experiment: Experiment) -> tuple[int | None, bool]:
    """How long the noise-free plant stays in its domain, None if throughout, and if it grew."""
    trial = dataclasses.replace(experiment, steps=min(experiment.steps, 20 * _MOST_STEPS))
    trajectory = Trajectory(trial, 0, noise=False)
    last = start = np.abs(experiment.x0).max()
    try:
        for piece in trajectory.pieces(_TRIAL_ROWS):
            last = np.abs(piece.x[-1]).max()
            if "plant" in trajectory.watch.first_times():
                break
    except InputError:
        return -1, False
    exits = list(trajectory.watch.first_times().get("plant", {}).values())
    exits += [] if trajectory.diverged_at is None else [trajectory.diverged_at]
    inside = int((min(exits) - first_time(trial.model)) / trial.step) if exits else None
    return inside, bool(last > _RUNAWAY * max(start, 1))


def _describe(experiment: Experiment, keys: list[str], inputs: list[sp.Symbol]) -> tuple[str, ...]:
    def text(value: Any) -> str:
        return vector_text(value) if isinstance(value, tuple) else f"{value:.6g}"

    choices = [f"{key} = {text(getattr(experiment, key))}" for key in keys]
    choices += [f"{name} = {rounded(experiment.signals[name])}" for name in map(str, inputs)]
    choices += [
        f"{variable} = {float(value):.6g}"
        for variable, value in uncertainty(experiment.model).nominal.items()
        if variable.name not in experiment.signals
    ]
    listed = short_list(choices, MOST_SHOWN, "; ")
    return (f"Chosen, since no scenario gives them: {listed}.",) if choices else ()
