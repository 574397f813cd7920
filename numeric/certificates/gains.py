"""From proved bounds on each input of an error system to a certificate."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import sympy as sp

from ...errors import CertificateError, InputError
from ...symbolic.growth import growth, magnitude_name
from ...symbolic.language.constants import Array, float_bounds
from ...symbolic.lure.slopes import radius, typical
from ...symbolic.lure_form import slope_ends
from ...symbolic.model import Model, algebraic_rows, row_names, uncertainty
from ...symbolic.ranges.balls import product, products, total
from ...symbolic.ranges.enclosures import Box
from .certificate import Certificate

SomeCertificate = TypeVar("SomeCertificate", bound=Certificate)


def slope_table(rows: Sequence[sp.Expr], variables: Sequence[sp.Symbol], domain: Box) -> Array:
    """For each row and each variable, the two ends of a proved range of the slope."""
    table = np.zeros((len(rows), len(variables), 2))
    for index, row in enumerate(rows if variables else ()):
        held = row.free_symbols
        for place, variable in enumerate(variables):
            if variable in held:
                table[index, place] = slope_ends(row, variable, domain)
    return table


def through_rows(slopes: Iterable[tuple[float, float]], row_bounds: Iterable[float]) -> float:
    """A symbol acts as noise on each row, of a size that its slope there bounds."""
    return total(*map(product, (max(-low, high) for low, high in slopes), row_bounds))


def varying_part(slopes: Iterable[tuple[float, float]], row_bounds: Iterable[float]) -> float:
    """What the middle of a symbol's slope in each row leaves out acts as noise on that row."""
    return total(*map(product, (radius(*ends, typical(*ends)) for ends in slopes), row_bounds))


def certificate_of(
    model: Model,
    decay: float,
    overshoot: float,
    P: Array,
    bounds: Sequence[float],
    assumptions: Iterable[str],
    joint: float = math.inf,
) -> Certificate:
    """`bounds` are the gains from the noise on each state, on each output, and then from each
    uncertain symbol. `joint` is one from all of these but the parameters together.
    """
    by_name: dict[str, float] = {}
    lasting, names = {sp.S.One: 0.0}, row_names(model)
    for row, name in enumerate(names):
        if row not in algebraic_rows(model):
            by_name[name] = total(by_name.get(name, 0.0), bounds[row])
    for variable, gain in zip(uncertainty(model).symbols, bounds[len(names) :], strict=False):
        if variable in uncertainty(model).parameters:
            low, high = model.domain[variable]
            reach = float_bounds((high - low) / 2)[1]
            for factor, part in _by_factor(model, variable, gain, bounds) if reach else ():
                lasting[factor] = total(lasting.get(factor, 0.0), product(part, reach))
        else:
            by_name[variable.name] = total(by_name.get(variable.name, 0.0), gain)
    if math.isinf(max(lasting.values())):
        raise CertificateError(
            "nothing bounds the error that the uncertain parameters cause. Give the states a range "
            "under [domain], or give each parameter a single value."
        )
    joint = min(joint, total(*by_name.values()))
    floor = lasting.pop(sp.S.One)
    by_name |= {magnitude_name(factor): gain for factor, gain in lasting.items() if gain}
    return Certificate(decay, overshoot, P, joint, by_name, floor, tuple(assumptions))


def _by_factor(
    model: Model, parameter: sp.Symbol, gain: float, row_gains: Sequence[float]
) -> Iterator[tuple[sp.Expr, float]]:
    """A parameter that multiplies something without a range is noise on each row, of that size."""
    if math.isfinite(gain):
        yield sp.S.One, gain
        return
    try:
        rows = growth(model, parameter)
    except InputError as error:
        raise CertificateError(str(error)) from None
    for row, row_gain in zip(rows, row_gains, strict=False):
        yield from ((factor, product(size, row_gain)) for factor, size in row.items())


def exact_inputs(model: Model) -> list[sp.Symbol]:
    """Those that declare no noise, and that `disturbance_gain` leaves out."""
    return [name for name in model.inputs if name not in uncertainty(model).noisy_inputs]


def with_input_gains(model: Model, certificate: SomeCertificate) -> SomeCertificate:
    """An error in an input is noise on each row of f and h, times that row's slope in the input."""
    gains, names = dict(certificate.gains), row_names(model)
    inputs, solved = exact_inputs(model), algebraic_rows(model)
    slopes = np.abs(slope_table((*model.f, *model.h), inputs, model.domain)).max(axis=2)
    row_gains = [
        math.inf if row in solved else gains.get(name, math.inf) for row, name in enumerate(names)
    ]
    for variable, column in zip(inputs, slopes.T, strict=True):
        gains[variable.name] = total(*products(column, row_gains).tolist())
    return replace(certificate, gains=gains)
