"""From a stored record to the extended observer and its ISS certificate.

The error is (e, zeta) = (x - x^, eta - eta^). The observer integrates zeta itself, since eta, an
integral of y, grows without bound:

    x^' = psi(x^, 0) + L zeta,     zeta' = alpha (y - phi(x^, 0)) - L_eta zeta.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ...._plain import rounded_up
from ....errors import CertificateError
from ....symbolic.language.constants import Array, exact
from ....symbolic.language.parser import symbol
from ....symbolic.language.printing import to_text
from ....symbolic.model import Model, row_names, uncertainty, unused_names
from ....symbolic.observer import Observer, measured, own_state
from ....symbolic.ranges.balls import product, total
from ...certificates.assumptions import model_assumptions, time_assumption
from ...certificates.certificate import Certificate
from ...certificates.gains import certificate_of, through_rows
from ...certificates.lure_observer import LureGains, LureObserver
from ...certificates.lyapunov import ErrorSystem, Lyapunov
from ...certificates.records import Record, array, entry, positive_number
from ...certificates.state_errors import ErrorModel, StateErrors, norm_gains
from ...certificates.stored_structure import restore_nominal
from ...plant.lure import LurePlant
from ...plant.scales import magnitudes, spectral_radius
from ..base import Checked, FromErrors
from .mismatch import Mismatch


@dataclass(frozen=True, eq=False)
class IssCertificate(Certificate):
    """The `Certificate` of the method `dynamic-extension`, with its paper's ISS bound (22).

    Attributes:
        iss_inputs: The names of the signals that the bound takes as one vector omega.
        iss_gain: sqrt(lambda / beta), with P scaled so that `V >= |e|^2`.
    """

    iss_gain: float = math.inf
    iss_inputs: tuple[str, ...] = ()

    def iss_bound(self, elapsed: ArrayLike, initial_error: float, peak: float) -> Array:
        """Return the bound (22) on the norm of the error, where there is no noise but omega.

        It is infinite where an uncertain parameter multiplies an x that has no range. Use
        `envelope` there, which takes the peak of that x.

        Args:
            elapsed: The times since the start.
            initial_error: The norm of the first error.
            peak: The peak of the norm of omega.
        """
        fading = self.overshoot * initial_error * np.exp(-self.decay * np.asarray(elapsed, float))
        lasting = self.iss_gain * abs(peak) if peak else 0
        floor = math.inf if self._lacks_a_magnitude({}) else self.floor
        return np.asarray(2 * np.maximum(fading, lasting) + floor)

    def _carried(self, out: float, into: float) -> Self:
        return replace(self, iss_gain=product(out, self.iss_gain))

    def _sentences(self, model: Model) -> tuple[str, ...]:
        declared = {variable.name for variable in uncertainty(model).nominal}
        spelt = (name if name in declared else f"noise on {name}" for name in self.iss_inputs)
        return (
            f"With omega = ({', '.join(spelt)}) and no other noise or disturbance, the ISS bound "
            f"is |e(t)| <= max({rounded_up(2 * self.overshoot)} exp(-decay t) |e(0)|, "
            f"{rounded_up(2 * self.iss_gain)} sup|omega|)"
            + (" plus what the parameters add." if uncertainty(model).parameters else "."),
        )


@dataclass(frozen=True, eq=False)
class Extension:
    mismatch: Mismatch
    alpha: float
    decay: float
    #: [L; L_eta].
    gain: Array
    P: Array
    #: One for each of the mismatch's slopes, or None for a proof at the vertices.
    multipliers: Array | None

    def record(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "mismatch"}

    @classmethod
    def read(cls, record: Record, plant: LurePlant) -> Extension:
        mismatch = Mismatch(plant, by_entry=entry(record, "multipliers") is not None)
        alpha, decay = (positive_number(record, key) for key in ("alpha", "decay"))
        size = mismatch.rows
        gain, P = array(record, "gain", size, size - plant.size), array(record, "P", size, size)
        weights = array(record, "multipliers", len(mismatch.slopes)) if mismatch.by_entry else None
        return cls(mismatch, alpha, decay, gain, P, weights)

    def error_system(self) -> ErrorSystem:
        mismatch, plant, slopes = self.mismatch, self.mismatch.plant, self.mismatch.slopes
        outputs = mismatch.rows - plant.size
        scaled = sp.diag(*[1] * plant.size, *[sp.Rational(self.alpha)] * outputs)
        H = sp.Matrix.vstack(sp.zeros(0, plant.size), *(slope.of_state for slope in slopes))
        return ErrorSystem(
            A=(scaled * plant.A).row_join(-exact(self.gain)),
            G=scaled * sp.Matrix.hstack(sp.zeros(mismatch.rows, 0), *(s.column for s in slopes)),
            H=H.row_join(sp.zeros(len(slopes), outputs)),
            B=scaled * mismatch.B,
            D=sp.Matrix.vstack(sp.zeros(0, mismatch.inputs), *(s.of_input for s in slopes)),
            box=mismatch.box,
        )

    def prove(self) -> Lyapunov:
        if self.mismatch.plant.box.unbounded:
            raise CertificateError("a slope has no bound.")
        multipliers = None if self.multipliers is None else list(exact(self.multipliers))
        lyapunov = Lyapunov(self.error_system(), exact(self.P), multipliers)
        lyapunov.prove_decay(self.decay)
        return lyapunov


def verify(model: Model, record: Record) -> Checked:
    plant = LurePlant(model, restore_nominal(record, model))
    extension = Extension.read(record, plant)
    certificate = _certify(extension)
    size, beta, mismatch = plant.size, 2 * extension.decay, extension.mismatch
    details = {
        "alpha": extension.alpha,
        "beta": beta,
        "lambda": product(beta, certificate.iss_gain, certificate.iss_gain),
        "iss_gain": certificate.iss_gain,
        "L_eta": extension.gain[size:],
        "bandwidth": spectral_radius(extension.gain[size:]),
        "form": "multipliers" if mismatch.by_entry else "vertices",
        "disturbance_slopes": {
            variable.name: slopes
            for variable, slopes in zip(uncertainty(model).symbols, plant.effects, strict=True)
        },
    }
    how = f"at {mismatch.box.vertex_count} vertex(es)"
    if mismatch.by_entry:
        how = f"by Theorem 1, with {len(mismatch.slopes)} multiplier(s)"
    notes = (
        f"The gain acts on an integral of y - y^, with alpha = {extension.alpha:g}. Noise above "
        f"about {details['bandwidth']:.3g} rad/s is rolled off.",
        f"Proved {how}: beta is {beta:g}, lambda is {details['lambda']:.6g}, and the ISS gain "
        f"sqrt(lambda / beta) is {certificate.iss_gain:.6g}.",
        *certificate._sentences(model),
    )
    names = model.state_names, [f"zeta[{name}]" for name in model.output_names]
    gain, lure = extension.gain[:size], partial(_as_lure_observer, extension)
    states = FromErrors(partial(_state_errors, extension, certificate))
    return Checked(
        build_observer(extension), certificate, gain, details, notes, names, lure, states
    )


def _state_errors(extension: Extension, certificate: Certificate) -> StateErrors:
    plant, rows = extension.mismatch.plant, extension.mismatch.rows
    outputs, channels = rows - plant.size, plant.H.rows
    scaled = sp.diag(*[1] * plant.size, *[sp.Rational(extension.alpha)] * outputs)
    system = ErrorSystem(
        A=(scaled * plant.A).row_join(-exact(extension.gain)),
        G=scaled * plant.G,
        H=plant.H.row_join(sp.zeros(channels, outputs)),
        B=scaled,
        D=sp.zeros(channels, rows),
        box=plant.box,
    )
    of_x = sp.eye(plant.size, rows)
    dynamics = ErrorModel(system, of_x, 0 * of_x, extension.P, extension.decay)
    return StateErrors(plant.model, norm_gains(plant.model, certificate), dynamics)


def _as_lure_observer(extension: Extension) -> LureObserver:
    """The plant x' = f + L zeta, zeta' = -L_eta zeta, y = h(x) is the model itself while zeta = 0,
    and its observer with the gain [0; alpha I] is the extended observer."""
    plant = extension.mismatch.plant
    model, size, outputs = plant.model, plant.size, plant.C.rows
    names = unused_names(model, [f"zeta_{index + 1}" for index in range(outputs)])
    columns = exact(extension.gain * np.repeat([1, -1], [size, outputs])[:, None])
    rows = model.f.col_join(sp.zeros(outputs, 1)) + columns * sp.Matrix(list(map(symbol, names)))
    dynamics = dict(zip((*model.state_names, *names), map(to_text, rows), strict=True))
    host = model.replace(dynamics=dynamics, states=None, equations=None, scenario=None)
    columns = columns.col_join(sp.zeros(outputs, outputs))
    larger = LurePlant(host, plant.structure.augmented(host.states, host.domain, columns))
    gain = exact(extension.alpha * np.eye(size + outputs)[:, size:])
    return LureObserver(larger, [LureGains(gain, sp.zeros(plant.H.rows, outputs))])


def build_observer(extension: Extension) -> Observer:
    plant = extension.mismatch.plant
    model, size, outputs = plant.model, plant.size, plant.C.rows
    open_loop = LureGains(sp.zeros(size, outputs), sp.zeros(plant.H.rows, outputs))
    copy = LureObserver(plant, [open_loop]).symbolic()
    state = own_state(size + outputs)
    correction = exact(extension.gain) * state[size:, :]
    alpha = sp.Rational(extension.alpha)
    # Left unevaluated, so that alpha meets the small difference y - y^.
    inflow = [sp.Mul(alpha, miss, evaluate=False) for miss in measured(model) - copy.prediction]
    scaled = np.repeat([1, extension.alpha], [size, outputs])[:, None]
    sizes = np.hstack([scaled * magnitudes(plant.structure), np.abs(extension.gain)])
    motion = (copy.dynamics + correction[:size, :]).col_join(
        sp.Matrix(inflow) - correction[size:, :]
    )
    return Observer(
        model,
        dynamics=sp.ImmutableMatrix(motion),
        readout=state[:size, :],
        initial=sp.ImmutableMatrix([*model.states, *[0] * outputs]),
        prediction=copy.prediction,
        fastest_rate=spectral_radius(sizes),
    )


def _certify(extension: Extension) -> IssCertificate:
    mismatch, lyapunov = extension.mismatch, extension.prove()
    plant, model, rows = mismatch.plant, mismatch.plant.model, mismatch.rows
    of_x = sp.eye(plant.size, rows)
    norm = lyapunov.readout_norm(of_x)
    signals = [*range(rows), *mismatch.bounded]
    groups = [*([index] for index in signals), signals, mismatch.omega]
    # The design leaves no slack at its own rate, so for most inputs a slower one proves more.
    at_beta, slower = (lyapunov.input_gains(extension.decay / k, groups) for k in (1, 2))
    *each, joint, _ = (product(norm, min(pair)) for pair in zip(at_beta, slower, strict=True))
    by_input = dict(zip(signals, each, strict=True))
    for index, slopes in enumerate(plant.effects, rows):
        if index not in by_input:
            by_input[index] = through_rows(slopes, each)
            joint = total(joint, by_input[index]) if index in plant.disturbances else joint
    bounds = [by_input[index] for index in range(mismatch.inputs)]
    names = [*row_names(model), *map(str, uncertainty(model).symbols)]
    overshoot, iss_gain = product(norm, lyapunov.initial_norm(of_x.T)), product(norm, at_beta[-1])
    sentences = (*model_assumptions(model), time_assumption(model))
    found = certificate_of(model, extension.decay, overshoot, extension.P, bounds, sentences, joint)
    iss_inputs = tuple(names[index] for index in mismatch.omega)
    return IssCertificate(**vars(found), iss_gain=iss_gain, iss_inputs=iss_inputs)
