"""A solution, and the proofs that it does what it says."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import sympy as sp
from flint import arb

from ....errors import CertificateError
from ....symbolic.language.constants import above, below, exact, precision
from ....symbolic.lure.slopes import SlopeBox
from ....symbolic.ranges.balls import ball_matrix, is_positive_definite
from ...certificates.lyapunov import ErrorSystem, Lyapunov
from ...certificates.records import Record, array, entry, exact_matrix, exact_texts, positive_number
from ...options import choice
from .decoupling import Gains
from .system import System

LMIS = ("structured", "norm-bounded")
#: Up to so many the proof visits the vertices. Saved designs rest on this number.
_FEW_VERTICES = 64


@dataclass(frozen=True, eq=False)
class Solution:
    gains: Gains
    decay: float
    P: sp.MatrixBase
    lmi: str
    #: One for each channel, or one in all for the norm-bounded LMI.
    multipliers: sp.MatrixBase
    #: A Lipschitz constant, beyond the model's own, up to which the error converges.
    gamma: float | None
    strip: tuple[float, float] | None

    def record(self) -> dict[str, Any]:
        return {
            **self.gains.record(),
            "decay": self.decay,
            "P": exact_texts(self.P),
            "lmi": self.lmi,
            "multipliers": [float(value) for value in self.multipliers],
            "gamma": self.gamma,
            "strip": self.strip,
        }

    @classmethod
    def read(cls, record: Record, system: System) -> Solution:
        gains, lmi = Gains.read(record, system), choice(entry(record, "lmi", str), "lmi", LMIS)
        decay, size = positive_number(record, "decay"), gains.M.rows
        gamma = None if entry(record, "gamma") is None else positive_number(record, "gamma")
        strip = None if entry(record, "strip") is None else array(record, "strip", 2).tolist()
        count = len(system.channels) if lmi == "structured" else 1
        return cls(
            gains,
            decay,
            exact_matrix(record, "P", size, size),
            lmi,
            exact(array(record, "multipliers", count)),
            gamma,
            (strip[0], strip[1]) if strip else None,
        )


def error_system(
    system: System, gains: Gains, B: sp.MatrixBase, D: sp.MatrixBase, box: SlopeBox
) -> ErrorSystem:
    """For z's distance from its goal. An input d adds B d to its rate, and D d to the error."""
    A, H = gains.closed(system.A), system.H * sp.eye(system.size, gains.M.rows)
    return ErrorSystem(A, gains.M * system.G, H, B + A * D, H * D, box)


def lyapunov_of(
    system: System,
    solution: Solution,
    B: sp.MatrixBase | None = None,
    D: sp.MatrixBase | None = None,
    box: SlopeBox | None = None,
) -> Lyapunov:
    """For the `error_system` with these inputs."""
    if B is None or D is None:
        B = D = sp.zeros(solution.P.rows, 0)
    box = box or system.box
    error = error_system(system, solution.gains, B, D, box)
    if solution.lmi != "structured" or system.box.vertex_count <= _FEW_VERTICES:
        return Lyapunov(error, solution.P)
    slopes = zip(box.lows.tolist(), box.highs.tolist(), strict=True)
    radii = [sp.Rational(high) / 2 - sp.Rational(low) / 2 or 1 for low, high in slopes]
    return Lyapunov(
        error, solution.P, [m / r for m, r in zip(solution.multipliers, radii, strict=True)]
    )


def prove(system: System, solution: Solution) -> None:
    """Raise `CertificateError` unless the equalities and every inequality hold."""
    solution.gains.verify(system)
    prove_inequalities(system, solution)


def prove_inequalities(system: System, solution: Solution) -> None:
    lyapunov_of(system, solution).prove_decay(solution.decay)
    prove_margins(system, solution)


def prove_margins(system: System, solution: Solution) -> None:
    """The strip, and the Lipschitz constant."""
    middle = solution.gains.closed(system.middle)
    if solution.strip:
        none = sp.zeros(middle.rows, 0)
        for side, edge in zip((-1, 1), solution.strip, strict=True):
            linear = ErrorSystem(side * middle, none, none.T, none, sp.zeros(0, 0), system.box[[]])
            try:
                Lyapunov(linear, solution.P).prove_decay(side * edge)
            except CertificateError:
                raise CertificateError("the poles are not proved to lie in the strip.") from None
    gamma = solution.gamma
    if solution.lmi != "structured":
        holds = _holds_in_norm(system, solution, middle, gamma or system.gamma)
    else:
        holds = gamma is None or _holds_stretched(system, solution, gamma)
    if not holds:
        raise CertificateError(
            f"the inequality for the Lipschitz constant {gamma or system.gamma:.6g} does not hold."
        )


def _holds_in_norm(system: System, solution: Solution, middle: sp.MatrixBase, gamma: float) -> bool:
    """The paper's (11):  P pi + pi' P + gamma^2 P T T' P / tau + tau I < 0."""
    with precision():
        tau, P = ball_matrix(solution.multipliers)[0, 0], ball_matrix(solution.P)
        if not tau > 0:
            return False
        change = P * ball_matrix(middle)
        entered = solution.gains.unread(system.nonlinear_rows)
        PT = P * ball_matrix(solution.gains.M[:, entered]) * arb(gamma)
        terms = PT * PT.transpose() * (1 / tau) + ball_matrix(sp.eye(middle.rows)) * tau
        return is_positive_definite(-(change + change.transpose() + terms))


def _holds_stretched(system: System, solution: Solution, gamma: float) -> bool:
    if not system.gamma:
        return False
    radii = (arb(r) * arb(gamma) / arb(system.gamma) for r in system.radii)
    pairs = zip(map(arb, system.box.centres), radii, strict=True)
    slopes = [(below(centre - radius), above(centre + radius)) for centre, radius in pairs]
    try:
        if not all(abs(end) < 1e300 for ends in slopes for end in ends):
            return False
        lyapunov_of(system, solution, box=SlopeBox.between(slopes, system.box.ties)).prove_decay(0)
    except CertificateError:
        return False
    return True
