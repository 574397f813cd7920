"""Standard errors, what a log cannot tell apart, and tests of the innovations."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.stats import chi2, norm
from scipy.stats import t as student

from ...symbolic.language.constants import Array
from .likelihood import Slopes

LAGS = 20
#: The degrees of freedom of Student's t, where innovations have heavy tails.
FREEDOM = 4.0
#: The chance that a test fails where the model is right.
_SIGNIFICANCE = 1e-3
#: Eigenvalues of the information, scaled to a unit diagonal, that rounding could explain.
_NULL = 1e-11
#: A value is confounded if fitting the others too makes its error so many times larger.
_CONFOUNDED = 10


@dataclass(frozen=True)
class InnovationScore:
    """How well one measured signal is predicted, one sample ahead.

    Attributes:
        samples: The number of its samples that were scored.
        rms: The RMS error of the prediction, in the signal's units.
        size: The RMS of the innovations over their predicted standard deviations. It should be 1.
        autocorrelation: The largest over the first 20 lags, with its sign.
        white: Whether the innovations pass Ljung and Box's test for white noise.
    """

    samples: int
    rms: float
    size: float
    autocorrelation: float
    white: bool


def autocorrelations(values: Array) -> Array:
    """About 0 and not about the mean, since an offset is a fault too."""
    lags = range(1, min(LAGS, len(values) // 4) + 1)
    return np.array([values[lag:] @ values[:-lag] for lag in lags]) / (values @ values or 1.0)


def innovation_score(normalised: Array, errors: Array) -> InnovationScore:
    count, found = len(normalised), autocorrelations(normalised)
    statistic = count * (count + 2) * np.sum(found**2 / (count - 1 - np.arange(len(found))))
    return InnovationScore(
        count,
        float(np.sqrt(np.mean(errors**2))),
        float(np.sqrt(np.mean(normalised**2))),
        float(max(found, key=abs, default=0.0)),
        not len(found) or bool(chi2.sf(statistic, len(found)) > _SIGNIFICANCE),
    )


def is_consistent(score: InnovationScore) -> bool:
    """The chi-squared test on the normalised innovations squared."""
    low, high = chi2.ppf([_SIGNIFICANCE / 2, 1 - _SIGNIFICANCE / 2], score.samples) / score.samples
    return bool(min(low, 0.9) <= score.size**2 <= max(high, 1.1))


def has_heavy_tails(values: Array) -> bool:
    """Whether Student's t explains them far better than the normal distribution does."""
    if not values.any():
        return False
    normal = width = math.sqrt(np.mean(values**2))
    for _ in range(20):  # expectation-maximisation
        width = math.sqrt(np.mean(values**2 * (FREEDOM + 1) / (FREEDOM + (values / width) ** 2)))
    gain = student.logpdf(values, FREEDOM, scale=width) - norm.logpdf(values, scale=normal)
    return bool(gain.sum() > -math.log(_SIGNIFICANCE))


class Errors(NamedTuple):
    #: Infinite where the log does not determine the value.
    std: Array
    #: With all the other values known.
    alone: Array
    #: The places of values that are determined only together. One alone has no effect.
    groups: list[list[int]]


def standard_errors(slopes: Slopes, sizes: Array, robust: bool) -> Errors:
    """From the inverse of the information. `robust` ones are no less than the sandwich estimate.

    A confounded value whose error passes its entry of `sizes` counts as undetermined.
    """
    scale = np.sqrt(np.diag(slopes.information))
    is_idle = scale == 0
    scale = np.where(is_idle, 1, scale)
    values, vectors = np.linalg.eigh(slopes.information / np.outer(scale, scale))
    is_null = values < _NULL
    inverse = (vectors[:, ~is_null] / values[~is_null]) @ vectors[:, ~is_null].T
    null = vectors[:, is_null] @ vectors[:, is_null].T
    variances = np.diag(inverse)
    is_free = np.diag(null) > 1e-8
    is_lost = is_free | (variances > np.maximum(_CONFOUNDED, sizes * scale) ** 2)
    if robust:
        variances = np.maximum(variances, np.sum((slopes.scores / scale @ inverse) ** 2, axis=0))

    covariance = inverse + null * np.outer(is_free, is_free) / _NULL**2
    spread = np.sqrt(np.diag(covariance))
    ties = np.abs(covariance) / np.outer(spread, spread)
    # A value that is determined well enough may still be the reason why another is not.
    links = is_lost[:, None] & (ties > np.where(is_lost, 0.3, 0.95))
    labels = connected_components(links)[1]
    return Errors(
        np.where(is_lost, math.inf, np.sqrt(variances) / scale),
        np.where(is_idle, math.inf, 1 / scale),
        [np.flatnonzero(labels == label).tolist() for label in np.unique(labels[is_lost])],
    )
