"""The paper's conditions A2 to A4, with failures in the model's own terms."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from ....errors import InputError, NoDesignError, Reason
from ....symbolic.language.constants import Array, floats
from ....symbolic.model import uncertainty
from ...plant.lure import lure_plant
from ...plant.scales import scales
from ...synthesis.modes import modes_within, slowest_hidden_mode, spell_pole, unobservable
from .decoupling import family_of, lost_states
from .problem import problem_for, sizes_of
from .system import System, rank

_HARMLESS = "A2 does not hold, which does no harm here"
METHOD_NAMES = {False: "unknown-input", True: "proportional-integral"}


@dataclass(frozen=True)
class FixedMode:
    """A pole of the error that no gain moves."""

    pole: complex
    states: tuple[str, ...]
    #: The unknown inputs that hide it. With any, it is an invariant zero.
    inputs: tuple[str, ...]
    #: Whether it belongs to the linear part, rather than to an end of the terms' slopes.
    is_central: bool
    #: Whether what is hidden at the middle of the slopes is hidden at their ends too.
    is_lasting: bool = True

    def describe(self, estimates_inputs: bool) -> str:
        pole = spell_pole(self.pole)
        states, inputs = ", ".join(self.states), ", ".join(self.inputs)
        where = ""
        if not (self.is_central and self.is_lasting):
            place = "the middle" if self.is_central else "an end"
            where = f" while the terms' slopes are at {place} of their ranges"
        if not inputs:
            return f"the mode at {pole}, in {states}, does not show in the outputs{where}"
        if estimates_inputs:
            masked = f"cannot be told from an offset in {states}" if states else "changes no output"
            return f"a constant {inputs} {masked}{where}, which is an invariant zero at {pole}"
        return (
            f"there is an invariant zero at {pole}{where}: {inputs} can hide that motion of "
            f"{states} from the outputs"
        )


def fixed_modes(system: System) -> list[FixedMode]:
    """At the middle of the slopes and at both ends, the slowest first."""
    problem, units, _ = problem_for(
        system, family_of(system, integrated=False), scales(system.model).rate
    )
    scaled, size = problem.scaled_by(units), system.size
    swing = system.gamma * scaled.G @ scaled.H
    spread = floats(system.G) * system.radii @ floats(system.H)
    modes, hidden = [], []
    for side in (0, -1, 1) if system.gamma else (0,):
        stacked = scaled.linear.A + side * swing
        basis = unobservable(stacked[:size], stacked[size:])
        hidden.append(basis)
        for pole, shape in modes_within(stacked[:size], basis):
            real, turn = (part * (abs(part) > 1e-7) + 0.0 for part in (pole.real, pole.imag))
            pole = complex(real, turn) * units.rate
            sizes = _with_inputs(system, floats(system.middle) + side * spread, pole, shape)
            involved = [
                [
                    str(name)
                    for name, part in zip(system.structure.states[span], sizes[span], strict=True)
                    if part > 1e-6 * sizes.max()
                ]
                for span in (slice(system.count), slice(system.count, None))
            ]
            modes.append(FixedMode(pole, tuple(involved[0]), tuple(involved[1]), side == 0))
    if any(np.linalg.matrix_rank(np.hstack([hidden[0], b]), 1e-6) > b.shape[1] for b in hidden):
        modes = [replace(mode, is_lasting=False) for mode in modes]
    return sorted(modes, key=lambda mode: (-float(f"{mode.pole.real:.9g}"), not mode.is_central))


def _with_inputs(system: System, jacobian: Array, pole: complex, shape: Array) -> Array:
    """How much each state and each unknown input takes part in a mode, relative to its size."""
    variables, rows = sizes_of(system)
    columns = range(system.size, len(variables))
    if not columns:
        return np.abs(shape)
    needed = (pole * floats(system.mass) - jacobian) @ (shape * variables[: system.size]) / rows
    parts = [floats(system.directions(column)) / rows[:, None] for column in columns]
    parts = [part / (np.linalg.norm(part) or 1) for part in parts]
    shares = np.abs(np.linalg.lstsq(np.hstack(parts), needed, rcond=None)[0])
    edges = np.cumsum([part.shape[1] for part in parts])[:-1]
    return np.concatenate([np.abs(shape), [share.max() for share in np.split(shares, edges)]])


def _dependent(vectors: Sequence[sp.MatrixBase], names: Sequence[object]) -> str:
    """The names of the blocks of columns that add nothing to those before them."""
    ranks = [0, *(rank(sp.Matrix.hstack(*vectors[: end + 1])) for end in range(len(vectors)))]
    return ", ".join(str(name) for i, name in enumerate(names) if ranks[i + 1] == ranks[i])


def redundancies(system: System) -> Iterator[str]:
    """Where A2 fails without harm."""
    model, structure = system.model, system.structure
    if not system.estimates_inputs and (names := _redundant_inputs(system)):
        yield f"{_HARMLESS}: {names} acts like the other unknown inputs, or not at all."
    whole = sp.Matrix.hstack(structure.A, *(term.G for term in structure.terms))
    outputs = [whole[row, :].T for row in range(system.count, system.rows)]
    if names := _dependent(outputs, model.output_names):
        yield f"{_HARMLESS}: {names} repeats what other outputs measure."


def _redundant_inputs(system: System) -> str:
    columns = range(system.count, len(system.structure.states))
    if system.estimates_inputs:  # inside terms, inputs that enter alike may still be told apart
        inner = sp.Matrix.vstack(system.structure.A, *(term.H for term in system.structure.terms))
        return _dependent(
            [inner[:, column] for column in columns], uncertainty(system.model).unknown_inputs
        )
    return _dependent(
        list(map(system.directions, columns)), uncertainty(system.model).unknown_inputs
    )


def _rank_failure(system: System) -> tuple[str, str] | None:
    """What A2 or A3 has against the method, and a change to the model that would help."""
    model, nothing = system.model, sp.zeros(system.rows, 0)
    letter = "b" if system.estimates_inputs else "a"
    if system.estimates_inputs and (names := _redundant_inputs(system)):
        return (
            f"A2 fails: {names} acts like the other unknown inputs, or not at all, and so cannot "
            "be estimated.",
            f"Remove {names}, or merge it with the others.",
        )
    lost = ", ".join(model.state_names[row] for row in lost_states(system, system.decoupled))
    if not lost:
        return None
    if lost_states(system, nothing):
        return (
            f"A3{letter} fails: the derivatives, the linear outputs and the linear algebraic "
            f"equations do not determine {lost}.",
            "Measure the algebraic states, or solve for them and move them to [definitions].",
        )
    entering = dict(enumerate(uncertainty(model).unknown_inputs, system.count))

    def blocks(columns: set[int]) -> bool:
        return bool(
            lost_states(system, sp.Matrix.hstack(nothing, *map(system.directions, columns)))
        )

    culprits = [column for column in entering if blocks({column})] or [
        column for column in entering if not blocks(entering.keys() - {column})
    ]
    names = ", ".join(str(entering[column]) for column in culprits or entering)
    return (
        f"A3a fails: {names} cannot be cancelled. The effect on {lost} shows in no output that is "
        "linear and free of unknown inputs, or only after further integration.",
        f"Add a sensor that measures {lost}.",
    )


def _failure(system: System) -> tuple[str, str] | None:
    if failure := _rank_failure(system):
        return failure
    modes = [mode for mode in fixed_modes(system) if mode.pole.real >= 0]
    if not modes:
        return None
    mode = max(modes, key=lambda mode: mode.is_central)
    remedy = f"Add a sensor that sees {', '.join(mode.states or mode.inputs)}"
    return (
        f"A4{'b' if system.estimates_inputs else 'a'} fails: "
        f"{mode.describe(system.estimates_inputs)}, and it does not die out.",
        remedy + ("." if mode.is_central and mode.is_lasting else ", or narrow the [domain]."),
    )


def alternatives(system: System) -> list[str]:
    """The other methods whose conditions the model meets."""
    if not uncertainty(system.model).unknown_inputs:
        return []
    other = replace(system, estimates_inputs=not system.estimates_inputs)
    with contextlib.suppress(InputError):  # a slope without a bound
        if _failure(other) is None:
            how = "estimates slowly varying" if other.estimates_inputs else "cancels the"
            name = METHOD_NAMES[other.estimates_inputs]
            return [f"Use the method {name}, whose conditions hold. It {how} unknown inputs."]
    if system.model.mass is None:
        with contextlib.suppress(InputError):
            hidden = slowest_hidden_mode(lure_plant(system.model, None, "auto"))
            if hidden is None or hidden.decay > 0:
                return [
                    "Use the method polytopic. It takes unknown inputs for disturbances, and "
                    "bounds the error that they leave."
                ]
    return []


def require_conditions(system: System) -> None:
    if failure := _failure(system):
        others = alternatives(system) or ["No other method is known to suit the model as it is."]
        raise NoDesignError(failure[0], Reason.UNDETECTABLE, [*others, failure[1]])
