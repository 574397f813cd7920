"""Each output as a function of one signal J(t, u) x, with bounds on its slope in that signal."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from ....errors import CertificateError, InputError, shorten
from ....symbolic.language.printing import rounded
from ....symbolic.model import Model, algebraic_obstacle, nominal, nominal_rows, row_places
from ....symbolic.persidskii.algebra import Matrix, ranges_of, vanishes
from ....symbolic.persidskii.form import Form
from ....symbolic.persidskii.quotients import tidy
from ....symbolic.persidskii.recognition import Part, atoms_of, nonlinear_parts
from ....symbolic.ranges.enclosures import Range, value_range


def obstacle(model: Model) -> str | None:
    if reason := algebraic_obstacle(model):
        return reason
    places = row_places(model)
    for state, row, place in zip(model.states, nominal(model)[0], places, strict=False):
        weights = atoms_of(row - state * int(model.discrete), model.states)
        if moving := [weight * atom for atom, weight in weights.items() if atom != 1]:
            return (
                f"{place}: the term {shorten(rounded(moving[0]), 80)} makes {state} change, and "
                "regression estimates constant states. Use the method reduced-order or polytopic."
            )
    parts, states = nonlinear_parts(model), Matrix(model.states)
    for index, regressor in enumerate(_written_regressors(model).tolist(), len(states)):
        present = [part for part in parts if part.G[index] != 0]
        rows = Matrix.vstack(_linear_row(model, index), *(part.H for part in present))
        if any(_multiple(rows[k, :], Matrix([regressor])) is None for k in range(rows.rows)):
            last = present[-1]
            term = last.f.xreplace(dict(zip(last.arguments, last.H * states, strict=True)))
            return (
                f"{places[index]}: with the term {shorten(rounded(last.G[index] * term), 80)}, the "
                "output depends on more than one combination J x of the states. Use the method "
                "polytopic, or make a product of parameters a state of its own."
            )
    return None


def _linear_row(model: Model, index: int) -> Matrix:
    weights = atoms_of(nominal_rows(model)[index], model.states)
    return Matrix([[weights.get(state, 0) for state in model.states]])


def _written_regressors(model: Model) -> Matrix:
    """For each output, what multiplies x inside its nonlinear term, or else in the output."""
    parts: Sequence[Part] = nonlinear_parts(model)
    size = len(model.states)
    rows = (
        next((part.H[0, :] for part in parts if part.G[index] != 0), _linear_row(model, index))
        for index in range(size, size + model.h.rows)
    )
    return Matrix.vstack(*rows)


def _multiple(row: Matrix, regressor: Matrix) -> sp.Expr | None:
    """The c(t, u) with row = c regressor."""
    if row == regressor or not row.todok():
        return sp.Integer(row == regressor)
    for place, value in regressor.todok().items():
        ratio = tidy(row[place] / value)
        return ratio if vanishes(row - ratio * regressor) else None
    return None


@dataclass(frozen=True, eq=False)
class Regressors:
    """y - the y expected = slope (J e) for each output, with least <= slope <= most."""

    form: Form
    J: Matrix
    least: tuple[sp.Expr, ...]
    most: tuple[sp.Expr, ...]

    @cached_property
    def slopes(self) -> list[Range]:
        """Over all times and inputs."""

        def end(bound: sp.Expr, side: str) -> float:
            if bound.is_infinite:
                return float(bound)
            return float(getattr(value_range(bound, self.form.domain), side))

        pairs = zip(self.least, self.most, strict=True)
        return [Range(end(least, "lo"), end(most, "hi")) for least, most in pairs]

    @property
    def is_monotone(self) -> bool:
        return all(slope.lo >= 0 and slope.hi < math.inf for slope in self.slopes)

    @property
    def is_linear(self) -> bool:
        return self.least == self.most

    @property
    def inputs(self) -> list[str]:
        """The inputs on which the excitation depends."""
        everything = sp.Tuple(*self.J, *self.least, *self.most)
        return [variable.name for variable in self.form.model.inputs if everything.has(variable)]


def regressors_of(form: Form, J: Matrix) -> Regressors:
    model = form.model
    still = sp.eye(form.size) * int(model.discrete)
    if not vanishes(form.A0 - still) or not vanishes(form.A1):
        raise CertificateError("the model's states are not constant.")
    ranges_of(J, form.domain)

    def multiple(row: Matrix, output: int) -> sp.Expr:
        found = _multiple(row, J[output, :])
        if found is None:
            raise CertificateError(f"{model.output_names[output]} is not a function of its J x.")
        return found

    least, most = [], []
    for output in range(J.rows):
        lows, highs = ([multiple(form.D0[output, :], output)] for _ in range(2))
        for channel in form.structure.channels:
            if (factor := channel.G[form.size + output]) != 0:
                weight = multiple(factor * channel.H, output)
                low, high = _scaled(weight, channel.low, channel.high, form)
                lows.append(low)
                highs.append(high)
        least.append(-sp.oo if -sp.oo in lows else tidy(sp.Add(*lows)))
        most.append(sp.oo if sp.oo in highs else tidy(sp.Add(*highs)))
    return Regressors(form, J, tuple(least), tuple(most))


def chosen_regressors(form: Form) -> Regressors:
    """J such that each output rises with J x, as far as that can be."""
    found = regressors_of(form, _written_regressors(form.model))

    def times(output: int, factor: sp.Expr) -> Regressors:
        J = sp.Matrix(found.J)
        J[output, :] *= factor
        return regressors_of(form, Matrix(J))

    for output in range(found.J.rows):
        # In u exp(a) the regressor is u: with J = 1 the estimate would flee whenever u < 0.
        factors = (term.G[form.size + output] for term in form.structure.terms)
        factor = next((factor for factor in factors if factor.free_symbols), None)
        if factor is not None and _has_both_signs(found.slopes[output]):
            with contextlib.suppress(InputError, CertificateError):
                if not _has_both_signs((weighted := times(output, factor)).slopes[output]):
                    found = weighted
        if found.slopes[output].lo < 0 and found.slopes[output].hi <= 0:
            found = times(output, sp.S.NegativeOne)
    return found


def _has_both_signs(slope: Range) -> bool:
    return slope.lo < 0 < slope.hi


def _scaled(weight: sp.Expr, low: float, high: float, form: Form) -> tuple[sp.Expr, sp.Expr]:
    """The ends of weight(t, u) [low, high]."""
    sign = value_range(weight, form.domain)
    if sign.hi <= 0:
        weight, low, high = -weight, -high, -low
    ends = [weight * sp.Rational(end) if math.isfinite(end) else sp.S(end) for end in (low, high)]
    if sign.lo >= 0 or sign.hi <= 0:
        return ends[0], ends[1]
    return (sp.Min(*ends), sp.Max(*ends)) if math.isfinite(high - low) else (-sp.oo, sp.oo)
