"""Choosing the gain, and finding the best proof that the excitation allows."""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....codegen.expressions import evaluate
from ....errors import InputError, NoDesignError, Reason
from ....symbolic.growth import refuse_unbounded_parameters
from ....symbolic.language.constants import Array, floats
from ....symbolic.model import Model
from ....symbolic.persidskii.form import is_confined, prove_form
from ....symbolic.persidskii.recognition import nonlinear_parts
from ...certificates.persidskii import form_record
from ...certificates.records import exact_texts
from ...logs import Log
from ...options import as_lists, matrix_in_time, positive
from ...synthesis.budget import advice_seconds
from .gramians import Cycle, Excitation, Harmonics, excitation_of, window_contraction
from .proof import TRANSITION, Estimator, is_gain, rate
from .regressors import Regressors, chosen_regressors
from .samples import Samples, is_unexcited, measure, sample, spell_direction, theorem_3, weakest

_PROBES = 2000
#: Much later, the rounding in sin(pi t) would pass for excitation.
_LAST_STEP = 1e8
#: Without a decay or a proof, the error is to fall by e this many times in a log or a scenario.
_TIME_CONSTANTS = 20
_GAIN_STEP, _GAIN_STEPS = 1.25, 40


@dataclass(frozen=True)
class _Proof:
    decay: float
    kind: str = ""
    window: float = 0.0


def design_record(
    model: Model, decay: float | None, gain: Any, log: Log | None, window: float | None
) -> dict[str, Any]:
    regressors = _regressors(model)
    given = None if gain is None else _given_gain(gain, model)
    samples = None if log is None else _logged(regressors, log)
    mean = _mean_excitation(regressors, samples)
    excitation = excitation_of(regressors, Harmonics.kind) or excitation_of(regressors, Cycle.kind)
    if excitation and is_unexcited(weakest(excitation.mean, mean)[0]):
        excitation = None
    proof, notes = None, []
    if excitation and (found := _proved(regressors, excitation, given, decay)):
        refuse_unbounded_parameters(model)
        matrix, proof = found
    elif given is not None:
        matrix = given
    else:
        length = samples.t[-1] - samples.t[0] if samples else model._scenario.horizon
        aim = decay or _TIME_CONSTANTS / (length or (400 if model.discrete else _TIME_CONSTANTS))
        matrix = _whitening(mean, aim)
        notes.append(f"The gain aims at a decay of {aim:.3g} on average. That is not guaranteed.")
        if regressors.inputs and not samples:
            notes.append(
                "It is sized for inputs that follow the [scenario], or else fill their [domain] or "
                "[-1, 1]. The option log sizes it for a recording."
            )
    if decay and given is not None and not proof:
        notes.append(f"The decay of {decay:g} that was asked for is not guaranteed.")
    if proof and not decay:
        notes.append(f"No decay was asked for. {proof.decay:g} is proved for this gain.")
    measured = None
    if samples:
        is_fused = not (regressors.is_linear or model.discrete)
        value = theorem_3(samples, matrix, periodic=False) if is_fused else None
        measured = measure(samples, window) | {"theorem_3": value}
    return {
        **form_record(regressors.form),
        "J": exact_texts(regressors.J),
        "gain": matrix,
        "steepest": _steepest(regressors),
        "proof": proof and vars(proof),
        "measured": measured,
        "notes": notes,
    }


def _regressors(model: Model) -> Regressors:
    """Without the domain, if every output is monotone with a bounded slope even so."""
    parts = nonlinear_parts(model)
    confined = chosen_regressors(prove_form(model, parts, False))
    if is_confined(model):
        with contextlib.suppress(InputError):
            anywhere = chosen_regressors(prove_form(model, parts, True))
            is_same = (anywhere.least, anywhere.most) == (confined.least, confined.most)
            if is_same and all(effect.is_common for effect in anywhere.form.effects.flat):
                return anywhere
    return confined


def _steepest(regressors: Regressors) -> list[float]:
    """With room for bounds that another release proves a little wider."""
    sizes = (slope.mag for slope in regressors.slopes)
    return [1.0 if size in (1, math.inf) else 1.01 * size for size in sizes]


def _given_gain(value: Any, model: Model) -> Array:
    size = len(model.states)
    cells = as_lists(value)
    if not isinstance(cells, list | tuple):
        return np.eye(size) * positive(cells, "gain")
    if len(cells) == size and not any(isinstance(cell, list | tuple) for cell in cells):
        cells = [[cell if i == j else 0 for j in range(size)] for i, cell in enumerate(cells)]
    matrix = matrix_in_time(cells, "gain", size, size, model)
    if not matrix.free_symbols:
        gain = floats(matrix)
        middle = (gain + gain.T) / 2
        if np.allclose(gain, middle, rtol=1e-9, atol=0) and is_gain(middle):
            return middle
    raise InputError("a gain matrix must be constant, symmetric and positive definite.")


def _logged(regressors: Regressors, log: Log) -> Samples:
    if not log.t[-1] > log.t[0]:
        raise InputError("the log spans no time, so it shows no excitation. Give a longer one.")
    if regressors.form.model.discrete:
        t, weights = np.arange(len(log), dtype=float), 1.0 * ~np.isnan(log.y)
    else:
        t, weights = log.t, np.column_stack([_durations(log.t, y) for y in log.y.T])
    return replace(sample(regressors, log.t, log.u, weights), t=t)


def _durations(t: Array, y: Array) -> Array:
    """A slow sensor's sample also counts for its empty rows, as in a replay. A dropout does not."""
    is_present = np.logical_not(np.isnan(y))
    durations = np.gradient(t) * is_present
    if is_present.sum() > 1:
        gaps = np.gradient(t[is_present])
        durations[is_present] = np.maximum(durations[is_present], gaps.clip(0, 2 * np.median(gaps)))
    return np.asarray(durations)


def _mean_excitation(regressors: Regressors, logged: Samples | None) -> Array:
    """The mean of J' J, to shape the gain. Raises `NoDesignError` if it is singular."""
    model = regressors.form.model
    if logged:
        mean: Array = logged.gramian() / (logged.t[-1] - logged.t[0])
        _require_excited(model, mean, mean, "in this log", "Record a richer input")
        return mean
    random = np.random.default_rng(0)
    low, high = (float(end) for end in model.domain[model.t])
    low = low if math.isfinite(low) else min(0.0, high - 100)
    horizon = min(high - low, model._scenario.horizon or 100)
    ends = np.array([[float(end) for end in model.domain[u]] for u in model.inputs]).reshape(-1, 2)
    lows = np.where(np.isfinite(ends[:, 0]), ends[:, 0], np.minimum(ends[:, 1] - 2, -1))
    highs = np.where(np.isfinite(ends[:, 1]), ends[:, 1], np.maximum(lows + 2, 1))

    def mean_over(
        start: float, length: float, *, as_planned: bool = False, between_steps: bool = False
    ) -> Array:
        t = start + length * random.random(_PROBES)
        t = np.round(t) if model.discrete and not between_steps else t
        u = random.uniform(lows, highs, (_PROBES, len(lows)))
        for index, name in enumerate(model.input_names if as_planned else ()):
            if name in model._scenario.inputs:
                u[:, index] = evaluate([model._scenario.inputs[name]], [model.t], t[:, None])[:, 0]
        return sample(regressors, t, u, np.full((_PROBES, 1), 1 / _PROBES)).gramian()

    early = mean_over(low, horizon)
    # sin(pi t) is 0 at every step, which only its size between the steps tells from rounding.
    sizes = np.maximum(early, mean_over(low, horizon, between_steps=True))
    remedy = "Add an output or a regressor that depends on it"
    far = min(1e7 * horizon, _LAST_STEP if model.discrete else math.inf)
    late = mean_over(low + far, far) if math.isinf(high) else early
    if np.isfinite(early).all() and np.isfinite(late).all():
        is_early = not is_unexcited(weakest(early, sizes)[0])
        when = "as time goes on" if is_early else "at any time"
        _require_excited(model, late, np.maximum(sizes, late), when, remedy)
        early = early if is_early else late
    else:
        _require_excited(model, early, sizes, "at any time", remedy)
    planned = mean_over(low, horizon, as_planned=True)
    return early if is_unexcited(weakest(planned)[0]) else planned


def _require_excited(model: Model, mean: Array, reference: Array, when: str, remedy: str) -> None:
    if not np.isfinite(mean).all():
        raise InputError("the regressors are too large to square. Change their units.")
    share, direction = weakest(mean, reference)
    if is_unexcited(share):
        raise NoDesignError(
            f"the regressors are not persistently exciting: "
            f"{spell_direction(model.state_names, direction)} is not excited {when}. Moving the "
            "states that way leaves the outputs as they are.",
            Reason.UNDETECTABLE,
            [f"{remedy}, or make one of these states a fixed parameter."],
        )


def _whitening(mean: Array, size: float) -> Array:
    """The gain that makes every direction decay at `size` on average, free of rounding's traces."""
    shape = np.linalg.inv(mean)
    gain = size * (shape + shape.T) / 2
    sizes = np.sqrt(gain.diagonal())
    return np.where(np.abs(gain) > 1e-12 * sizes * sizes[:, None], gain, 0.0)


def _proved(
    regressors: Regressors, excitation: Excitation, given: Array | None, asked: float | None
) -> tuple[Array, _Proof] | None:
    """The least gain that proves the decay. The default is one e-fold in the slowest period."""
    model = regressors.form.model
    horizon = model._scenario.horizon or (400 if model.discrete else _TIME_CONSTANTS)
    natural = min(excitation.frequencies, default=0) / (2 * math.pi) or _TIME_CONSTANTS / horizon
    aim = asked or (natural if given is None else math.inf)
    gain, proof = _raise_gain(regressors, excitation, given, asked or natural / 8, aim)
    if asked and proof.decay < asked:
        fastest = proof.decay
        if advice_seconds.get() >= 0:
            fastest = _raise_gain(regressors, excitation, given, natural / 8, math.inf)[1].decay
        which = "this gain" if given is not None else "a gradient estimator with these regressors"
        raise NoDesignError(
            f"decay {asked:g} is not proved for {which}. A larger gain does not help for ever: "
            "the estimate then follows each regressor before the next one comes.",
            Reason.INFEASIBLE,
            [f"Ask for decay {_down(fastest):g}, which is proved."] if fastest else [],
        )
    if not proof.decay:
        return None
    # A faster claim would only buy a larger overshoot.
    claim = asked or _down(min(proof.decay, aim, 1 / proof.window))
    return gain, _Proof(claim, proof.kind, proof.window)


def _raise_gain(
    regressors: Regressors, excitation: Excitation, given: Array | None, first: float, aim: float
) -> tuple[Array, _Proof]:
    """Raise the gain until it proves `aim`, or what it proves has stopped improving."""
    ladder = (_whitening(excitation.mean, first * _GAIN_STEP**k) for k in range(_GAIN_STEPS))
    tried: list[tuple[Array, _Proof]] = []
    for gain in ladder if given is None else [given]:
        estimator = Estimator(regressors, gain, _steepest(regressors))
        tried.append((gain, _best_proof(estimator, excitation, aim)))
        best = max(range(len(tried)), key=lambda index: tried[index][1].decay)
        if tried[-1][1].decay >= aim or best < len(tried) - 3:
            break
    return tried[best]


def _down(value: float) -> float:
    return float(f"{value * 0.95:.2g}")


def _best_proof(estimator: Estimator, excitation: Excitation, aim: float) -> _Proof:
    regressors = estimator.regressors
    discrete = regressors.form.model.discrete
    speed = float(np.trace(estimator.gain @ excitation.mean))
    periods = [2 * math.pi / frequency for frequency in excitation.frequencies[:6]]
    windows = {count * period for period in periods for count in range(1, 9)}
    windows |= set((np.geomspace(0.02, 50, 40) / speed).tolist())
    if discrete:
        windows = {float(max(1, round(window))) for window in windows} | {*map(float, range(1, 20))}
    normaliser = estimator.normaliser
    proofs = [
        _Proof(rate(window_contraction(g, normaliser), g.window), excitation.kind, g.window)
        for g in excitation.gramians(estimator.factor, sorted(windows))
    ]
    best = max(proofs, key=lambda proof: proof.decay)
    is_in_reach = math.isinf(aim) or speed / len(estimator.gain) > aim / 2
    if best.decay < aim and is_in_reach and not discrete:
        cycle = excitation_of(regressors, Cycle.kind)
        if isinstance(cycle, Cycle):
            decay = rate(cycle.contraction(estimator.factor), cycle.window)
            if decay > best.decay:
                return _Proof(decay, TRANSITION, cycle.window)
    return best
