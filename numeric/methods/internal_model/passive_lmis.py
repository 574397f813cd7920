"""The LMIs of the passive observer, L = ell P^-1 C'."""

import math
from typing import Any

import numpy as np
import picos
from scipy.linalg import eigvalsh

from ....errors import InputError, NoDesignError
from ....symbolic.language.constants import Array, floats
from ....symbolic.lure_form import find_structure
from ...certificates.stored_structure import structure_record
from ...options import matrix_option
from ...plant.scales import scales
from ...synthesis.solver import constant, minimise, value_of
from .exosystem import Exosystem
from .filter import pole_decay
from .passivity import growth_allowed, passive_structure, vertex_jacobians

_JOINTLY = "Leave out observer='passive': the joint design needs no passivity."


def passive_gain(
    exosystem: Exosystem, metric: Any, ell: float | None
) -> tuple[Array, dict[str, Any]]:
    """The gain, and the record of Assumptions 4 and 5."""
    stored = find_structure(exosystem.model, as_estimated=True)
    structure, size = passive_structure(exosystem, stored), len(exosystem.model.states)
    jacobians = [floats(F) for F in vertex_jacobians(structure)]
    plants = [F[:size, :size] for F in jacobians]
    H = floats(structure.A)[structure.A.cols :]
    sizes, Gamma = scales(exosystem.model), floats(exosystem.Gamma)

    def growth(P: Array) -> float:
        """The fastest rate at which sqrt(e' P e) grows."""
        try:
            return max(float(eigvalsh(P @ A + A.T @ P, P)[-1]) for A in plants) / 2
        except np.linalg.LinAlgError:
            return math.inf

    allowed = 0.99 * growth_allowed(plants)

    if metric is None:
        found = (_metric(plants, units, sizes.rate) for units in (np.ones(size), sizes.states))
        holding = (P for P in found if P is not None and growth(P) <= allowed)
        if (P := next(holding, None)) is None:
            raise NoDesignError(
                "Assumption 4 fails: no P was found with P A + A' P <= 0 at every vertex, so the "
                "plant is not shown to be incrementally passive.",
                advice=[_JOINTLY, "Narrow the [domain]."],
            )
    else:
        P = matrix_option(metric, "metric", size, size)
        if (P != P.T).any() or not np.linalg.eigvalsh(P)[0] > 0:
            raise InputError("metric must be symmetric and positive definite.")
        if growth(P) > allowed:
            raise NoDesignError(
                "Assumption 4 fails for this metric: at a vertex, an error's norm in it grows at "
                f"the rate {growth(P):.3g}, and it must not grow.",
                advice=["Leave out metric, and one is searched for.", "Narrow the [domain]."],
            )
    direction = np.linalg.solve(P, H[:, :size].T)

    def speed(factor: float) -> float:
        correction = np.vstack([factor * direction, Gamma]) @ H
        return min(pole_decay(F - correction, None) for F in jacobians)

    if ell is None and metric is None:
        natural = sizes.rate / np.linalg.norm(H[:, :size] @ direction, 2)
        factors = [float(f"{natural * 2.0**power:.2g}") for power in range(-8, 4)]
        # The least gain that is nearly as fast as any.
        best = max(map(speed, factors))
        ell = next(factor for factor in factors if speed(factor) >= best - 0.1 * abs(best))
    ell = ell or 1.0
    units = np.concatenate([sizes.states, exosystem.sizes])
    if (Q := _detectability(jacobians, H, units, sizes.rate)) is None:
        raise NoDesignError(
            "Assumption 5 fails: no Q shows that plant and hum together are detectable at every "
            "vertex.",
            advice=["Reject fewer frequencies.", "Measure more states."],
        )
    return ell * direction, {"P": P, "Q": Q, "ell": ell, **structure_record(stored)}


def _unscaled(variable: Any, units: Array) -> Array | None:
    value = value_of(variable)
    return None if value is None else np.asarray((value + value.T) / 2 / np.outer(units, units))


def _metric(plants: list[Array], units: Array, rate: float) -> Array | None:
    """(19), as the least t with P A + A' P <= t I: the inequality itself may have no interior."""
    P, excess = picos.SymmetricVariable("P", len(units)), picos.RealVariable("t", lower=-0.01)
    identity = picos.I(len(units))
    for spread in (1e2, 1e4):
        constraints = [P >> identity, P << spread * identity]
        for A in plants:
            half = P * constant(A * units / units[:, None] / rate)
            constraints.append(half + half.T << excess * identity)
        minimise(excess + 1e-7 * picos.trace(P), constraints)
        if (reached := value_of(excess)) is not None and reached.item() < 1e-6:
            break
    return _unscaled(P, units)


def _detectability(jacobians: list[Array], H: Array, units: Array, rate: float) -> Array | None:
    """Q with Q F + F' Q - 2 H' H < 0 at every vertex: (23), with the widest margin."""
    Q, margin = picos.SymmetricVariable("Q", len(units)), picos.RealVariable("q")
    identity, seen = picos.I(len(units)), H * units
    noise_norm = float(np.linalg.norm(seen, axis=1).min()) ** 2 or 1.0
    constraints = [Q >> margin * identity, Q << 1e3 * identity]
    for F in jacobians:
        half = Q * constant(F * units / units[:, None] / rate)
        constraints.append(
            half + half.T - constant(2 * seen.T @ seen / noise_norm) << -margin * identity
        )
    minimise(-margin, constraints)
    found, reached = _unscaled(Q, units), value_of(margin)
    if found is None or reached is None or reached.item() < 1e-7:
        return None
    return found * noise_norm / rate
