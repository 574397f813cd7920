"""Simulating a plant together with its observer."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import casadi as ca
import numpy as np

from ..._files import PathLike
from ...codegen.observers import observer_backend
from ...codegen.plant import Plant, driven
from ...symbolic.language.constants import Array, floats
from ...symbolic.model import Model
from ..design.designs import Design, as_design
from ..options import whole_number
from ..plant.experiments import plan
from ..plant.trajectories import BLOCK_ROWS, Experiment, Piece, Seed, Trajectory, as_log, gather
from .runs import Run

#: An error this small next to the state is the integrator's, and no breach of the envelope.
_INTEGRATION_ERROR = 1e-6


def simulate(
    design: Design | PathLike,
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
) -> Run:
    """Simulate the plant from `x0` and the observer from `estimate0`.

    The first six options take the place of entries in the model's [scenario]; what neither gives
    is chosen, and named in the run's notes. `inputs` and `hum` map names to numbers or to
    expressions in t. `noise` adds the model's [noise]. Every `keep`-th sample is kept.
    """
    design = as_design(design)
    keep = whole_number(keep, "keep", 1)
    experiment = plan(
        design.model, x0=x0, estimate0=estimate0, horizon=horizon, step=step, inputs=inputs,
        hum=hum, observer=design._observer, decay=design.decay,
    )  # fmt: skip
    run = simulate_experiment(design, experiment, seed, noise, keep)
    if run.diverged_at is not None:
        warnings.warn(run.notes[-1], RuntimeWarning, stacklevel=2)
    return run


def simulate_experiment(
    design: Design, experiment: Experiment, seed: Seed, noise: bool, keep: int = 1
) -> Run:
    """The experiment's model may differ from the design's, as long as its names are the same."""
    observer = design._observer
    trajectory = Trajectory(experiment, seed, noise, None if observer.discrete else observer)
    pieces: Iterable[Piece] = (
        _with_sampled_observer(design, experiment, trajectory) if observer.discrete else trajectory
    )
    departures: dict[str, float] = {}
    if observer.hold is not None:
        pieces = _with_departures(pieces, experiment.model, floats(observer.hold), departures)
    t, x, estimate, signals, y = gather(pieces, experiment.steps + 1, keep)
    run = Run(
        design.model,
        as_log(experiment.model, t, x, signals, y),
        observer.names,
        estimate,
        design.method,
        design.certified,
        diverged_at=trajectory.diverged_at,
        left_domain=trajectory.watch.first_times(),
    )
    peaks = trajectory.peaks
    peaks |= {name: max(peak, peaks.get(name, 0.0)) for name, peak in departures.items()}
    run = dataclasses.replace(run, envelope=_envelope(design, run, experiment, peaks))
    notes = [*experiment.notes, *trajectory.watch.notes()]
    if departures and design.certified:
        notes.append(
            "The envelope counts how far the plant departs from the design's discretised model, "
            "as noise on its states."
        )
    if noise and not any(experiment.model.noise.values()):
        notes.insert(0, "The model declares no [noise], so the run has none.")
    if (time := first_breach(run)) is not None:
        interval = "dt" if observer.period else "step"
        notes.append(
            f"The error passed the certified envelope at t = {time:g}. This run breaks an "
            f"assumption of the certificate, or needs a smaller {interval}."
        )
    return dataclasses.replace(run, notes=(*notes, *dict.fromkeys(trajectory.notes)))


def _with_sampled_observer(
    design: Design, experiment: Experiment, trajectory: Trajectory
) -> Iterator[Piece]:
    backend = observer_backend(design._observer)
    memory = backend.init(np.array(experiment.estimate0))
    trajectory.notes += backend.notes
    for piece in trajectory:
        block = backend.run(memory, piece.t, piece.signals[:, : len(design.model.inputs)], piece.y)
        trajectory.watch.see(piece.t, estimate=block.estimates)
        if block.failure:
            trajectory.stop(float(piece.t[block.done]))
        if block.done:
            yield Piece(*(part[: block.done] for part in piece._replace(estimate=block.estimates)))
        if block.failure:
            return


def _with_departures(
    pieces: Iterable[Piece], model: Model, hold: Array, peaks: dict[str, float]
) -> Iterator[Piece]:
    """Fills `peaks` with the largest d in x[k+1] = x[k] + hold (f + d), by state."""
    size = len(model.states)
    at = ca.SX.sym("at", size + 1 + len(driven(model)))
    rate = ca.Function("f", [at], [Plant(model).rate(at[:size], at[size], at[size + 1 :, 0], 0)])
    rows = np.empty((0, at.numel()))
    for piece in pieces:
        rows = np.vstack([rows[-1:], np.column_stack([piece.x, piece.t, piece.signals])])
        if len(rows) > 1:
            moves = np.linalg.lstsq(hold, np.diff(rows[:, :size], axis=0).T, rcond=0)[0]
            misses = np.abs(moves - rate.map(len(rows) - 1)(rows[:-1].T).full()).max(axis=1)
            for name, miss in zip(model.state_names, misses.tolist(), strict=True):
                peaks[name] = max(peaks.get(name, 0.0), miss)
        yield piece


def _envelope(
    design: Design, run: Run, experiment: Experiment, peaks: Mapping[str, float]
) -> Array | None:
    certificate = design.certificate
    if certificate is None:
        return None
    # An observer whose read-out uses y does not start at the guess: take the larger of the two.
    x = np.array([run.log.truth[name][0] for name in design.model.state_names])
    initial = max(
        math.hypot(*(x - run.estimate[0, : len(x)])), math.hypot(*(x - experiment.estimate0))
    )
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
        allowed = run.envelope[rows] + _INTEGRATION_ERROR * max(x.max(), -x.min(), 1e-9)
        with np.errstate(over="ignore"):
            x -= run.estimate[rows, : len(x)].T
            above = np.einsum("ij,ij->j", x, x) > allowed * allowed
        if above.any():
            return float(run.t[first + above.argmax()])
    return None
