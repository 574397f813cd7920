"""What samples of the regressors show. Nothing here is a proof."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....codegen.expressions import evaluate
from ....errors import InputError
from ....symbolic.language.constants import Array
from .regressors import Regressors

THEOREM_3_LIMIT = 0.5
#: A direction counts as unexcited below this share of the excitation of the states in it.
_UNEXCITED = 1e-10
_MOST_OUTPUTS = 6


@dataclass(frozen=True, eq=False)
class Samples:
    t: Array
    #: Samples x outputs x states.
    J: Array
    #: The slopes' bounds, as samples x outputs.
    least: Array
    most: Array
    #: The time for which each sample of each output counts.
    weights: Array

    def gramian(self, rows: slice = slice(None)) -> Array:
        """The sum of weight J' J, each output times a typical size of its slope."""
        middle = (np.abs(self.least[rows]) + np.abs(self.most[rows])) / 2
        weights = self.weights[rows] * np.where(np.isfinite(middle), middle, 1)
        flat = (self.J[rows] * np.sqrt(weights)[:, :, None]).reshape(-1, self.J.shape[2])
        return np.asarray(flat.T @ flat)


def sample(regressors: Regressors, t: Array, u: Array, weights: Array) -> Samples:
    model, (outputs, size) = regressors.form.model, regressors.J.shape
    values = [*regressors.J, *regressors.least, *regressors.most]
    table = evaluate(values, [model.t, *model.inputs], np.column_stack([t, u]))
    J = table[:, : outputs * size].reshape(-1, outputs, size)
    is_defined = np.asarray(np.isfinite(J).all(axis=2))
    least, most = np.split(table[:, outputs * size :], 2, axis=1)
    return Samples(t, np.where(is_defined[:, :, None], J, 0), least, most, weights * is_defined)


def weakest(gramian: Array, reference: Array | None = None) -> tuple[float, Array]:
    """The least excited direction, and its share of what `reference` gives the states singly."""
    sizes = np.sqrt((gramian if reference is None else reference).diagonal())
    sizes = np.where(sizes > 0, sizes, 1)
    levels, axes = np.linalg.eigh(gramian / sizes / sizes[:, None])
    direction = np.where(np.abs(axes[:, 0]) > 1e-4, axes[:, 0], 0) / sizes
    return max(float(levels[0]), 0.0), direction / direction[np.abs(direction).argmax()]


def is_unexcited(share: float) -> bool:
    return share < _UNEXCITED


def spell_direction(names: Sequence[str], direction: Sequence[float] | Array) -> str:
    moved = {name: step for name, step in zip(names, direction, strict=True) if step}
    if len(moved) == 1:
        return next(iter(moved))
    steps = ", ".join(f"{step:.3g}" for step in moved.values())
    return f"the direction ({', '.join(moved)}) = ({steps})"


def measure(samples: Samples, window: float | None) -> dict[str, Any]:
    """The excitation in a log: its mean, and the worst of windows that overlap by half."""
    t, duration = samples.t, float(samples.t[-1] - samples.t[0])
    window = window or duration / min(10, max(1, len(t) // 20))
    if not duration / len(t) <= window <= duration:
        raise InputError(f"window must lie between one sample and the log's length, {duration:g}.")
    mean = samples.gramian() / duration
    starts = np.linspace(t[0], t[-1] - window, min(int(2 * duration / window) - 1, 10_000))
    ends = zip(np.searchsorted(t, starts), np.searchsorted(t, starts + window), strict=True)
    gramians = [samples.gramian(slice(first, last)) / window for first, last in ends]
    shares = [weakest(gramian, mean) for gramian in gramians]
    worst = min(range(len(shares)), key=lambda index: shares[index][0])
    return {
        "samples": len(t),
        "mean": mean,
        "window": window,
        "worst_start": float(starts[worst]),
        "least": max(float(np.linalg.eigvalsh(gramians[worst])[0]), 0.0) * window,
        "share": shares[worst][0],
        "weakest": shares[worst][1],
    }


def theorem_3(samples: Samples, gain: Array, *, periodic: bool) -> float | None:
    """The largest value of the left side of Theorem 3's condition over |e|^2.

    P(t) solves (39), backwards from the last sample: from 0, or from its own first value if the
    samples span one period.
    """
    from scipy.linalg import solve_discrete_lyapunov

    J, size = samples.J, len(gain)
    ends = np.stack([samples.least, samples.most])
    if J.shape[1] > _MOST_OUTPUTS or not np.isfinite(ends).all():
        return None
    squares = J[:, :, :, None] * J[:, :, None, :]
    steps = np.diff(samples.t)[:, None, None]
    # The Cayley map, which is stable for any step.
    halves = gain @ (squares[1:] + squares[:-1]).sum(axis=1) * steps / 4
    midway = np.linalg.inv(np.eye(size) + halves)
    transitions, added = 2 * midway - np.eye(size), midway.swapaxes(1, 2) @ midway * steps
    P, whole = np.zeros((len(J), size, size)), np.tile(np.eye(size), (len(J), 1, 1))
    for k in reversed(range(len(transitions))):
        P[k] = transitions[k].T @ P[k + 1] @ transitions[k] + added[k]
        whole[k] = whole[k + 1] @ transitions[k]
    if periodic:
        if np.abs(np.linalg.eigvals(whole[0])).max() > 1 - 1e-12:
            return None
        P += whole.swapaxes(1, 2) @ solve_discrete_lyapunov(whole[0].T, P[0]) @ whole
    worst = 0.0
    for corner in itertools.product((0, 1), repeat=J.shape[1]):
        missing = 1 - np.where(corner, ends[1], ends[0])
        form = P @ gain @ (squares * missing[:, :, None, None]).sum(axis=1)
        worst = max(worst, float(np.linalg.eigvalsh(form + form.swapaxes(1, 2)).max()) / 2)
    return worst
