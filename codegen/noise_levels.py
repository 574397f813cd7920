"""Noise levels that depend on the inputs or on t."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import sympy as sp

from ..symbolic.model import Model
from .expressions import bind, to_casadi
from .kernel import is_present


def level_shares(
    model: Model, levels: Mapping[str, sp.Expr], largest: Mapping[str, float], u: ca.SX, t: Any
) -> dict[str, ca.SX]:
    """Each level over its largest. Outside the domain one may have no value, and is then 1."""
    values, shares = bind(model.inputs, u) | {model.t: t}, {}
    for name, level in levels.items():
        if largest[name]:
            share = ca.fabs(to_casadi([level], values)) * (1 / largest[name])
            shares[name] = ca.if_else(is_present(share), share, 1)
    return shares
