"""From a stored record to the observer and its certificate."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy as sp

from ...._plain import rounded_down
from ....symbolic.language.constants import floats
from ....symbolic.language.printing import rounded
from ....symbolic.lure.slopes import typical
from ....symbolic.model import Model, row_places, uncertainty
from ...certificates.records import Record
from ...certificates.stored_structure import restore_structure
from ...plant.unknown_inputs import known_rows
from ..base import Checked, FromErrors
from .certificate import certify, state_errors
from .observer import build_observer
from .proof import Solution, prove
from .system import System


def verify(model: Model, record: Record, estimates_inputs: bool) -> Checked:
    variables = (*model.states, *uncertainty(model).unknown_inputs)
    structure = restore_structure(record, known_rows(model), variables, model.domain)
    system = System(model, structure, estimates_inputs)
    solution = Solution.read(record, system)
    prove(system, solution)
    certificate, figures = certify(system, solution)
    details, gain = _matrices(system, solution) | figures, solution.gains.feedback(system)
    observer = build_observer(system, solution.gains)
    integrals = [f"eta{index + 1}" for index in range(solution.gains.K.cols)]
    names = [*model.state_names, *observer.extras, *integrals], [*model.output_names, *integrals]
    notes, states = (
        tuple(_notes(system, solution)),
        FromErrors(lambda: state_errors(system, solution)),
    )
    return Checked(observer, certificate, gain, details, notes, names, states=states)


def _matrices(system: System, solution: Solution) -> dict[str, Any]:
    """The plant and the observer, under the paper's names."""
    structure, count, gains = system.structure, system.count, solution.gains
    variables = sp.Matrix(structure.states)
    centres = [
        typical(channel.low, channel.high) * (channel.term in system.remaining)
        for channel in structure.channels
    ]
    linear = structure.jacobian(centres)
    terms = [term.G * term.at(term.H * variables) for term in structure.terms]
    for channel, centre in zip(structure.channels, centres, strict=True):
        terms.append(-sp.Rational(centre) * channel.G * channel.H * variables)
    rest = sum(terms, sp.Matrix(structure.offset))
    entered = [row for row in range(system.rows) if rest[row] != 0]
    height = count if max(entered, default=0) < count else system.rows
    return {
        "E": floats(system.mass[:count, :]),
        "A": linear[:count, :count],
        "F": linear[:count, count:],
        "C": linear[count:, :count],
        "G": linear[count:, count:],
        "H": np.eye(height)[:, entered],
        "phi": [rounded(rest[row]) for row in entered],
        "gamma": system.gamma,
        "admissible_gamma": solution.gamma or system.gamma,
        "lmi": solution.lmi,
        "strip": solution.strip,
        "T": floats(gains.M[:, :count]),
        "L": floats(-gains.M[:, count:]),
        "K": floats(-gains.K),
        "N": floats(gains.N[:, count:]),
        "N_algebraic": floats(gains.N[:, :count]),
        "pi": floats(gains.closed(system.middle)),
    }


def _notes(system: System, solution: Solution) -> Iterator[str]:
    gains = solution.gains
    if gains.K.cols:
        yield "In the gain, each eta is the error in an integrated output."
    whose = "The model's Lipschitz constant"
    if len(system.remaining) < len(system.structure.terms):
        whose += ", without the terms that are cancelled,"
    yield f"{whose} is {system.gamma:.6g}, and the LMI is {solution.lmi}."
    if solution.gamma:
        shown = rounded_down(solution.gamma, 6)
        scope = "the model's terms, with their slope ranges stretched"
        if solution.lmi != "structured":
            scope = "any function of the states that is added to the equations"
        yield f"The error is proved to converge up to a constant of {shown}, for {scope}."
    exempt = sorted({*system.nonlinear_rows} - {*gains.unread(system.nonlinear_rows)})
    if exempt and solution.lmi != "structured":
        places = "; ".join(row_places(system.model)[row] for row in exempt)
        yield f"The constant does not cover a change to what N reads: {places}."
    if solution.strip:
        fastest, slowest = solution.strip
        yield f"The linear part's poles have real parts between {-fastest:g} and {-slowest:g}."
