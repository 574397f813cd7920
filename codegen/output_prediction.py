"""Missing samples for an observer that reads part of the state straight from y.

Such an observer has no prediction of its own, since it always expects the y that it is given. While
a channel is missing, the model moves its last value on, from the current estimate.
"""

import math
from typing import Any

import casadi as ca
import numpy as np

from ..symbolic.model import Model, state_ranges, uncertainty
from .columns import saturated, stacked
from .integration import global_rate, stiffness_bound
from .kernel import is_present, only_if
from .multirate import depths, shares
from .plant import nominal_columns
from .time_terms import TimeTerms


class OutputPredictor:
    """`dynamics` and `readout` take (z, known, y), where `known` is (t, elapsed, u, u at y)."""

    def __init__(self, model: Model, dynamics: ca.Function, readout: ca.Function):
        self._inputs, self._is_discrete = len(model.inputs), model.discrete
        self._dynamics, self._readout = dynamics, readout
        self._low, self._high = state_ranges(model)
        (x, u, t), f, h = nominal_columns(model)
        self._f, self._h = ca.Function("f", [x, u, t], [f]), ca.Function("h", [x, u, t], [h])
        x_rate, u_rate = ca.SX.sym("x_rate", x.numel()), ca.SX.sym("u_rate", u.numel())
        y_rate = ca.jtimes(h, ca.vertcat(x, u, t), ca.vertcat(x_rate, u_rate, 1))
        self._y_rate = ca.Function("y_rate", [x, u, t, x_rate, u_rate], [y_rate])

        #: Which outputs are predicted. The model cannot predict what an unknown input drives.
        self.channels = np.zeros(h.numel(), dtype=bool)
        if model.mass is None and not uncertainty(model).unknown_inputs:
            self.channels = self._reproduced()

    def _reproduced(self) -> Any:
        """The outputs that the estimate always agrees with."""
        generator, agreed = np.random.default_rng(0), []
        for _ in range(3):
            z, known, y = (generator.random(self._readout.numel_in(k)) for k in range(3))
            x = self._readout(z, known, y)[: len(self._low)]
            back = self._h(x, known[2 + self._inputs :], known[0]).full().ravel()
            agreed.append(np.abs(back - y) < 1e-6)
        return np.all(agreed, axis=0)

    def _state(self, z: ca.SX, known: ca.SX, y: ca.SX) -> list[ca.SX]:
        """(x, u, t). The estimate is clipped, since the model may be undefined outside."""
        entries = ca.vertsplit(self._readout(z, known, y)[: len(self._low)])
        x = stacked(map(saturated, entries, self._low, self._high))
        return [x, known[2 : 2 + self._inputs, 0], known[0]]

    def rate(self, is_predicted: ca.SX, z: ca.SX, known: ca.SX, y: ca.SX, u_rate: ca.SX) -> ca.SX:
        """y' for the channels that are predicted, and 0 for the others."""

        def drift(z: ca.SX, known: ca.SX, y: ca.SX, u_rate: ca.SX) -> ca.SX:
            x, u, t = self._state(z, known, y)
            value = self._y_rate(x, known[2 + self._inputs :, 0], t, self._f(x, u, t), u_rate)
            return ca.if_else(is_present(value), value, 0)

        value = only_if(ca.sum1(is_predicted), drift, z=z, known=known, y=y, u_rate=u_rate)
        return ca.if_else(is_predicted, value, 0)

    def plant_rate(self, is_predicted: ca.SX, z: ca.SX, known: ca.SX, y: ca.SX) -> ca.SX:
        """What the plant's own modes add to the fastest rate while a channel is predicted."""
        point = self._f.sx_in()
        jacobian = ca.jacobian(self._f(*point), point[0])
        if math.isfinite(everywhere := global_rate(jacobian)):
            return ca.if_else(ca.sum1(is_predicted), everywhere, 0)

        def plant_rate(z: ca.SX, known: ca.SX, y: ca.SX) -> ca.SX:
            at = ca.vertcat(*self._state(z, known, y))
            value = stiffness_bound(ca.substitute(jacobian, ca.vertcat(*point), at), 1)
            return ca.if_else(is_present(value), value, 0)

        return only_if(ca.sum1(is_predicted), plant_rate, z=z, known=known, y=y)

    def raised(
        self, stiffness: Any, h: ca.SX, is_predicted: ca.SX, z: ca.SX, known: ca.SX, y: ca.SX
    ) -> Any:
        """While a channel is predicted, substeps follow the plant's own terms in t."""
        point = self._f.sx_in()
        terms = TimeTerms(ca.vertcat(self._f(*point), self._h(*point)), point[2], point)
        if terms.is_steady and not terms.least:
            return stiffness
        raised = terms.raised(stiffness, h, *self._state(z, known, y))
        return ca.if_else(ca.sum1(is_predicted), raised, stiffness)

    def following(self, is_predicted: ca.SX, z: ca.SX, known: ca.SX, y: ca.SX, u: ca.SX) -> ca.SX:
        """In discrete time: y with the predicted channels one step on, where the input is u."""

        def next_y(z: ca.SX, known: ca.SX, y: ca.SX, u: ca.SX) -> ca.SX:
            value = self._h(self._f(*self._state(z, known, y)), u, known[0] + 1)
            return ca.if_else(is_present(value), value, y)

        value = only_if(ca.sum1(is_predicted), next_y, z=z, known=known, y=y, u=u)
        return ca.if_else(is_predicted, value, y)

    def undone(self, z: ca.SX, known: ca.SX, y: ca.SX, jump: ca.SX, gaps: ca.SX) -> ca.SX:
        """The change in z that takes back what a jump in y does too much: see `multirate`."""
        if not z.numel():
            return z
        own, signals, given = self._dynamics.sx_in()
        rates = self._dynamics(own, signals, given) - (own if self._is_discrete else 0)
        x, u, t = self._state(own, signals, given)
        moved = self._f(x, u, t)
        seen = self._h(moved, u, t) if self._is_discrete else self._y_rate(x, u, t, moved, 0 * u)
        table = depths(seen, rates, own)
        if own.numel() > 1:  # where the states are mixed, depths tell nothing
            table[:, (table == 1).all(axis=0)] = 2
        bound = ca.Function(
            "bound", [own, signals, given], [stiffness_bound(ca.jacobian(rates, own), 1)]
        )

        def excess(z: ca.SX, known: ca.SX, y: ca.SX, jump: ca.SX, gaps: ca.SX) -> ca.SX:
            ratios = 1 / ca.fmax(1, bound(z, known, y) * gaps)
            kept = shares(ca.repmat(ratios.T, z.numel(), 1), ca.DM(table), table.max())
            estimate = self._readout(z, known, y)[: len(self._low)]
            undo = _least_squares(ca.jacobian(estimate, z), -ca.jacobian(estimate, y))
            change = ca.mtimes(undo * (1 - kept), jump)
            return ca.if_else(is_present(change), change, 0)

        return only_if(ca.norm_1(jump), excess, z=z, known=known, y=y, jump=jump, gaps=gaps)


def _least_squares(matrix: ca.SX, targets: ca.SX) -> ca.SX:
    if matrix.is_constant():
        return ca.mtimes(ca.sparsify(ca.DM(np.linalg.pinv(ca.evalf(matrix).full()))), targets)
    return ca.solve(ca.mtimes(matrix.T, matrix), ca.mtimes(matrix.T, targets))
