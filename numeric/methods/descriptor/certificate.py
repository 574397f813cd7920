"""From a proved solution to its certificate: overshoot, noise gains and rounding."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ...._plain import rounded_up
from ....symbolic.language.constants import Array, exact, floats
from ....symbolic.model import Model, uncertainty
from ....symbolic.ranges.balls import norm_bound, product, total
from ...certificates.assumptions import model_assumptions, time_assumption
from ...certificates.certificate import Certificate
from ...certificates.gains import certificate_of, varying_part
from ...certificates.state_errors import ErrorModel, StateErrors
from ...plant.lure import LurePlant
from .proof import Solution, error_system, lyapunov_of
from .system import System


@dataclass(frozen=True, eq=False)
class SteadyCertificate(Certificate):
    """The `Certificate` of an observer that estimates unknown inputs w.

    Its `envelope` is tighter where `peaks` also bounds the rate of each w, under the key `w'`.

    Attributes:
        unknown_inputs: The names of the w.
        joint_overshoot: The factor on the first error in x and w together, in that tighter bound.
        drift_gain: The gain from the peak rate of w, in that bound.
    """

    unknown_inputs: tuple[str, ...] = ()
    joint_overshoot: float = math.inf
    drift_gain: float = math.inf

    def envelope(
        self, elapsed: ArrayLike, initial_error: ArrayLike, peaks: Mapping[str, float] | None = None
    ) -> Array:
        others = dict(peaks or {})
        sizes = {name: others.pop(name, 0.0) for name in self.unknown_inputs}
        rates = [others.pop(f"{name}'", math.inf if size else 0.0) for name, size in sizes.items()]
        start = self.joint_overshoot * math.hypot(*np.ravel(initial_error), *sizes.values())
        steady = start * np.exp(-self.decay * np.asarray(elapsed, dtype=float))
        steady += product(self.drift_gain, math.hypot(*rates))
        steady += super().envelope(elapsed, 0.0, others)
        general = super().envelope(elapsed, initial_error, others | sizes)
        return np.asarray(np.minimum(steady, general))

    def _carried(self, out: float, into: float) -> Self:
        out, into = max(out, 1.0), max(into, 1.0)  # w stays as it is
        overshoot = product(out, self.joint_overshoot, into)
        return replace(self, joint_overshoot=overshoot, drift_gain=product(out, self.drift_gain))

    def _sentences(self, model: Model) -> tuple[str, ...]:
        return (_steady_sentence(self.unknown_inputs, self.joint_overshoot, self.drift_gain),)


def _steady_sentence(unknown: Sequence[str], overshoot: float, gain: float) -> str:
    return (
        f"The guarantee counts w = ({', '.join(unknown)}) among the disturbances, and so holds for "
        "any w. A steady w does better: with nothing else to disturb them, the error of the states "
        f"and w together is at most {rounded_up(overshoot)} exp(-decay t) times its first value, "
        f"plus {rounded_up(gain)} sup|w'|."
    )


def _on_rows(matrix: sp.MatrixBase, rows: range) -> sp.MatrixBase:
    """The matrix with zeros in its other rows."""
    return sp.diag(*(int(row in rows) for row in range(matrix.rows))) * matrix


def _bounds(
    system: System,
    solution: Solution,
    inputs: Sequence[tuple[sp.MatrixBase, sp.MatrixBase]],
    height: int,
) -> list[float]:
    """For each input (B, D), what it can add to the first `height` rows of the error."""
    edges = np.cumsum([0, *(B.cols for B, _ in inputs)]).tolist()
    lyapunov = lyapunov_of(
        system, solution, *(sp.Matrix.hstack(*part) for part in zip(*inputs, strict=True))
    )
    norm = lyapunov.readout_norm(sp.eye(height, solution.P.rows))
    groups = [range(first, last) for first, last in itertools.pairwise(edges)]
    bounds = []
    for gain, (_, D) in zip(lyapunov.input_gains(solution.decay / 2, groups), inputs, strict=True):
        if any(D):
            # The first sample's shift stays in z: in the rows that start at their guess, or in all
            # of them if the first error is that of the first estimate. V never passes the larger.
            extras = _on_rows(D, range(system.count, D.rows))
            gain = max(gain, lyapunov.initial_norm(extras), lyapunov.initial_norm(D))
        bounds.append(total(product(norm, gain), norm_bound(D[:height, :])))
    return bounds


def _noise_gains(system: System, solution: Solution) -> list[float]:
    model, gains = system.model, solution.gains
    plant = LurePlant(model, system.structure)
    on_rows = [plant.directions[:, column] for column in range(plant.directions.cols)]
    bounds = _bounds(system, solution, [(gains.M * d, -gains.N * d) for d in on_rows], system.count)
    for column, slopes in enumerate(plant.effects, system.rows):
        bounds[column] = total(bounds[column], varying_part(slopes, bounds))
    for variable in () if system.estimates_inputs else uncertainty(model).unknown_inputs:
        bounds[system.rows + uncertainty(model).symbols.index(variable)] = 0.0
    return bounds


def state_errors(system: System, solution: Solution) -> StateErrors:
    model, gains = system.model, solution.gains
    error = error_system(system, gains, gains.M, -gains.N, system.box)
    of_x = sp.eye(system.count, gains.M.rows)
    dynamics = ErrorModel(
        error, of_x, -gains.N[: system.count, :], floats(solution.P), solution.decay
    )
    inputs = [(gains.M[:, row], -gains.N[:, row]) for row in range(system.rows)]
    by_row = np.tile(_bounds(system, solution, inputs, system.count), (system.count, 1))
    cancelled = () if system.estimates_inputs else uncertainty(model).unknown_inputs
    return StateErrors(model, by_row, dynamics, cancelled=tuple(map(str, cancelled)))


def _overshoot(system: System, solution: Solution, height: int) -> float:
    """It holds with the guess's error for the first error, and with the first estimate's too."""
    lyapunov, size = lyapunov_of(system, solution), solution.P.rows
    from_estimate = sp.eye(size, height)
    jump = solution.gains.kept(system)[:, :height] - from_estimate
    from_guess = from_estimate + _on_rows(jump, range(system.count))
    start = max(map(lyapunov.initial_norm, (from_guess, from_estimate)))
    return product(lyapunov.readout_norm(from_estimate.T), start)


def _rounding_gain(system: System, solution: Solution) -> float:
    """What it can add to the error that M, K and N run in double precision."""
    gains, identity = solution.gains, sp.eye(solution.P.rows)
    inputs = [(identity, 0 * identity), (0 * identity, identity)]
    lost = (part - exact(floats(part)) for part in (gains.M.row_join(gains.K), gains.N))
    return total(
        *map(product, _bounds(system, solution, inputs, system.count), map(norm_bound, lost))
    )


def _rounding_sentence(gain: float) -> str:
    rounding = (
        f"Rounding these to double precision adds at most {rounded_up(gain, 2)} times the largest "
        "norm of the signals that they multiply."
    )
    return (
        "The decoupling equalities are proved for the stored matrices, in exact arithmetic. "
        f"{rounding if gain else 'Double precision holds these exactly.'} The rounding of each "
        "operation acts as noise."
    )


def certify(system: System, solution: Solution) -> tuple[Certificate, dict[str, float]]:
    """The certificate, and the further figures that it quotes."""
    model, unknown = system.model, tuple(map(str, uncertainty(system.model).unknown_inputs))
    figures = {"rounding_gain": _rounding_gain(system, solution)}
    sentences = [*model_assumptions(model), time_assumption(model)]
    if system.size > system.count:
        drift = solution.gains.kept(system)[:, system.count :]
        overshoot = _overshoot(system, solution, system.size)
        (gain,) = _bounds(system, solution, [(drift, 0 * drift)], system.size)
        figures |= {"joint_overshoot": overshoot, "drift_gain": gain}
        sentences.append(_steady_sentence(unknown, overshoot, gain))
    elif unknown:
        sentences.append(f"The guarantee holds whatever {', '.join(unknown)} may do, with gain 0.")
    certificate = certificate_of(
        model,
        solution.decay,
        _overshoot(system, solution, system.count),
        floats(solution.P),
        _noise_gains(system, solution),
        [*sentences, _rounding_sentence(figures["rounding_gain"])],
    )
    if system.size > system.count:
        certificate = SteadyCertificate(
            **vars(certificate), unknown_inputs=unknown, joint_overshoot=overshoot, drift_gain=gain
        )
    return certificate, figures
