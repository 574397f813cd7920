"""From the excitation to a certificate, with V = e' inverse(Gamma) e, which never rises."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from flint import arb, arb_mat

from ....errors import CertificateError
from ....symbolic.language.constants import Array, above, below, exact, precision
from ....symbolic.persidskii.quotients import tidy
from ....symbolic.ranges.balls import (
    ball_matrix,
    cholesky,
    is_positive_definite,
    product,
    spectral_norm,
    total,
)
from ....symbolic.ranges.enclosures import value_range
from ...certificates.certificate import Certificate
from ...certificates.gains import certificate_of
from ...certificates.persidskii import decay_integral, form_assumptions, sources
from ...certificates.records import damaged, entry, number
from .gramians import Cycle, Excitation, Harmonics, excitation_of, window_contraction
from .regressors import Regressors

#: The proof through the transition matrix of a period, beside the kinds of excitation.
TRANSITION = "transition"


def is_gain(gain: Array) -> bool:
    with precision():
        return np.array_equal(gain, gain.T) and is_positive_definite(ball_matrix(gain))


def rate(contraction: float, window: float) -> float:
    """A lower bound on the decay that shrinks the error so much in a window."""
    return below(-arb(max(contraction, 1e-300)).log() / window) if contraction < 1 else 0.0


@dataclass(frozen=True, eq=False)
class Estimator:
    """omega' = Gamma J' (y - the y expected).

    In discrete time that is the step, divided by 1 + the outputs' sum of steepest J Gamma J'.
    """

    regressors: Regressors
    gain: Array
    steepest: Sequence[float]

    @cached_property
    def factor(self) -> arb_mat:
        return cholesky(self.gain)

    @cached_property
    def peak_excitations(self) -> list[float]:
        """For each output, a bound on J Gamma J'."""
        J, domain = self.regressors.J, self.regressors.form.domain
        squares = ((J[i, :] * exact(self.gain) * J[i, :].T)[0] for i in range(J.rows))
        return [max(value_range(tidy(square), domain).hi, 0.0) for square in squares]

    @property
    def covers_the_slopes(self) -> bool:
        pairs = zip(self.regressors.slopes, self.steepest, strict=True)
        return all(slope.hi <= bound for slope, bound in pairs)

    @property
    def normaliser(self) -> float | None:
        """A bound on the divisor of a discrete step."""
        if not self.regressors.form.model.discrete:
            return None
        largest = total(1.0, *map(product, self.steepest, self.peak_excitations))
        return largest if self.covers_the_slopes else math.inf


def certify(
    estimator: Estimator, proof: Mapping[str, Any]
) -> tuple[Certificate, Excitation, float]:
    """The certificate, with the excitation and the window on which it rests."""
    regressors, model = estimator.regressors, estimator.regressors.form.model
    kind, decay, window = entry(proof, "kind", str), number(proof, "decay"), number(proof, "window")
    if min(decay, window) <= 0 or (model.discrete and window % 1):
        raise damaged("proof", "a decay and a window above zero, and in steps if time is discrete")
    if kind not in (Harmonics.kind, Cycle.kind, TRANSITION):
        raise damaged("kind", f"{Harmonics.kind}, {Cycle.kind} or {TRANSITION}")
    excitation = excitation_of(regressors, Cycle.kind if kind == TRANSITION else kind)
    if excitation is None:
        raise CertificateError("the excitation of these regressors cannot be proved.")
    (gramian,) = excitation.gramians(estimator.factor, [window])
    lag = window = gramian.window
    left = window_contraction(gramian, estimator.normaliser)
    if kind == TRANSITION and isinstance(excitation, Cycle):
        if model.discrete:
            raise CertificateError(
                "the proof through a period's transition is for continuous time."
            )
        # Up to one more period passes before the first whole one begins.
        left, lag = excitation.contraction(estimator.factor), 2 * window
    if rate(left, window) < decay:
        raise CertificateError(f"the excitation does not prove decay {decay:.6g} for this gain.")

    with precision():
        inverse = estimator.factor.inv(nonstop=True)
        norm, start = spectral_norm(estimator.factor), spectral_norm(inverse)
        squares = inverse.transpose() * inverse
        units = [above(squares[k, k].sqrt()) for k in range(inverse.nrows())]
    units += [above(arb(square).sqrt()) for square in estimator.peak_excitations]
    lasting = product(norm, total(lag, decay_integral(decay, model.discrete)))

    sizes = ([value.mag for value in column] for column in sources(regressors.form).T)
    gains = [product(lasting, total(*map(product, column, units))) for column in sizes]
    overshoot = product(norm, start, above((arb(decay) * lag).exp()))
    P = np.asarray(np.linalg.inv(estimator.gain), dtype=float)
    assumptions = form_assumptions(regressors.form, regressors.J)
    return certificate_of(model, decay, overshoot, P, gains, assumptions), excitation, window
