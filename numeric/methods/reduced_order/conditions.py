"""The models that the method applies to."""

import numpy as np
import sympy as sp

from ....errors import shorten
from ....symbolic.language.printing import rounded
from ....symbolic.model import (
    Model,
    algebraic_obstacle,
    nominal,
    nominal_rows,
    row_places,
    starting_time,
)
from ....symbolic.persidskii.recognition import atoms_of


def form_obstacle(model: Model) -> str | None:
    if reason := algebraic_obstacle(model):
        return reason
    for place, row in zip(row_places(model), nominal_rows(model), strict=True):
        for atom, weight in atoms_of(row, model.states).items() if row.has(*model.inputs) else ():
            if atom != 1 and (weight * atom).has(*model.inputs):
                return (
                    f"{place}: the term {shorten(rounded(weight * atom), 80)} mixes an input with "
                    "the states, and the Persidskii form only adds inputs, as Q u. Use the method "
                    f"{_other_methods(model)}."
                )
    return None


def _other_methods(model: Model) -> str:
    f = nominal(model)[0]
    change = f - sp.ImmutableMatrix(model.states) if model.discrete else f
    return "polytopic" if change.has(*model.states) else "regression"


def order_obstacle(model: Model) -> str | None:
    """The order is reduced by the rank of the outputs that are linear, alone or combined."""
    rows = [atoms_of(row, model.states) for row in nominal(model)[1]]
    curved = list(dict.fromkeys(a for row in rows for a in row if a != 1 and not a.is_Symbol))
    linear = _rank(rows, [*curved, *model.states], model) - _rank(rows, curved, model)
    if linear == len(model.states):
        return (
            "the outputs give every state, so a reduced-order observer has nothing to estimate. "
            "Use the method polytopic, which filters them."
        )
    if linear:
        return None
    for name, row in zip(model.output_names, rows, strict=True):
        if term := sp.Add(*(row[atom] * atom for atom in curved if atom in row)):
            return (
                f"[outputs] {name}: the term {shorten(rounded(term), 80)} is nonlinear, and no "
                "combination of the outputs is linear in the states, so the order cannot be "
                f"reduced. Use the method {_other_methods(model)}."
            )
    return "no output depends on the states. Measure at least one."


def _rank(rows: list[dict[sp.Expr, sp.Expr]], atoms: list[sp.Expr], model: Model) -> int:
    """At a time with nothing special about it."""
    start, (low, high) = starting_time(model), model.domain[model.t]
    room = min(high - start, 1) if start < high else -min(start - low, 1)
    time = {model.t: sp.Float(start + 0.6180339 * room)}
    weights = np.array(
        [[complex(row.get(atom, sp.S.Zero).xreplace(time)) for atom in atoms] for row in rows]
    ).reshape(len(rows), len(atoms))
    weights = np.nan_to_num(weights.real, posinf=1, neginf=1)
    for axis in (0, 1):
        sizes = np.abs(weights).max(axis=axis, keepdims=True, initial=0)
        weights /= np.where(sizes > 0, sizes, 1)
    return int(np.linalg.matrix_rank(weights)) if weights.size else 0
