"""A filter for a loop that has no proof. It must at least be seen to be stable."""

import dataclasses
import math

import numpy as np

from ....codegen.observers import observer_backend
from ....codegen.turns import state_errors
from ....errors import InputError, NoDesignError
from ....symbolic.language.constants import Array, floats
from ....symbolic.model import uncertainty
from ....symbolic.observer import Observer
from ...plant.experiments import plan
from ...plant.guesses import first_guess
from ...plant.scales import scales
from ...plant.trajectories import Trajectory, gather
from .exosystem import Exosystem
from .filter import FrozenLoops, pole_decay, trial_states, wrapped
from .initial_gains import best_of, trial_gains

_MOST_STEPS = 200_000


def uncertified_filter(
    exosystem: Exosystem,
    inner: Observer,
    own: float | None,
    fixed: Array | None,
    limit: float | None,
    remedy: str,
) -> dict[str, Array]:
    """The record's entries: the gain, and the states at which the loop was found stable.

    `own` is the certified decay of the observer without the filter, if it has one.
    """
    loops = FrozenLoops.of(inner, exosystem, trial_states(exosystem.model), own is not None)
    gain = fixed
    if gain is None:
        trials = [floats(exosystem.Gamma) * min(1, (limit or math.inf) / exosystem.size)]
        if np.isfinite(loops.motions[0]).all() and np.isfinite(loops.seen[0]).all():
            trials += trial_gains(exosystem, loops.motions[0], loops.seen[0], loops.step, limit)
        gain = best_of(trials, lambda trial: loops.slowest(trial)[0], math.inf)
    decay, point = loops.slowest(gain)
    advice = [remedy]
    if fixed is not None and exosystem.size:
        advice.append("Let the filter's gain be tuned: filter_gain='tuned'.")
    if not decay > 0:
        if pole_decay(loops.closed(0, gain), loops.step, loops.idle[0]) > 0:
            advice.append("Narrow the [domain], if the plant does not go there.")
        state = ", ".join(map("{} = {:.4g}".format, exosystem.model.state_names, point))
        how = f"grows at the rate {-decay:.4g}" if decay else "does not decay"
        if math.isinf(decay):
            raise InputError(f"the observer has no finite slope at {state}. Check its injection.")
        raise NoDesignError(
            f"the filtered loop is not stable: linearised at {state}, it has a mode that {how}.",
            advice=advice,
        )
    decay = min(decay, own) if own and any(loops.idle) else decay
    if not _settles(wrapped(inner, exosystem, gain), decay):
        raise NoDesignError(
            "the filtered loop is not stable: in a run without noise its error does not fall.",
            advice=advice,
        )
    return {"filter_gain": gain, "points": loops.points}


def _settles(observer: Observer, decay: float) -> bool:
    """Stable poles at every state do not rule out that the plant's motion pumps the error up."""
    model = observer.model
    quiet = dict.fromkeys(model.output_names, 0)
    assumed = {variable.name: value for variable, value in uncertainty(model).nominal.items()}
    experiment = plan(model, hum=quiet, inputs=assumed, observer=observer, decay=decay)
    sizes, start = scales(model).states, np.array(experiment.x0)
    guess = first_guess(model, experiment.estimate0)
    guess = guess if np.abs((guess - start) / sizes).max() > 1e-3 else start + sizes / 10
    steps = int(min(max(experiment.steps, 10 / decay / experiment.step), _MOST_STEPS))
    experiment = dataclasses.replace(experiment, estimate0=tuple(guess.tolist()), steps=steps)
    trajectory = Trajectory(experiment, 0, False, None if observer.discrete else observer)
    t, x, estimate, signals, y = gather(trajectory, steps + 1)
    if observer.discrete:
        backend = observer_backend(observer)
        block = backend.run(backend.init(guess), t, signals[:, : len(model.inputs)].copy(), y)
        estimate = block.estimates[: block.done]
    # Only the stretch for which the plant stays in its domain says anything about the loop.
    exits = trajectory.watch.first_times().get("plant", {}).values()
    rows = int(np.searchsorted(t, min(exits, default=math.inf)))
    if len(estimate) < rows or (trajectory.diverged_at is not None and not exits):
        return False
    missed = state_errors(model, x[:rows], estimate[:rows, : len(sizes)])
    error = np.linalg.norm(missed / sizes, axis=1)
    if rows < 10 or (t[rows - 1] - t[0]) * decay < 3:
        return bool(np.isfinite(error).all())
    early, late = error[: rows // 3].max(), error[2 * rows // 3 :].max()
    return bool(late < early / 2)
