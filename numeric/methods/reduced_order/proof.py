"""Theorems 1 and 2: V = e' P e falls at the claimed rate, for e = Z x - omega."""

import math
from dataclasses import replace

import sympy as sp
from flint import arb

from ....errors import CertificateError, InputError
from ....symbolic.language.constants import Array, above, exact, float_bounds, floats, precision
from ....symbolic.lure.slopes import SlopeBox
from ....symbolic.lure.structure import Structure
from ....symbolic.model import starting_time
from ....symbolic.persidskii.algebra import Matrix, largest_norm, ranges_of, tidied, vanishes
from ....symbolic.persidskii.form import Form
from ....symbolic.persidskii.quotients import tidy
from ....symbolic.ranges.balls import ball_matrix, is_positive_definite, norm_bound, product
from ....symbolic.ranges.enclosures import value_range
from ...certificates.lyapunov import Lyapunov, proof_vertices
from ...certificates.persidskii import decay_integral
from ...certificates.records import Record, entry, exact_matrix
from .equalities import following, rate_of
from .polytope import Piece, active_channels, covering

# Symbolic determinants grow too fast beyond this.
_MOST_VARYING_ORDER = 5


class RangeProof:
    """A constant P, for every value that the slopes and the time-varying entries can take."""

    def __init__(self, form: Form, loop: Structure, record: Record):
        order = loop.A.rows
        pieces = [Piece.read(r, order, form.model.t) for r in entry(record, "pieces", list)]
        self._system = covering(loop, pieces, form.model.discrete)
        self.P = exact_matrix(record, "P", order, order)
        self._multipliers = None
        if entry(record, "multipliers") is not None:
            self._multipliers = list(exact_matrix(record, "multipliers", 1, len(pieces)))
        self._lyapunov = Lyapunov(self._system, self.P, self._multipliers)

    def prove_decay(self, decay: float) -> None:
        self._lyapunov.prove_decay(decay)

    def readout_norm(self, readout: Array) -> float:
        """A bound on |readout e| / sqrt(V)."""
        return self._lyapunov.readout_norm(exact(readout)) if readout.any() else 0.0

    def initial_norm(self, embedding: Array) -> float:
        """A bound on sqrt(V) / |z| where e = embedding z."""
        return self._lyapunov.initial_norm(exact(embedding)) if embedding.any() else 0.0

    def input_gains(self, decay: float, columns: Array) -> list[float]:
        """For each column that a signal adds to e', what sqrt(V) / sup|signal| cannot rise past."""
        count = columns.shape[1]
        driven = replace(self._system, B=exact(columns), D=Matrix.zeros(self._system.H.rows, count))
        lyapunov = Lyapunov(driven, self.P, self._multipliers)
        return lyapunov.input_gains(decay / 2, [[column] for column in range(count)])

    def sentence(self) -> str:
        system = self._system
        if self._multipliers is not None:
            return f"Proved with {len(system.box)} sector or monotonicity multiplier(s)."
        count = system.box.vertex_count
        return f"Proved at {count} vertices." if count > 1 else "The error moves linearly."


class PointwiseProof:
    """A given P(t). At each t and each vertex of the slopes, with A = S0 + S1 slopes J:

    P' + A' P + P A + 2 decay P < 0,   or in discrete time   A' P(t + 1) A - exp(-2 decay) P < 0.
    """

    def __init__(self, form: Form, loop: Structure, record: Record):
        order, self._form = loop.A.rows, form
        P = self.P = exact_matrix(record, "P", order, order, [form.model.t])
        if not vanishes(P - P.T) or not self._is_definite(P):
            raise CertificateError("P is not symmetric and positive definite, uniformly in t.")
        inverse = tidied(P.adjugate() / P.det()) if P.free_symbols else P.inv()
        self._most, self._most_inverse = (
            above(arb(largest_norm(ranges_of(matrix, form.domain))).sqrt())
            for matrix in (P, inverse)
        )
        if math.isinf(self._most + self._most_inverse):
            raise CertificateError("P or its inverse has no bound in t.")
        channels = list(active_channels(loop).values())
        slopes = [self._finite(c.G * c.H, c.low, c.high) for c in channels]
        self._changes = []
        for corner in proof_vertices(SlopeBox.between(slopes, (c.tie for c in channels))):
            pairs = zip(corner, channels, strict=True)
            motion = sum((sp.Rational(slope) * c.G * c.H for slope, c in pairs), loop.A)
            if form.model.discrete:
                self._changes.append(motion.T * following(form, P) * motion)
            else:
                self._changes.append(rate_of(form, P, "P") + motion.T * P + P * motion)

    def _finite(self, direction: Matrix, low: float, high: float) -> tuple[float, float]:
        """Beyond its finite end, a slope without a bound must only make V fall faster."""
        if math.isfinite(high - low):
            return low, high
        if self._form.model.discrete or (math.isinf(low) and math.isinf(high)):
            raise CertificateError("a slope has no bound.")
        end, side = (low, 1) if math.isfinite(low) else (high, -1)
        effect = side * self.P * direction  # of rank one: if symmetric, its trace is its eigenvalue
        trace = value_range(tidy(effect.trace()), self._form.domain)
        if not vanishes(effect - effect.T) or trace.hi > 0:
            raise CertificateError(
                "f is monotone with no bound on its slope, so P S1 must be a multiple of J' that "
                "makes V fall, and it is not. Change P, or confine f's argument under [domain]."
            )
        return end, end

    def _is_definite(self, matrix: Matrix) -> bool:
        matrix = tidied(matrix)
        if not matrix.free_symbols:
            with precision():
                return is_positive_definite(ball_matrix(matrix))
        if matrix.rows > _MOST_VARYING_ORDER:
            raise InputError(
                f"with time-varying matrices, a given P is proved up to order "
                f"{_MOST_VARYING_ORDER}. Leave it out, and a constant P is sought."
            )
        minors = (matrix[:k, :k].det(method="berkowitz") for k in range(1, matrix.rows + 1))
        return all(value_range(tidy(minor), self._form.domain).lo > 0 for minor in minors)

    def prove_decay(self, decay: float) -> None:
        allowed = -2 * sp.Rational(decay)
        if self._form.model.discrete:
            allowed = sp.Rational(float_bounds(sp.exp(allowed))[0])
        if not all(self._is_definite(allowed * self.P - change) for change in self._changes):
            raise CertificateError(
                f"the Lyapunov inequality for decay {decay:.6g} is not proved for this P."
            )

    def readout_norm(self, readout: Array) -> float:
        return product(self._most_inverse, norm_bound(readout))

    def initial_norm(self, embedding: Array) -> float:
        return product(self._most, norm_bound(embedding))

    def input_gains(self, decay: float, columns: Array) -> list[float]:
        lasting = decay_integral(decay, self._form.model.discrete)
        return [product(lasting, self.initial_norm(column[:, None])) for column in columns.T]

    def sentence(self) -> str:
        return "Proved with the given P, at every t."


Proof = RangeProof | PointwiseProof


def proof_of(form: Form, loop: Structure, record: Record) -> Proof:
    kind = PointwiseProof if entry(record, "pieces") is None else RangeProof
    return kind(form, loop, record)


def at_start(form: Form, matrix: Matrix) -> Array:
    return floats(matrix.xreplace({form.model.t: starting_time(form.model)}))
