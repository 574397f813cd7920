"""Correlated sensor noise as independent sources, for designs and for the bounds on RMS errors."""

import itertools
from functools import lru_cache

import numpy as np

from .language.constants import Array
from .model import Model, varying_noise

#: Added to the diagonal. It is far above what rounding can take from a Cholesky factor.
_MARGIN = 1e-9


@lru_cache(maxsize=32)
def bounding_factor(model: Model) -> Array:
    """A lower triangular F such that the covariance is at most D F F' D, at any u and t.

    D holds the largest levels. With those, the declared correlations would not do: two sensors
    whose noise cancels do so no longer once one grows quiet. So a pair whose levels vary apart has
    its correlation c moved onto the diagonal, as [[|c|, -c], [-c, |c|]] >= 0 allows.
    """
    matrix, levels = np.array(model.sensor_correlation), varying_noise(model).sensor
    names = model.output_names
    for i, j in itertools.permutations(range(len(names)), 2):
        if not (model.sensor_noise.get(names[i], 1) and model.sensor_noise.get(names[j], 1)):
            matrix[i, j] = 0
        elif levels.get(names[i]) != levels.get(names[j]):
            matrix[i, i] += abs(matrix[i, j])
            matrix[i, j] = 0
    is_touched = np.count_nonzero(model.sensor_correlation, axis=1) > 1
    factor = np.linalg.cholesky(matrix + _MARGIN * np.diag(is_touched))
    factor.flags.writeable = False
    return np.asarray(factor)
