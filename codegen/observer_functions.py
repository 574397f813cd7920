"""A symbolic observer as CasADi functions."""

from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np
import sympy as sp

from ..symbolic.model import nominal
from ..symbolic.observer import ELAPSED, Observer, feedthrough, measured
from ..symbolic.products import products_in
from .c.arrays import product
from .compensation import added, increments
from .expressions import bind, named, to_casadi
from .integration import SHIFT, spectral_bound
from .kernel import function
from .time_terms import TimeTerms


class ObserverFunctions:
    """The observer's expressions as CasADi functions of z and `signals`."""

    @staticmethod
    @lru_cache(maxsize=4)
    def of(observer: Observer) -> "ObserverFunctions":
        """Made once: translating hundreds of equations takes a second."""
        return ObserverFunctions(observer)

    def __init__(self, observer: Observer):
        model = observer.model
        self.size, self.discrete = observer.dynamics.rows, observer.discrete
        z = ca.SX.sym("z", self.size)
        guess = named(f"guess.{name}" for name in model.state_names)
        t, elapsed = ca.SX.sym("time.now"), ca.SX.sym("time.elapsed")
        u = named(f"u.{name}" for name in model.input_names)
        seen = named(f"u_at_y.{name}" for name in model.input_names)
        y = named(f"y.{name}" for name in model.output_names)
        values = (
            bind(observer.state, z)
            | bind(model.states, guess)
            | bind(model.inputs, u)
            | bind(feedthrough(model).values(), seen)
            | bind(measured(model), y)
            | {model.t: t, ELAPSED: elapsed}
        )
        known = {"known": self.signals(t, elapsed, u, seen)}

        def made(name: str, first: dict[str, ca.SX], rows: sp.Matrix, **more: ca.SX) -> ca.Function:
            return function(name, first | known | more, {"value": to_casadi(rows, values)})

        self.initial = made("initial", {"guess": guess}, observer.initial, y=y)
        self.guessed_output = made("guessed_output", {"guess": guess}, nominal(model)[1])
        self.readout = made("readout", {"z": z}, observer.readout, y=y)
        self.dynamics = made("dynamics", {"z": z}, observer.dynamics, y=y)
        self.prediction = None
        if observer.prediction is not None:
            self.prediction = made("prediction", {"z": z}, observer.prediction)
        self._observer, self._values, self._t = observer, values, t
        self._arguments = [z, known["known"], y]

    @cached_property
    def time_terms(self) -> TimeTerms:
        """Those of the dynamics, with the same arguments."""
        return TimeTerms(self.dynamics(*self._arguments), self._t, self._arguments)

    @cached_property
    def dense_stiffness(self) -> ca.Function | None:
        """With dense products: `stiffness_bound` of (z, known, y, h), without forming a Jacobian.

        The magnitudes of its factors multiply, which can only raise the bound.
        """
        factors = products_in(self._observer.dynamics)
        if not factors:
            return None
        cuts = {pair: ca.SX.sym("product", pair[0].shape[0]) for pair in factors}
        values, variables = self._values | cuts, ca.vertcat(self._arguments[0], *cuts.values())
        parts = (*(column for _, column in factors), self._observer.dynamics)
        slopes = [ca.fabs(ca.jacobian(to_casadi(part, values), variables)) for part in parts]
        results = [product(w.values, to_casadi(column, self._values)) for w, column in factors]
        *inner, outer = ca.substitute(slopes, list(cuts.values()), results)
        h = ca.SX.sym("h")

        def shifted(weights: ca.SX) -> ca.SX:
            reach = [weights, *(0 * cut for cut in cuts.values())]
            for place, ((matrix, _), slope) in enumerate(zip(factors, inner, strict=True), 1):
                reach[place] = product(np.abs(matrix.values), ca.mtimes(slope, ca.vertcat(*reach)))
            return ca.mtimes(outer, ca.vertcat(*reach)) * h + SHIFT * weights

        return ca.Function("stiffness", [*self._arguments, h], [spectral_bound(shifted, self.size)])

    def mapped(self, z: ca.SX, known: ca.SX, y: Any, carry: ca.SX, more: Any = 0) -> Any:
        """In discrete time: the next z, plus `more`, and the next `carry` of `added`."""
        if not carry.numel():
            return self.dynamics(z, known, y) + more, carry
        kept, rows = increments(self._observer.dynamics, self._observer.state)
        change = ca.Function("change", self._arguments, [to_casadi(rows, self._values)])
        return added(kept * z, change(z, known, y) + more, kept * carry)

    @staticmethod
    def signals(t: Any, elapsed: Any, u: Any, seen: Any) -> ca.SX:
        """`seen` is the input as the measurement saw it."""
        return ca.vertcat(t, elapsed, u, seen)
