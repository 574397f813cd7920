"""Choosing the filter's tuning, and the limits that its bound assumes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...._plain import plain, rounded_up
from ....codegen.backends import Interpreted
from ....codegen.expressions import evaluate
from ....codegen.observers import observer_kernel
from ....errors import CertificateError, InputError, NoDesignError, Reason, located, refuse_unknown
from ....symbolic.language.constants import Array
from ....symbolic.lure.slopes import SlopeBox
from ....symbolic.model import Model, state_widths
from ....symbolic.observer import Observer
from ....symbolic.state_affine import AffineForm, affine_form
from ...certificates.records import Record
from ...options import positive
from ...plant.experiments import plan
from ...plant.guesses import ends, first_guess
from ...plant.noise import default_state_noise, noise_levels, with_default_noise
from ...plant.scales import scales
from ...plant.trajectories import sample_plant
from ...synthesis.modes import modes_within, moved_states, unobservable
from .verify import verify

#: Gaussian noise passes a limit of so many standard deviations once in 16,000 samples.
DEVIATIONS = 4.0
#: The limits on a rate's noise are tightest over a stretch of one of so many samples.
_STRETCHES = 150, 750, 30
#: With more, trying each would take too long.
_FEW_STATES = 8
#: Without a range, a state's first error is taken as so many natural sizes; more if measured.
_FIRST_SIZES, _FIRST_SIZES_MEASURED = 10.0, 100.0
#: No standard deviation grows beyond so many times its first value.
_CEILING = 100.0
#: The share of the default noise that is assumed on every state, so that no gain dies out.
_TRACE = 3e-3
_POINTS, _MOST_STEPS, _MOST_SUBSTEPS = 40, 4000, 300
_REMEDIES = " Narrower ranges, lower peaks and first_error, or faster samples narrow them."


def design_record(model: Model, peaks: Any, first_errors: Any) -> Record:
    form, levels = affine_form(model), noise_levels(model)
    widths = state_widths(model)
    assumed = _first_errors(form, widths, first_errors)
    first = np.minimum(widths / 2, assumed)
    _refuse_hidden(form)
    actuator = np.array([model.actuator_noise.get(name, 0.0) for name in model.input_names])
    tuning = {
        "first": first,
        "ceiling": np.minimum(_CEILING * np.where(widths < math.inf, widths / 2, first), 1e14),
        "process": np.maximum(levels.states, _TRACE * default_state_noise(model)),
        "sensor": levels.outputs,
        "actuator": actuator,
    }
    records = [
        plain({"limits": {**limits, "first_errors": assumed}, "tuning": tuning})
        for limits in _noise_limits(model, actuator, peaks)
    ]
    try:
        observers = [verify(model, record).observer for record in records]
    except CertificateError as error:
        raise InputError(str(error)) from None
    best, notes = _trial(observers)
    if levels.assumed:
        notes.append(
            f"No noise is declared on {', '.join(dict.fromkeys(levels.assumed))}, so the filter "
            "and the limits rest on default levels. Declare them under [noise]."
        )
    return {**records[best], "notes": notes}


def _by_name(given: Any, option: str, names: Sequence[str], *, or_zero: bool) -> dict[str, float]:
    with located(option):
        if not isinstance(given, Mapping | None):
            raise InputError(f'give a number for each name, such as {{"{names[0]}": 0.1}}.')
        table = {str(name): value for name, value in (given or {}).items()}
        refuse_unknown(table, names, "name")
        sizes = {name: positive(size, name, or_zero=or_zero) for name, size in table.items()}
        if max(sizes.values(), default=0) >= 1e12:
            raise InputError("every limit must be below 1e12. Choose larger units.")
    return sizes


def _tidy(values: Any) -> Array:
    """Figures that the summary can print in full."""
    return np.array([float(rounded_up(v * (1 - 1e-12), 2)) if v < math.inf else v for v in values])


def _first_errors(form: AffineForm, widths: Array, given: Any) -> Array:
    model, scenario = form.model, form.model._scenario
    shown = np.abs([first_guess(model, x) for x in (scenario.x0, scenario.estimate0)]).max(axis=0)
    # A constant's natural size says little next to the value that the scenario gives it.
    is_constant = [
        row == x * int(model.discrete) for x, row in zip(model.states, model.f, strict=True)
    ]
    sizes = np.where(shown * is_constant > 0, shown, np.maximum(scales(model).states, shown))
    factors = np.full(len(sizes), _FIRST_SIZES)
    factors[list(form.direct.values())] = _FIRST_SIZES_MEASURED
    errors = np.where(widths < math.inf, math.inf, _tidy(np.minimum(factors * sizes, 1e12)))
    for name, limit in _by_name(given, "first_error", model.state_names, or_zero=False).items():
        errors[model.state_names.index(name)] = limit
    return errors


def _noise_limits(model: Model, actuator: Array, peaks: Any) -> Iterator[dict[str, Array]]:
    """White noise of level q moves a state by less than k q sqrt(T) in a time T, and that lies
    below its tangent at any one T: rate T + 2 offset. These are the limits for a few such T.
    """
    # As in [noise], x' is a state that is named like an output.
    places = {x + mark: ("rates", k) for k, x in enumerate(model.state_names) for mark in ("", "'")}
    places |= {name: ("inputs", k) for k, name in enumerate(model.input_names)}
    places |= {name: ("outputs", k) for k, name in enumerate(model.output_names)}
    given, levels = _by_name(peaks, "peaks", list(places), or_zero=True), noise_levels(model)
    is_open = not model.discrete and levels.states.any() and len(model.states) <= _FEW_STATES
    for stretch in _STRETCHES if is_open else _STRETCHES[:1]:
        reach, root = DEVIATIONS * levels.states, math.sqrt(stretch * levels.period)
        limits = {
            "rates": _tidy(reach if model.discrete else reach / (2 * root)),
            "offsets": _tidy(reach * root / 4 * (not model.discrete)),
            "outputs": _tidy(DEVIATIONS * levels.outputs),
            "inputs": _tidy(DEVIATIONS * actuator),
        }
        for name, peak in given.items():
            kind, index = places[name]
            limits[kind][index] = peak
            if kind == "rates":
                limits["offsets"][index] = 0
        yield limits


def _refuse_hidden(form: AffineForm) -> None:
    """The bound would be true, but could never shrink."""
    model, size, natural = form.model, len(form.model.states), scales(form.model)
    names = [name for name in form.domain if name not in model.states]
    box = SlopeBox.between([form.domain[name] for name in names], ()).cut_off()
    random = np.random.default_rng(0)
    points = random.uniform(box.lows, box.highs, (_POINTS, len(names)))
    if math.isinf(ends(model, model.t)[1]):  # a term in t may act late, or early only
        points[:, names.index(model.t)] = ends(model, model.t)[0] + np.geomspace(1e-4, 1e6, _POINTS)
    matrices = evaluate(list(form.matrix[:, :-1]), names, points).reshape(_POINTS, -1, size)
    matrices = matrices[np.isfinite(matrices).all(axis=(1, 2))] * natural.states
    if not len(matrices):
        return
    motions, outputs = matrices[:, :size] / natural.states[:, None], matrices[:, size:]

    def unit(matrix: Array) -> Array:
        return np.asarray(matrix / (np.abs(matrix).max() or 1))

    seen = np.array([unit(row) for row in outputs.reshape(-1, size)])
    hidden = unobservable(unit(motions[0]), seen, *map(unit, motions[1:]))
    for motion in motions if hidden.size else ():
        for pole, shape in modes_within(motion, hidden):
            if abs(pole) > 1 - 1e-9 if model.discrete else pole.real > -1e-9 * natural.rate:
                states = moved_states(model, shape)
                raise NoDesignError(
                    f"a motion of {', '.join(states)} does not die out, and no input makes it "
                    "show in the outputs.",
                    Reason.UNDETECTABLE,
                    [f"Measure {' or '.join(states)}."],
                )


def _trial(observers: Sequence[Observer]) -> tuple[int, list[str]]:
    """Which has the least bounds in a run, and a note on them: a true bound can be of no use."""
    model, size = observers[0].model, len(observers[0].model.states)
    try:
        experiment = plan(with_default_noise(model))
        experiment = replace(experiment, steps=min(experiment.steps, _MOST_STEPS), hold_inputs=True)
        t, u, y, x = sample_plant(experiment)[:4]
    except InputError:  # the plant cannot be simulated
        return 0, []
    medians = []
    for observer in observers:
        backend = Interpreted(replace(observer_kernel(observer), max_substeps=_MOST_SUBSTEPS))
        rows, _, failure = backend.run(backend.init(np.array(experiment.estimate0)), t, u, y)
        if failure or not len(t):
            return 0, []
        medians.append(np.median(rows[len(t) // 2 :, size:], axis=0))
    # What counts is the states that no sensor gives. The first limits stay unless others do better.
    measured = affine_form(model).direct.values()
    counted = [index for index in range(size) if index not in measured] or slice(None)
    scores = np.log(np.array(medians)[:, counted] + 1e-300).mean(axis=1)
    best = int(np.argmin(scores)) if scores.min() < scores[0] - 0.05 else 0
    halves = state_widths(model) / 2
    halves = np.where(
        halves < math.inf, halves, np.maximum(np.abs(x).max(axis=0), scales(model).states)
    )
    each = (
        f"{name} {rounded_up(bound, 2)}" if bound < half else f"{name} none of use"
        for name, bound, half in zip(model.state_names, medians[best], halves, strict=True)
    )
    return best, [
        f"In the second half of one simulated run to t = {t[-1]:g}, the median bounds were: "
        f"{', '.join(each)}. They are worst cases, and other signals give others."
        + _REMEDIES
        * bool((medians[best] >= halves).any())
    ]
