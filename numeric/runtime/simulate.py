"""Simulating a plant together with its observer."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import casadi as ca
import numpy as np
import sympy as sp

from ..._files import PathLike
from ...codegen.coordinates import proved_states
from ...codegen.expressions import evaluate
from ...codegen.plant import Plant, driven
from ...codegen.turns import TURN, state_errors, whole_turns, wrapped_columns
from ...codegen.unwrapping import output_motion
from ...errors import InputError
from ...symbolic.growth import is_magnitude, magnitude_factor
from ...symbolic.language.constants import Array, floats
from ...symbolic.model import Model, angle_positions, uncertainty
from ...symbolic.observer import INTEGRATION, Observer
from ...symbolic.ranges.enclosures import range_or_entire
from ...symbolic.unwrapping import unwrapping
from ..certificates.certificate import Certificate, amplifies_rounding
from ..design.designs import Design
from ..options import whole_number
from ..plant.correctors import integration_error
from ..plant.experiments import plan
from ..plant.trajectories import BLOCK_ROWS, Experiment, Piece, Seed, Trajectory, as_log, gather
from .coverage import coverage_notes
from .estimators import Selection, select
from .events import Events
from .regions import against_region
from .runs import Run

#: An error this small next to the state is the integrator's, and no breach of the envelope.
_INTEGRATION_ERROR = 1e-6
_MOST_POINTS = 5000


def simulate(
    design: Design | Model | PathLike,
    *,
    x0: Any = None,
    estimate0: Any = None,
    horizon: float | None = None,
    step: float | None = None,
    inputs: Mapping[Any, Any] | None = None,
    hum: Mapping[Any, Any] | None = None,
    noise: bool = True,
    seed: int = 0,
    keep: int = 1,
    estimator: str = "observer",
    std: bool = False,
    smooth: bool = False,
    gate: float | None = None,
    P0: Any = None,
    assumed_noise: Mapping[str, float] | None = None,
    mhe_horizon: int | None = None,
) -> Run:
    """Simulate the plant with an estimator beside it, and return the `Run`.

    The six options from `x0` to `hum` replace entries of the model's `[scenario]`. What neither
    gives is chosen, and named in the run's notes.

    Args:
        design: A `Design` or the path of a saved one. For a plain filter, a model will do.
        x0: The plant's first state: a list in the order of the states, or a dict by name.
        estimate0: The estimator's first guess, in the same form.
        horizon: The length of the run, in the model's unit of time. In discrete time it counts
            steps.
        step: The time between samples.
        inputs: Inputs, disturbances, unknown inputs and uncertain parameters by name. Each is a
            number or an expression in t. An input may also use the true states, for feedback.
        hum: Signals to add to the outputs, by name, as numbers or expressions in t.
        noise: Whether to add the model's `[noise]`.
        seed: The seed of the noise.
        keep: Keep only every `keep`-th sample, to save memory. Scores are over those that are kept.
        estimator, std, smooth, gate, P0, assumed_noise, mhe_horizon: As in `replay`.
    """
    selection = select(
        design, estimator, std=std, smooth=smooth, gate=gate, P0=P0, assumed_noise=assumed_noise,
        mhe_horizon=mhe_horizon,
    )  # fmt: skip
    keep, made = whole_number(keep, "keep", 1), selection.design
    if smooth and keep > 1:
        raise InputError("the smoother needs every sample. Leave out keep.")
    experiment = plan(
        selection.model, x0=x0, estimate0=estimate0, horizon=horizon, step=step, inputs=inputs,
        hum=hum, observer=made._observer if made else None, decay=made.decay if made else None,
    )  # fmt: skip
    run = simulate_experiment(selection, experiment, seed, noise, keep)
    if run.diverged_at is not None:
        warnings.warn(run.notes[-1], RuntimeWarning, stacklevel=2)
    return selection.smoothed(run, np.array(experiment.estimate0)) if smooth else run


def simulate_experiment(
    selection: Selection, experiment: Experiment, seed: Seed, noise: bool, keep: int = 1
) -> Run:
    """The experiment's model may differ from the design's, as long as its names are the same."""
    observer = selection.design._observer if selection.design else None
    is_continuous = observer is not None and not observer.discrete
    on_samples = not is_continuous or selection.has_filter
    angles = angle_positions(selection.model)
    on_samples |= selection.has_bounds
    on_samples |= bool(angles.outputs or angles.periodic)  # unwrapping takes samples
    experiment = dataclasses.replace(experiment, hold_inputs=on_samples or experiment.hold_inputs)
    trajectory = Trajectory(experiment, seed, noise, None if on_samples else observer)
    events, restarts = Events(selection), [np.zeros(0)]
    pieces: Iterable[Piece] = trajectory
    if on_samples:
        pieces = _on_samples(selection, experiment, trajectory, events, restarts)
    departures: dict[str, float] = {}
    chord_errors: dict[str, float] = {}
    if observer and observer.hold is not None:
        pieces = _with_departures(pieces, experiment.model, observer, departures)
    elif on_samples and is_continuous and not selection.has_bounds:
        pieces = _with_chord_errors(pieces, experiment.model, chord_errors)
    magnitudes: dict[str, float] = {}
    if selection.certificate and any(map(is_magnitude, selection.certificate.gains)):
        pieces = _with_magnitudes(pieces, experiment.model, selection.certificate, magnitudes)
    t, x, rows, signals, y = gather(pieces, experiment.steps + 1, keep)
    run = selection.run_of(as_log(experiment.model, t, x, signals, y), rows)
    peaks = trajectory.peaks | magnitudes
    peaks |= {name: max(peak, peaks.get(name, 0.0)) for name, peak in departures.items()}
    peaks |= {name: peak + peaks.get(name, 0.0) for name, peak in chord_errors.items()}
    if observer and observer.corrector and not observer.model.discrete:
        peaks[INTEGRATION] = _integration_peak(observer, run)
        peaks |= _disturbance_peaks(experiment, run.t[0], run.t[-1])
    envelope = _envelope(run, experiment, peaks)
    if envelope is not None and trajectory.aliased_at is not None:
        envelope[run.t >= trajectory.aliased_at] = math.inf
    run = dataclasses.replace(
        run,
        envelope=envelope,
        restarts=np.concatenate(restarts),
        diverged_at=trajectory.diverged_at,
        left_domain=trajectory.watch.first_times(),
        _step=experiment.step,
    )
    run = against_region(run, np.array(experiment.estimate0), peaks)
    notes = [
        *run.notes,
        *experiment.notes,
        *selection.tuning_notes(),
        *trajectory.watch.notes(),
        *events.notes(),
    ]
    if run.certified and envelope is None:
        notes.append(
            "There is no envelope: the first guess puts a wrapped sensor on the wrong turn, which "
            "the certificate rules out. Give a nearer estimate0."
        )
    if departures and run.certified:
        notes.append(
            "The envelope counts how far the plant departs from the design's discretised model, "
            "as noise on its states."
        )
    if chord_errors and run.certified:
        notes.append(
            "The envelope counts an estimate of what straight lines between the samples miss of "
            "y, as noise on it."
        )
    if INTEGRATION in peaks and run.certified:
        notes.append(
            f"The envelope counts an estimate of the integration error, {peaks[INTEGRATION]:.2g}."
        )
    if noise and not any(experiment.model.noise.values()):
        notes.insert(0, "The model declares no [noise], so the run has none.")
    if (time := first_breach(run)) is not None:
        interval = "dt" if observer and observer.period else "step"
        notes.append(
            f"The error exceeded the certified envelope at t = {time:g}. This run breaks an "
            f"assumption of the certificate, or needs a smaller {interval}."
        )
        if amplifies_rounding(selection.certificate):
            notes[-1] += " Or the cause is rounding, which this estimator amplifies greatly."
    return dataclasses.replace(run, notes=(*notes, *dict.fromkeys(trajectory.notes)))


def _on_samples(
    selection: Selection,
    experiment: Experiment,
    trajectory: Trajectory,
    events: Events,
    restarts: list[Array],
) -> Iterator[Piece]:
    backend = selection.backend
    memory = backend.init(np.array(experiment.estimate0))
    trajectory.notes += backend.notes
    for piece in trajectory:
        u = piece.signals[:, : len(selection.model.inputs)]
        rows, done, failure = backend.run(memory, piece.t, u, piece.y)
        trajectory.watch.see(piece.t, estimate=rows)
        events.see(piece.t, u, piece.y, rows)
        restarts.append(piece.t[selection.restarted(rows)])
        if failure:
            trajectory.stop(float(piece.t[done]))
        if done:
            yield Piece(*(part[:done] for part in piece._replace(estimate=rows)))
        if failure:
            return
    trajectory.notes += coverage_notes(selection.design, memory, selection.kind)


def _disturbance_peaks(experiment: Experiment, start: float, end: float) -> dict[str, float]:
    """Over all of the time: a disturbance may be at its nominal value at every sample."""
    model, peaks = experiment.model, {}
    box = {**model.domain, model.t: (sp.Rational(start), sp.Rational(end))}
    for variable in uncertainty(model).signals:
        if variable not in model.inputs and variable.name in experiment.signals:
            signal = sp.nsimplify(experiment.signals[variable.name], rational=True)
            departure = signal - uncertainty(model).nominal[variable]
            peaks[variable.name] = range_or_entire(departure, box).mag
    return peaks


def _integration_peak(observer: Observer, run: Run) -> float:
    """Over the domain and along the run. Twice that covers the plant's finer steps as well."""
    rows = slice(None, None, len(run) // _MOST_POINTS + 1)
    x = proved_states(observer, run.estimate[rows, : len(run.model.states)])
    points = np.column_stack([run.t[rows], run.log.u[rows], x])
    return 2 * max(integration_error(observer.proved), integration_error(observer.proved, points))


def _raise_peaks(peaks: dict[str, float], names: Iterable[str], values: Array) -> None:
    for name, value in zip(names, values.tolist(), strict=True):
        peaks[name] = max(peaks.get(name, 0.0), value)


def _with_chord_errors(
    pieces: Iterable[Piece], model: Model, peaks: dict[str, float]
) -> Iterator[Piece]:
    """Fills `peaks` with twice the h^2 |y''| / 8 that the second differences of y show."""
    y = np.empty((0, len(model.output_names)))
    for piece in pieces:
        y = np.vstack([y[-2:], piece.y])
        steps = wrapped_columns(np.diff(y, axis=0), angle_positions(model).outputs)
        chord_errors = np.abs(np.diff(steps, axis=0)).max(axis=0, initial=0) / 4
        _raise_peaks(peaks, model.output_names, chord_errors)
        yield piece


def _with_magnitudes(
    pieces: Iterable[Piece], model: Model, certificate: Certificate, peaks: dict[str, float]
) -> Iterator[Piece]:
    """Fills `peaks` with the largest size of whatever an uncertain parameter multiplies."""
    variables = (model.t, *model.states, *driven(model))
    names = list(filter(is_magnitude, certificate.gains))
    factors = [magnitude_factor(name, model) for name in names]
    for piece in pieces:
        values = evaluate(factors, variables, np.column_stack([piece.t, piece.x, piece.signals]))
        _raise_peaks(peaks, names, np.abs(values).max(axis=0))
        yield piece


def _with_departures(
    pieces: Iterable[Piece], model: Model, observer: Observer, peaks: dict[str, float]
) -> Iterator[Piece]:
    """Fills `peaks` with the largest d in x[k+1] = x[k] + hold (f + d), by state."""
    model = observer.proved.model if observer.inner else model
    size, hold = len(model.states), floats(observer.hold)
    at = ca.SX.sym("at", size + 1 + len(driven(model)))
    rate = ca.Function("f", [at], [Plant(model).rate(at[:size], at[size], at[size + 1 :, 0], 0)])
    rows = np.empty((0, at.numel()))
    for piece in pieces:
        x = proved_states(observer, piece.x)
        rows = np.vstack([rows[-1:], np.column_stack([x, piece.t, piece.signals])])
        if len(rows) > 1:
            moves = np.linalg.lstsq(hold, np.diff(rows[:, :size], axis=0).T, rcond=0)[0]
            misses = np.abs(moves - rate.map(len(rows) - 1)(rows[:-1].T).full()).max(axis=1)
            _raise_peaks(peaks, model.state_names, misses)
        yield piece


def _first_state(run: Run, guess: Array) -> Array | None:
    """The plant's, on the turns at which the first readings are taken, if there are such."""
    model, plan = run.model, unwrapping(run.model)
    x = np.array([run.log.truth[name][0] for name in model.state_names])
    if rows := list(plan.followed):
        true, guessed = (
            whole_turns(
                output_motion(model)(at, run.log.u[0], run.t[0])[0].full().ravel() - run.log.y[0]
            )
            for at in (x, guess)
        )
        gained, turns = np.nan_to_num(guessed - true)[rows], plan.turns[rows]
        shift = np.round(np.linalg.pinv(turns) @ gained)
        if not np.array_equal(turns @ shift, gained):
            return None
        x[list(plan.states)] += TURN * shift
    return x


def _envelope(run: Run, experiment: Experiment, peaks: Mapping[str, float]) -> Array | None:
    certificate = run.certificate
    if run.bounds is not None:
        return np.asarray(np.linalg.norm(run.bounds, axis=1))
    if certificate is None or (x := _first_state(run, np.array(experiment.estimate0))) is None:
        return None
    # An observer whose read-out uses y does not start at the guess: take the larger of the two.
    first_error = wrapped_columns(
        x - run.estimate[0, : len(x)], angle_positions(run.model).periodic
    )
    initial: Array | float = max(math.hypot(*first_error), math.hypot(*(x - experiment.estimate0)))
    if certificate.region:  # which is no ball, so the direction counts
        initial = x - experiment.estimate0
    envelope = np.empty(len(run))
    last = certificate.envelope(run.t[-1] - run.t[0], initial, peaks)
    last_switch = max((start for start, _, _ in certificate.phases), default=0.0)
    for first in range(0, len(run), BLOCK_ROWS):
        rows = slice(first, first + BLOCK_ROWS)
        elapsed = run.t[rows] - run.t[0]
        envelope[rows] = certificate.envelope(elapsed, initial, peaks)
        if envelope[first] == last and elapsed[0] >= last_switch:  # the transient has died away
            envelope[first:] = last
            break
    return envelope


def first_breach(run: Run) -> float | None:
    """When the error of a simulated run first passed its envelope, if it did."""
    if run.envelope is None:
        return None
    for first in range(0, len(run), BLOCK_ROWS):
        rows = slice(first, first + BLOCK_ROWS)
        x = np.array([run.log.truth[name][rows] for name in run.model.state_names])
        slack = _INTEGRATION_ERROR * max(x.max(), -x.min(), 1e-9)
        allowed = run.envelope[rows] + slack
        with np.errstate(over="ignore"):
            x = state_errors(run.model, x.T, run.estimate[rows, : len(x)]).T
            above = np.einsum("ij,ij->j", x, x) > allowed * allowed
        if run.bounds is not None:
            above |= (np.abs(x) > run.bounds[rows].T + slack).any(axis=0)
        if above.any():
            return float(run.t[first + above.argmax()])
    return None
