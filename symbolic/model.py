"""The declared plant."""

from __future__ import annotations

import copy
import inspect
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from types import MappingProxyType
from typing import Any

import numpy as np
import sympy as sp

from .._plain import FIRST_SHOWN, MOST_SHOWN
from ..errors import InputError, located, refuse_unknown, shorten
from .angles import Angles, read_angles
from .declared_coordinates import Coordinates, read_coordinates
from .declared_noise import VaryingNoise, correlation_texts, read_correlation, read_noise
from .declared_symbols import Uncertainty, read_domain, read_scope, read_uncertainty
from .language.constants import Array
from .language.declaration import (
    WHOLE_LINE,
    Ends,
    Scope,
    constant,
    listed,
    names_in,
    noise_texts,
    output_texts,
    text_table,
)
from .language.elements import named_elements
from .language.implicit import jacobian, solve_for_rates
from .language.matrices import matrix_declaration
from .language.model_text import (
    equation_sides,
    model_text,
    motion_texts,
    moving_states,
    texts_with_cases,
)
from .language.parser import parse, symbol
from .language.printing import rounded, to_text
from .language.scenario import Scenario, read_scenario, scenario_texts
from .language.typesetting import model_latex

MAX_STATES = 500
TIME = symbol("t")


class Model:
    """A plant x' = f(x, u, t), y = h(x, u, t), or its discrete-time counterpart.

    The arguments are the keys of a model file. Names are SymPy symbols or strings, and values are
    SymPy expressions, numbers or model text. A model does not change once it is made.

    Args:
        dynamics: The rate of each state or, in discrete time, its next value. A dict by state, or a
            list that goes with `states`.
        outputs: The measured signals, as a dict by name or as a list.
        inputs: The names of the signals that the estimator is told.
        parameters: Constants by name. A pair (low, high) is an uncertain parameter.
        definitions: Named expressions, for use in the others.
        domain: A pair (low, high) for a state, a signal or t. A guarantee holds while the plant
            stays within these. A name that is left out is unbounded, but t starts at 0.
        noise: Standard deviations by name: per root second on a state or an unknown input, and per
            sample on an output or an input. A level may be an expression in the inputs and t.
        time: "continuous" or "discrete".
        states: The names of the states, in order, for `equations` or a list of `dynamics`.
        equations: Implicit equations in place of `dynamics`, linear in the derivatives `der(x)`.
            One without a derivative is algebraic.
        unknown_inputs: The names of signals that the estimator is not told, and that a method may
            decouple or estimate.
        disturbances: The names of signals that it is not told, and whose effect is to be bounded.
        hum_hz: The frequencies of hum on the outputs, in Hz. 0 is a bias.
        angles: The names of the states and outputs that count modulo 2 pi. A turn of such a state
            must change nothing but angles, and those by whole turns. A range of a full turn is
            dropped, unless an output that is not listed reads the state and so counts its turns.
        correlation: The correlations of the sensor noise: the matrix, or pairs as in `{"y1": {"y2":
            0.8}}`. By default there are none.
        coordinates: Other coordinates to design in, by name, as expressions in the states or in the
            outputs. An angle that they replace by its cos and sin loses its range, and joins
            `angles` if they tell it modulo 2 pi.
        scenario: The experiment to simulate by default: a dict with any of the options `x0`,
            `estimate0`, `horizon`, `step`, `inputs` and `hum` of `simulate`.
        name: A name for reports and exported files.
        description: A line of text about the plant.

    Attributes:
        name, description, hum_hz, angles: As declared.
        discrete: Whether time is discrete.
        state_names, input_names, output_names: The names, in order.
        states, inputs, t: The SymPy symbols that `f` and `h` use. They are real.
        f, h: SymPy matrices, with the definitions and the fixed parameters filled in.
        mass: None, unless some equations are algebraic. Then the plant is `mass x' = f`, and f is
            not x'. Row i moves state i if `mass[i, i]` is 1, and otherwise says `0 = f[i]`.
        domain: The exact (low, high) of every symbol that `f` and `h` may hold.
        noise: The declared levels by name. For one that varies, a proved bound over the domain.
        process_noise: The part of `noise` that is on states and unknown inputs. An output may bear
            the name of a state, and this keeps their levels apart.
        sensor_noise: The part that is on outputs.
        actuator_noise: The part that is on inputs.
        sensor_correlation: The correlation matrix of the sensor noise, in the order of the outputs.
    """

    def __init__(
        self,
        dynamics: Mapping[Any, Any] | Sequence[Any] | None = None,
        outputs: Mapping[Any, Any] | Sequence[Any] | None = None,
        *,
        inputs: Sequence[Any] = (),
        parameters: Mapping[Any, Any] | None = None,
        definitions: Mapping[Any, Any] | None = None,
        domain: Mapping[Any, Any] | None = None,
        noise: Mapping[Any, Any] | None = None,
        time: str = "continuous",
        states: Sequence[Any] | None = None,
        equations: Sequence[Any] | None = None,
        unknown_inputs: Sequence[Any] = (),
        disturbances: Sequence[Any] = (),
        hum_hz: Sequence[Any] = (),
        angles: Sequence[Any] = (),
        correlation: Mapping[Any, Any] | Sequence[Any] | None = None,
        coordinates: Mapping[Any, Any] | None = None,
        scenario: Mapping[str, Any] | None = None,
        name: str = "model",
        description: str = "",
    ):
        for key, text in (("name", name), ("description", description), ("time", time)):
            if not isinstance(text, str):
                raise InputError(f"{key} must be text in quotes, not {text!r}.")
        refuse_unknown([time], ("continuous", "discrete"), "kind of time")
        self.name = name
        self.description = description
        self.discrete = time == "discrete"
        self.t = TIME

        # Everything passes through text, so that a saved model is the very same model.
        self._texts: dict[str, Any] = {
            "name": name,
            "description": description,
            "time": time,
            **motion_texts(dynamics, states, equations, self.discrete),
            "inputs": names_in(inputs, "inputs"),
            "unknown_inputs": names_in(unknown_inputs, "unknown_inputs"),
            "disturbances": names_in(disturbances, "disturbances"),
            "hum_hz": [to_text(frequency) for frequency in listed(hum_hz, "hum_hz")],
            "angles": names_in(angles, "angles"),
            "parameters": text_table(parameters, "[parameters]", pairs=True),
            "definitions": text_table(
                named_elements(definitions, "[definitions]"), "[definitions]"
            ),
            "outputs": output_texts(outputs),
            "domain": text_table(domain, "[domain]", pairs=True),
            "noise": noise_texts(noise),
            "coordinates": text_table(coordinates, "[coordinates]"),
        }
        if not self._texts["outputs"]:
            raise InputError("the model has no [outputs]. Name at least one measured signal.")
        #: With the eliminated ones, for which a start may give values.
        self._listed_states = tuple(self._texts.get("states") or self._texts["dynamics"])
        self.state_names: tuple[str, ...] = moving_states(self._texts)
        if len(self.state_names) > MAX_STATES:
            raise InputError(f"{len(self.state_names)} states pass the limit of {MAX_STATES}.")
        self.input_names: tuple[str, ...] = tuple(self._texts["inputs"])
        self.output_names: tuple[str, ...] = tuple(self._texts["outputs"])
        self.states: tuple[sp.Symbol, ...] = tuple(map(symbol, self.state_names))
        self.inputs: tuple[sp.Symbol, ...] = tuple(map(symbol, self.input_names))

        scope = self._declare()
        self.domain: Mapping[sp.Symbol, Ends] = read_domain(self._texts, self.state_names, scope)
        mass, rates = self._read_motion(scope)
        self.mass: sp.ImmutableMatrix | None = mass
        self.f = sp.ImmutableMatrix(rates)
        self._eliminated = {
            name: scope[name] for name in self._listed_states if name not in self.state_names
        }
        self.h = sp.ImmutableMatrix(self._read_table("outputs", scope))
        self._coordinates = read_coordinates(
            self._texts["coordinates"], scope, self.states, self.output_names, self.domain
        )
        periods = {pair.state: pair.period for pair in self._coordinates.pairs}
        self.domain = {**self.domain, **dict.fromkeys(periods, WHOLE_LINE)}
        turning = [state.name for state, period in periods.items() if period == 2 * sp.pi]
        implied = [name for name in turning if name not in self._texts["angles"]]
        self.angles: tuple[str, ...] = (*self._texts["angles"], *implied)
        others = {self.states.index(x): float(T) for x, T in periods.items() if 2 * sp.pi != T}
        self._angles = replace(self._read_angles(), periods=others)
        whole = {self.states[index]: WHOLE_LINE for index in self._angles.periodic}
        self.domain = MappingProxyType({**self.domain, **whole})

        algebraic = [self.state_names[row] for row in algebraic_rows(self)]
        (process, sensor, actuator), self._varying_noise = read_noise(
            self._texts, self.state_names, algebraic, scope, self.domain
        )
        self.process_noise: Mapping[str, float] = MappingProxyType(process)
        self.sensor_noise: Mapping[str, float] = MappingProxyType(sensor)
        self.actuator_noise: Mapping[str, float] = MappingProxyType(actuator)
        self.noise: Mapping[str, float] = MappingProxyType(process | sensor | actuator)
        with located("[correlation]"):
            texts = self._texts["correlation"] = correlation_texts(correlation, self.output_names)
            self.sensor_correlation: Array = read_correlation(texts, self.output_names, scope)
        with located("hum_hz"):
            self.hum_hz = tuple(float(constant(text, scope)) for text in self._texts["hum_hz"])
            if min(self.hum_hz, default=0) < 0 or len(set(self.hum_hz)) < len(self.hum_hz):
                raise InputError("give each frequency once, and none below 0, which is a bias.")

        self._uncertainty = read_uncertainty(self._texts, self.state_names, self.domain, actuator)
        with located("[scenario]"):
            self._texts["scenario"] = scenario_texts(
                scenario, self.state_names, self._listed_states
            )
            self._scenario = self._read_scenario(self._texts["scenario"], scope)

    @classmethod
    def from_matrices(
        cls,
        A: Any,
        C: Any,
        *,
        E: Any = None,
        B: Any = None,
        D: Any = None,
        F: Any = None,
        G: Any = None,
        H: Any = None,
        phi: Any = None,
        **declaration: Any,
    ) -> Model:
        """Return the plant `E x' = A x + B u + F w + H phi(x, u, t)`, `y = C x + D u + G w`.

        Names are x1, u1, w1, y1 and so on, unless `states`, `inputs`, `unknown_inputs` or `outputs`
        list others.

        Args:
            A, C: The state matrix and the output matrix.
            E: The mass matrix, by default the identity. It may be singular.
            B, D: How the inputs u enter the dynamics and the outputs.
            F, G: How the unknown inputs w enter the dynamics and the outputs.
            H: How the nonlinear terms enter the dynamics.
            phi: The nonlinear terms, as a list of expressions.
            **declaration: Further arguments of `Model`.
        """
        refuse_unknown(declaration, inspect.signature(Model).parameters, "argument")
        matrices = {"A": A, "B": B, "C": C, "D": D, "E": E, "F": F, "G": G, "H": H}
        return cls(**matrix_declaration(matrices, phi, declaration))

    def _declare(self) -> Scope:
        return read_scope(self._texts, self.state_names)

    def _read_table(self, table: str, scope: Scope) -> list[sp.Expr]:
        expressions = []
        for name, text in self._texts[table].items():
            with located(f"[{table}] {name}"):
                expressions.append(parse(text, scope))
        return expressions

    def _read_motion(self, scope: Scope) -> tuple[sp.ImmutableMatrix | None, list[sp.Expr]]:
        if "dynamics" in self._texts:
            return None, self._read_table("dynamics", scope)
        residuals = []
        for number, text in enumerate(self._texts["equations"], 1):
            with located(f"equation {number}"):
                left, right = equation_sides(text, scope)
            residuals.append(left - right)
        with located("equations"):
            return solve_for_rates(residuals, self.states, self.domain)

    def _read_angles(self) -> Angles:
        if not self.angles:
            return Angles()
        rates = dict(zip(self.states, self.f, strict=True))
        outputs = dict(zip(self.output_names, self.h, strict=True))
        places = row_places(self)
        with located("angles"):
            return read_angles(self.angles, rates, outputs, places, self.domain, self.discrete)

    def _read_scenario(self, texts: Mapping[str, Any], scope: Scope) -> Scenario:
        driven = [variable.name for variable in (*self.inputs, *self._uncertainty.nominal)]
        is_integrated = {
            state: self.mass is None or list(self.mass[row, :].values()) == [1]
            for row, state in enumerate(self.states)
        }
        signals = {"inputs": driven, "hum": self.output_names}
        return read_scenario(texts, scope, signals, is_integrated)

    def jacobians(self) -> tuple[sp.ImmutableMatrix, sp.ImmutableMatrix]:
        """Return df/dx and dh/dx, as SymPy matrices."""
        return jacobian(self.f, self.states), jacobian(self.h, self.states)

    def to_dict(self) -> dict[str, Any]:
        """Return the declaration as plain data. `Model(**model.to_dict())` is the same model."""
        return copy.deepcopy({key: value for key, value in self._texts.items() if value})

    def replace(self, **changes: Any) -> Model:
        """Return a copy with some arguments given anew, as in `model.replace(domain={...})`.

        Args:
            **changes: Arguments of `Model`. Each replaces the old one whole: dicts are not merged.
        """
        refuse_unknown(changes, inspect.signature(Model).parameters, "argument")
        return Model(**(self.to_dict() | changes))

    def __eq__(self, other: object) -> bool:
        # The order of states and outputs matters, and dictionaries compare without it.
        return isinstance(other, Model) and (
            (self._texts, self.state_names, self.output_names)
            == (other._texts, other.state_names, other.output_names)
        )

    def __hash__(self) -> int:
        return hash((self.name, self.f, self.h))

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_dict, (self.to_dict(),)

    def __repr__(self) -> str:
        is_large = len(self.states) > MOST_SHOWN
        return model_text(self._texts, self.domain, FIRST_SHOWN if is_large else None)

    def _repr_latex_(self) -> str | None:
        if len(self.states) > MOST_SHOWN:
            return None  # a notebook then shows the shortened text
        return f"$${model_latex(self.to_dict(), self.domain)}$$"


def _from_dict(declaration: dict[str, Any]) -> Model:
    return Model(**declaration)


def listing(model: Model) -> str:
    """The whole declaration as text, however large."""
    return model_text(model._texts, model.domain)


def uncertainty(model: Model) -> Uncertainty:
    return model._uncertainty


def eliminated_states(model: Model) -> Mapping[str, sp.Expr]:
    """The names in `states` that have a definition in place of an equation, with their values."""
    return model._eliminated


def angle_positions(model: Model) -> Angles:
    return model._angles


def declared_coordinates(model: Model) -> Coordinates:
    return model._coordinates


def varying_noise(model: Model) -> VaryingNoise:
    return model._varying_noise


def unused_names(model: Model, wanted: list[str]) -> tuple[str, ...]:
    """`wanted`, with as many underscores behind as it takes to avoid the model's own names."""
    taken = {*model._declare(), *model.output_names, *model._texts["coordinates"]}
    padded = (tuple(name + "_" * count for name in wanted) for count in itertools.count())
    return next(names for names in padded if taken.isdisjoint(names))


def nominal_rows(model: Model) -> list[sp.Expr]:
    return [row for part in nominal(model) for row in part]


def nominal(model: Model) -> tuple[sp.ImmutableMatrix, sp.ImmutableMatrix]:
    """f and h as an estimator knows them: uncertain parameters at mid-range, disturbances at 0."""
    values = uncertainty(model).nominal
    return model.f.xreplace(values), model.h.xreplace(values)


@lru_cache(maxsize=64)
def drops_a_branch(model: Model) -> bool:
    """Whether a case that steps round a removable singularity was read as the quotient itself."""
    cased = texts_with_cases(model._texts)
    scope = model._declare() if cased else {}
    read = partial(parse, names=scope, derivatives=True)
    return any(
        read(text, saved=True).count(sp.Piecewise) > read(text).count(sp.Piecewise)
        for text in cased
    )


def state_ranges(model: Model) -> Array:
    """A row of the states' lower ends, and one of their upper ends."""
    return np.array([model.domain[state] for state in model.states], dtype=float).T


def state_widths(model: Model) -> Array:
    ranges = (model.domain[state] for state in model.states)
    return np.array([float(high - low) for low, high in ranges])


def depends_on_time(model: Model) -> bool:
    return bool(model.f.has(model.t) or model.h.has(model.t))


def starting_time(model: Model) -> sp.Expr:
    """0, or as near to it as the domain allows."""
    low, high = model.domain[model.t]
    return sp.Min(sp.Max(0, low), high)


def row_names(model: Model) -> tuple[str, ...]:
    """The name under which the noise on each row of f and then of h goes."""
    return (*model.state_names, *model.output_names)


def row_places(model: Model) -> list[str]:
    """Where each row of f and then of h was declared, for messages."""
    source = "[dynamics] {}" if "dynamics" in model._texts else "equations, solved for der({})"
    places = [source.format(name) for name in model.state_names]
    for row in algebraic_rows(model):
        places[row] = f"the algebraic equation 0 = {shorten(rounded(model.f[row]), 60)}"
    return places + [f"[outputs] {name}" for name in model.output_names]


def algebraic_rows(model: Model) -> list[int]:
    """The rows of f that must be 0. They are also the states that have no equation of motion."""
    mass = model.mass
    return [] if mass is None else [row for row in range(mass.rows) if mass[row, row] == 0]


def algebraic_obstacle(model: Model) -> str | None:
    """Why whatever takes f for x' cannot be used on this model, if that is so."""
    if model.mass is None:
        return None
    return (
        f"the model has {row_places(model)[algebraic_rows(model)[0]].replace('the', 'an', 1)}. "
        "Use the method unknown-input or proportional-integral, or eliminate the equation."
    )
