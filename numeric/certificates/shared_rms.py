"""RMS bounds for all states from the design's own P, where a P for each state would cost too much.

With the slopes at their middles c, the noise alone drives a linear system,

    m' = (A + G c H) m + (B + G c D) d,

whose covariance a Lyapunov inequality bounds. The rest, e - m, obeys the error system without d,
under the inputs G v, where v = (slopes - c) (H m + D d). The mean square of each v follows from
that covariance, however the slopes depend on the noise, and P bounds what v can do.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from flint import arb

from ...errors import CertificateError
from ...symbolic.language.constants import Array, above, precision
from ...symbolic.lure.slopes import radius
from ...symbolic.ranges.balls import products, totals
from ...symbolic.ranges.float_balls import FloatBalls, Undecided
from .state_errors import ErrorModel, Source
from .state_lmis import upper_root

#: Noise of this share is added in every direction, since the proof needs a strict inequality.
_MARGINS = (1e-4, 1e-2)


def shared_rms(dynamics: ErrorModel, sources: Sequence[Source], step: float) -> Array:
    """By state, at any instant, for the middle of each source's effect. Infinite if not proved."""
    if dynamics.under_terms and sources and not dynamics.system.box.unbounded:
        with suppress(Undecided, CertificateError), precision():
            return _proved(dynamics, sources, step)
    return np.full(dynamics.readout.rows, math.inf)


def _proved(dynamics: ErrorModel, sources: Sequence[Source], step: float) -> Array:
    assert dynamics.under_terms and not dynamics.feedthrough.todok()
    system, box, around = dynamics.system, dynamics.system.box, FloatBalls.around
    columns = around(np.column_stack([source.effect.middle for source in sources]))
    mix = columns * around(np.diag([source.deviation for source in sources]))
    H, seen = around(system.H), around(system.D) * mix
    G = around(system.G) * around(np.diag(box.centres))
    B = around(system.B) * mix + G * seen
    # By the Cauchy-Schwarz inequality, samples that are held or joined by straight lines cause no
    # more covariance than white noise whose intensity is their variance times the step.
    intensity = B * B.transpose() * arb(1 if system.discrete else step)
    covariance = _covariance(around(system.A) + G * H, intensity, system.discrete, dynamics.P)
    rows = around(dynamics.readout)
    parts = [_roots(rows * covariance * rows.transpose())]
    if box.varying:
        arguments = [_roots(H * covariance * H.transpose()), _roots(seen * seen.transpose())]
        radii = list(map(radius, box.lows.tolist(), box.highs.tolist(), box.centres.tolist()))
        sizes = products(radii, totals(np.array(arguments)))
        lyapunov = dynamics.under_terms()
        rest = min(lyapunov.rms_gain(share * dynamics.decay, sizes) for share in (0.5, 0.9))
        parts.append(products(lyapunov.readout_norms(dynamics.readout), rest).tolist())
    return totals(np.array(parts))


def _covariance(A: FloatBalls, intensity: FloatBalls, discrete: bool, P: Array) -> FloatBalls:
    """An X > 0 with A X + X A' + intensity < 0, or A X A' - X + intensity < 0. P gives scales."""
    from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov

    scale = np.sqrt(P.diagonal())
    units = np.outer(scale, scale)
    motion, entering = scale[:, None] * A.mid / scale, intensity.mid * units
    for margin in _MARGINS:
        wider = entering + margin * (entering.diagonal().mean() or 1e-60) * np.eye(len(P))
        with suppress(Undecided, np.linalg.LinAlgError):
            if discrete:
                found = solve_discrete_lyapunov(motion, wider)
            else:
                found = solve_continuous_lyapunov(motion, -wider)
            X = FloatBalls.around((found + found.T) / 2 / units)
            half = A * X
            change = half * A.transpose() - X if discrete else half + half.transpose()
            if X.is_positive_definite() and (-(change + intensity)).is_positive_definite():
                return X
    raise Undecided


def _roots(squares: FloatBalls) -> list[float]:
    return [above(upper_root(squares[row, row])) for row in range(squares.nrows())]
