"""Simulating a plant together with its observer."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._files import PathLike
from ..symbolic.balls import Array
from .designs import Design
from .experiments import plan
from .runs import Run
from .sampling import as_design, observer_machine
from .trajectories import BLOCK_ROWS, Experiment, Piece, Trajectory, as_log, gather, whole_number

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
    observer = design._observer
    experiment = plan(
        design.model, x0=x0, estimate0=estimate0, horizon=horizon, step=step, inputs=inputs,
        hum=hum, observer=observer, decay=design.decay,
    )  # fmt: skip
    trajectory = Trajectory(experiment, seed, noise, None if observer.discrete else observer)
    pieces = (
        _with_sampled_observer(design, experiment, trajectory) if observer.discrete else trajectory
    )
    t, x, estimate, signals, y = gather(pieces, experiment.steps + 1, keep)
    run = Run(
        design.model,
        as_log(design.model, t, x, signals, y),
        observer.names,
        estimate,
        design.method,
        design.certified,
        diverged_at=trajectory.diverged_at,
        left_domain=trajectory.watch.first_times(),
    )
    envelope = _envelope(design, run, experiment, trajectory.peaks)
    notes = [*experiment.notes, *trajectory.watch.notes(), *dict.fromkeys(trajectory.notes)]
    if noise and not any(design.model.noise.values()):
        notes.insert(0, "The model declares no [noise], so the run has none.")
    if run.diverged_at is not None:
        warnings.warn(notes[-1], RuntimeWarning, stacklevel=2)
    if envelope is not None:
        notes += _breach(t, x, estimate, envelope)
    return dataclasses.replace(run, envelope=envelope, notes=tuple(notes))


def _with_sampled_observer(
    design: Design, experiment: Experiment, trajectory: Trajectory
) -> Iterator[Piece]:
    machine = observer_machine(design._observer)
    memory = machine.init(np.array(experiment.estimate0))
    trajectory.notes += machine.notes
    for piece in trajectory:
        block = machine.run(memory, piece.t, piece.signals[:, : len(design.model.inputs)], piece.y)
        trajectory.watch.see(piece.t, estimate=block.estimates)
        if block.failure:
            trajectory.stop(float(piece.t[block.done]))
        if block.done:
            yield Piece(*(part[: block.done] for part in piece._replace(estimate=block.estimates)))
        if block.failure:
            return


def _envelope(
    design: Design, run: Run, experiment: Experiment, peaks: Mapping[str, float]
) -> Array | None:
    certificate = design.certificate
    if certificate is None:
        return None
    # An observer whose read-out uses y does not start at the guess: take the larger of the two.
    errors = {name: run.log.truth[name][0] - run[name][0] for name in run.truth_names}
    true_start = [run.log.truth[name][0] for name in design.model.state_names]
    initial = max(
        np.hypot.reduce([0.0, *errors.values()]),
        np.hypot.reduce([0.0, *np.subtract(true_start, experiment.estimate0)]),
    )
    # An unknown input has no gain where the observer is built to be blind to it.
    blind = set(design.model.to_dict().get("unknown_inputs", ())) - set(certificate.gains)
    felt = {name: peak for name, peak in peaks.items() if name not in blind}
    envelope = np.empty(len(run))
    for first in range(0, len(run), BLOCK_ROWS):
        rows = slice(first, first + BLOCK_ROWS)
        envelope[rows] = certificate.envelope(run.t[rows] - run.t[0], float(initial), felt)
    return envelope


def _breach(t: Array, x: Array, estimate: Array, envelope: Array) -> list[str]:
    for first in range(0, len(t), BLOCK_ROWS):
        rows = slice(first, first + BLOCK_ROWS)
        error = x[rows] - estimate[rows, : x.shape[1]]
        allowed = envelope[rows] + _INTEGRATION_ERROR * max(x[rows].max(), -x[rows].min(), 1e-9)
        with np.errstate(over="ignore"):
            above = np.einsum("ij,ij->i", error, error) > allowed * allowed
        if above.any():
            return [
                f"The error passed the certified envelope at t = {t[first + above.argmax()]:g}. "
                "This run breaks an assumption of the certificate, or needs a smaller step."
            ]
    return []
