"""From a stored record to the observer and its certificate."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from decimal import ROUND_DOWN, Context
from typing import Any

import numpy as np
import sympy as sp

from ....errors import CertificateError
from ....symbolic.balls import ball_matrix, float_bounds, precision, spectral_norm
from ....symbolic.model import Model
from ....symbolic.printing import rounded
from ....symbolic.structure import floats
from ....symbolic.terms import typical
from ...assumptions import is_parameter, model_assumptions, time_assumption
from ...certificate import Certificate
from ...noise import untold
from ...proofs import product, total
from ...records import exact
from ...stored_structure import restore_structure
from .. import Checked
from ..polytopic.plant import Plant
from ..polytopic.stage import radius
from .building import build_observer
from .proving import Solution, lyapunov_of, prove
from .system import System, known_rows, unknown_inputs


def check_record(model: Model, record: Mapping[str, Any], estimates_inputs: bool) -> Checked:
    if model.discrete:
        raise CertificateError("the proof is for continuous time, and the model is discrete.")
    variables = (*model.states, *unknown_inputs(model))
    structure = restore_structure(record, known_rows(model), variables, model.domain)
    system = System(model, structure, estimates_inputs)
    solution = Solution.read(record, system)
    prove(system, solution)
    details = _matrices(system, solution)
    certificate = _certify(system, solution, details)
    gain = np.hstack([details["L"], details["K"]])
    observer = build_observer(system, solution.gains)
    return Checked(observer, certificate, gain, details, tuple(_notes(system, solution)))


def _norm(matrix: sp.MatrixBase) -> float:
    with precision():
        return spectral_norm(ball_matrix(matrix)) if any(matrix) else 0.0


def _bounds(
    system: System,
    solution: Solution,
    inputs: Sequence[tuple[sp.MatrixBase, sp.MatrixBase]],
    height: int,
) -> list[float]:
    """For each input (pushes, shifts), what it can add to the first `height` rows of the error."""
    edges = np.cumsum([0, *(pushes.cols for pushes, _ in inputs)]).tolist()
    lyapunov = lyapunov_of(
        system, solution, *(sp.Matrix.hstack(*part) for part in zip(*inputs, strict=True))
    )
    reach = lyapunov.reach(sp.eye(height, solution.P.rows))
    groups = [range(first, last) for first, last in itertools.pairwise(edges)]
    gains = lyapunov.input_gains(solution.decay / 2, groups)
    return [
        total(product(reach, gain), _norm(shifts[:height, :]))
        for gain, (_, shifts) in zip(gains, inputs, strict=True)
    ]


def _noise_gains(system: System, solution: Solution) -> tuple[dict[str, float], float]:
    """The gain of each signal by name, and the floor."""
    model, gains = system.model, solution.gains
    plant = Plant(model, system.structure)
    on_rows = [plant.directions[:, column] for column in range(plant.directions.cols)]
    bounds = _bounds(system, solution, [(gains.M * d, -gains.N * d) for d in on_rows], system.count)
    by_name: dict[str, float] = {}
    for row, name in enumerate((*model.state_names, *model.output_names)):
        if row in system.differential or row >= system.count:
            by_name[name] = total(by_name.get(name, 0.0), bounds[row])
    floor = 0.0
    for variable, gain, slopes in zip(
        untold(model), bounds[system.rows :], plant.effects, strict=True
    ):
        # What the middle of a varying slope leaves out acts as noise on that row.
        radii = [radius(*ends, typical(*ends)) for ends in slopes]
        gain = total(gain, *map(product, radii, bounds))
        if is_parameter(model, variable):
            low, high = model.domain[variable]
            floor = total(floor, product(gain, float_bounds((high - low) / 2)[1]))
        else:
            is_removed = not system.estimates_inputs and variable in unknown_inputs(model)
            by_name[variable.name] = total(
                by_name.get(variable.name, 0.0), 0 if is_removed else gain
            )
    return by_name, floor


def _overshoot(system: System, solution: Solution, height: int) -> float:
    """It holds with the first guess for the first error, and with the first estimate too."""
    lyapunov, selection = lyapunov_of(system, solution), sp.eye(height, solution.P.rows)
    kept = solution.gains.kept(system)[:, :height]
    return product(lyapunov.reach(selection), max(map(lyapunov.start, (kept, selection.T))))


def _rounding_gain(system: System, solution: Solution) -> float:
    """What it can add to the error that M, K and N run in double precision."""
    gains, identity = solution.gains, sp.eye(solution.P.rows)
    inputs = [(identity, 0 * identity), (0 * identity, identity)]
    lost = (part - exact(floats(part)) for part in (gains.M.row_join(gains.K), gains.N))
    return total(*map(product, _bounds(system, solution, inputs, system.count), map(_norm, lost)))


def _certify(system: System, solution: Solution, details: dict[str, Any]) -> Certificate:
    model, names = system.model, ", ".join(map(str, unknown_inputs(system.model)))
    by_name, floor = _noise_gains(system, solution)
    sentences = [*model_assumptions(model), time_assumption(model)]
    if math.isinf(floor):
        sentences.append("No floor is proved: the decay holds with the parameters at their middle.")
    if system.size > system.count:
        drift = solution.gains.kept(system)[:, system.count :]
        overshoot = _overshoot(system, solution, system.size)
        (gain,) = _bounds(system, solution, [(drift, 0 * drift)], system.size)
        details |= {"joint_overshoot": overshoot, "drift_gain": gain}
        sentences.append(
            f"The guarantee counts w = ({names}) among the disturbances, and so holds for any w. "
            "A steady w does better: with nothing else to disturb them, the error of the states "
            f"and w together is at most {overshoot * 1.001:.4g} exp(-decay t) times its first "
            f"value, plus {gain * 1.001:.4g} sup|w'|."
        )
    elif names:
        sentences.append(f"The guarantee holds whatever {names} may do: their gain is 0.")
    leak = details["rounding_gain"] = _rounding_gain(system, solution)
    rounding = (
        f"Rounding these to double precision adds at most {leak * 1.1:.2g} times the largest norm "
        "of the signals that they multiply."
    )
    sentences.append(
        "The decoupling equalities are proved for the stored matrices, in exact arithmetic. "
        f"{rounding if leak else 'Double precision holds these exactly.'} The rounding of each "
        "operation acts as noise."
    )
    return Certificate(
        decay=solution.decay,
        overshoot=_overshoot(system, solution, system.count),
        P=floats(solution.P),
        disturbance_gain=total(*by_name.values()),
        gains=by_name,
        floor=floor,
        assumptions=tuple(sentences),
    )


def _matrices(system: System, solution: Solution) -> dict[str, Any]:
    """The plant and the observer, under the paper's names."""
    structure, count, gains = system.structure, system.count, solution.gains
    variables = sp.Matrix(structure.states)
    centres = [
        typical(channel.low, channel.high) * (channel.term in system.felt)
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
    names = ", ".join(map(str, system.structure.states[: system.size]))
    outputs = ", ".join(system.model.output_names)
    integrals = f" and {gains.K.cols} integrated output(s)" if gains.K.cols else ""
    yield (
        f"The gain's rows are {names}{integrals}; its columns are the errors in "
        f"{outputs}{integrals}."
    )
    yield f"The model's Lipschitz constant is {system.gamma:.6g}, and the LMI is {solution.lmi}."
    if solution.gamma:
        shown = Context(prec=6, rounding=ROUND_DOWN).create_decimal(repr(solution.gamma))
        yield f"The error is proved to converge up to a constant of {shown}."
    if solution.strip:
        fastest, slowest = solution.strip
        yield f"The linear part's poles have real parts between {-fastest:g} and {-slowest:g}."
