"""How a plant is integrated. Simulation knows no more of a model's equations than this."""

from typing import Any

import casadi as ca
import sympy as sp

from ..symbolic.model import Model, nominal, uncertainty
from .algebraic import Constraints
from .expressions import bind, to_casadi
from .switching import Switches


def driven(model: Model) -> tuple[sp.Symbol, ...]:
    """The symbols that an experiment gives values: the inputs, then those an estimator assumes."""
    return (*model.inputs, *uncertainty(model).nominal)


def nominal_columns(model: Model) -> tuple[tuple[ca.SX, ca.SX, ca.SX], ca.SX, ca.SX]:
    """Symbols (x, u, t), and in them f and h as an estimator knows them."""
    x, u = ca.SX.sym("x", len(model.states)), ca.SX.sym("u", len(model.inputs))
    t = ca.SX.sym("t")
    values = bind(model.states, x) | bind(model.inputs, u) | {model.t: t}
    f, h = (to_casadi(rows, values) for rows in nominal(model))
    return (x, u, t), f, h


class Plant:
    """The integrated state w has `size` entries, and need not be the model's x.

    Every method maps SX columns to SX columns. `signals` holds the values of `driven(model)`.
    With algebraic equations, only mass w counts: the rest of w is where their solver starts.
    With `switches`, `signals` goes on with the values of their symbols.
    """

    def __init__(self, model: Model, switches: Switches | None = None):
        self.size = len(model.states)
        x, t = ca.SX.sym("x", self.size), ca.SX.sym("t")
        given = (*driven(model), *(switches.symbols if switches else ()))
        signals = ca.SX.sym("signals", len(given))
        values = bind(model.states, x) | bind(given, signals) | {model.t: t}
        rates = map(switches.opened, model.f) if switches else model.f
        outputs = [switches.opened(row, jumps=False) for row in model.h] if switches else model.h
        self._f = ca.Function("f", [x, t, signals], [to_casadi(rates, values)])
        self._h = ca.Function("h", [x, t, signals], [to_casadi(outputs, values)])
        self._constraints = None
        if model.mass is not None:
            f = to_casadi(model.f, values)
            self._constraints = Constraints(model, f, x, ca.vertcat(t, signals))

    def _state(self, w: Any, t: Any, signals: Any, cold: bool = False) -> Any:
        if self._constraints is None:
            return w
        return self._constraints.consistent(w, ca.vertcat(t, signals), cold=cold, checked=True)

    def start(self, x0: Any, t: Any, signals: Any) -> Any:
        """w at the first sample, from the x0 that was asked for."""
        return self._state(x0, t, signals, cold=True)

    def rate(self, w: Any, t: Any, signals: Any, noise: Any) -> Any:
        """w', or the next w in discrete time. `noise` has an entry for each entry of x."""
        rate = self._f(self._state(w, t, signals), t, signals) + noise
        return self._constraints.moving(rate) if self._constraints else rate

    def settle(self, w: Any, t: Any, signals: Any) -> Any:
        """w after a substep. Entries that are solved for, not integrated, are refreshed here."""
        return self._state(w, t, signals)

    def observe(self, w: Any, t: Any, signals: Any) -> tuple[Any, Any]:
        """The model's x, and its y before noise."""
        x = self._state(w, t, signals)
        return x, self._h(x, t, signals)
