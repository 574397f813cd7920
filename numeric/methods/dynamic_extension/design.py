"""From a model to the record of an extended observer."""

import contextlib
import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ....errors import CertificateError, InputError, NoDesignError, Reason
from ....symbolic.growth import refuse_unbounded_parameters
from ....symbolic.language.constants import Array, floats
from ....symbolic.lure.slopes import SlopeBox
from ....symbolic.model import Model, uncertainty
from ....symbolic.observer import Observer
from ...certificates.stored_structure import structure_record
from ...plant.lure import LurePlant, lure_plant
from ...plant.noise import design_noise, disturbance_levels
from ...plant.scales import scales, spectral_radius
from ...synthesis.decay import chosen_note, decay_range, default_decay, is_costly, natural_decay
from ...synthesis.diagnosis import explain
from ...synthesis.modes import slowest_hidden_mode
from ...synthesis.problem import Candidate, LureProblem, formulations
from ...synthesis.request import Request
from ...synthesis.scaling import Scaling, kalman_scaling, scaling_around
from ...synthesis.solver import Formulation, Status, infeasible
from ...synthesis.solving import Solved, solve_and_prove
from .lmis import IssProblem, solve_lmi
from .mismatch import Mismatch
from .verify import Extension, build_observer

_FEW_VERTICES = 32
#: The default slack where the model declares disturbances, whose bound is then the point, and
#: where it has only noise.
_TIGHT, _QUIET = 0.0005, 0.05
#: Noise on every state, as a share of the quietest sensor's. Without it the least lambda may be 0,
#: which takes a gain of 0 or an infinite bandwidth.
_TRACE = 0.003
#: The default slack is raised until the bandwidth is at most so many times the loop's speed.
_MOST_BANDWIDTH = 300


def design_record(
    model: Model,
    decay: float | None,
    alpha: float | None,
    form: str,
    slack: float | None,
    projection: str,
) -> dict[str, Any]:
    refuse_unbounded_parameters(model)
    search = _Search(_mismatch(model, form, projection), slack, alpha)
    plant = search.mismatch.plant
    hidden = slowest_hidden_mode(plant)
    hopeless = hidden is not None and hidden.decay <= (decay or 0)
    rate = decay or 1e-3 * natural_decay(plant)
    if not (decay or hopeless):
        rate, limit = decay_range(plant, hidden)
        with contextlib.suppress(NoDesignError):
            rate = search.default_decay((rate, limit))
    classical = None if hopeless else search.classical(rate)
    if classical is None:
        request = Request(design_noise(model), "iss", injection="none")
        failure = None if hopeless else infeasible()
        cause = hidden if hopeless else None
        why = explain(plant, rate, request, cause, failure, decay is not None)
        advice = list(why.advice)
        if search.varying and not hopeless:
            if search.mismatch.by_entry:
                advice.insert(0, "Try the form 'vertices', which is less conservative.")
            advice.append("Try the method 'polytopic', which can use y inside the terms.")
        raise NoDesignError(why._headline, why.reason, advice)
    extension, share = search.extension(rate)
    measure = "the ISS gain" if search.is_disturbed else "the worst-case error under [noise]"
    within = f"{100 * share:.3g}%" if share < 1 else f"a factor {1 + share:.4g}"
    notes = [
        f"The gain is the least that keeps {measure} within {within} of the classical observer's, "
        "with a trace of noise on every state. More slack rolls off more noise."
    ]
    if decay is None:
        notes.append(chosen_note(rate))
    return {**extension.record(), **structure_record(plant.structure), "notes": notes}


def _mismatch(model: Model, form: str, projection: str) -> Mismatch:
    plant = lure_plant(model, None, "none")
    structure = plant.structure
    if projection == "plain":
        terms = (replace(t, continuation=(0.0,) * len(t.arguments)) for t in structure.terms)
        plant = LurePlant(model, replace(structure, terms=tuple(terms)))
    structure.refuse(structure.box.unbounded)
    mismatch = Mismatch(plant, by_entry=False)
    for index, variable in enumerate(uncertainty(model).nominal, mismatch.rows):
        if index not in mismatch.bounded and variable not in uncertainty(model).parameters:
            raise InputError(
                f"the slope of the model in {variable} has no bound, so there is no ISS gain. "
                f"Give {variable}, and whatever multiplies it, a range under [domain], and smooth "
                "any jump in it."
            )
    base = Formulation(mismatch.rows, plant.C.rows, mismatch.box)
    chosen = next(formulations(base, form, most_vertices=_FEW_VERTICES, most_work=math.inf))
    chosen.require_room()
    return Mismatch(plant, by_entry=form == "multipliers" or not chosen.at_vertices)


class _Search:
    """The problem in the model's natural sizes."""

    def __init__(self, mismatch: Mismatch, slack: float | None, alpha: float | None):
        self.mismatch, self._slack, self._alpha = mismatch, slack, alpha
        self._extensions: dict[float, tuple[Extension, float] | None] = {}
        plant, model = mismatch.plant, mismatch.plant.model
        sizes = scales(model)
        box = SlopeBox.of(mismatch.in_state)
        self.varying = box.varying
        self.moving = [s for s in mismatch.in_inputs if s.low < s.high]
        A, B = floats(plant.A), floats(mismatch.B)
        for slope in mismatch.in_inputs:
            B = B + (slope.low + slope.high) / 2 * floats(slope.column) @ floats(slope.of_input)
        self.is_disturbed = any(map(model.f.col_join(model.h).has, uncertainty(model).signals))
        if self.is_disturbed:
            used, weight, levels = mismatch.omega, np.eye(plant.size), np.ones(mismatch.inputs)
        else:
            noise = design_noise(model)
            on_states = noise.states / math.sqrt(noise.period)
            levels = np.concatenate([on_states, noise.outputs, disturbance_levels(model)])
            used, weight = [*range(mismatch.rows), *mismatch.bounded], np.diag(1 / sizes.states)
        origins = [int(floats(s.of_input).argmax()) for s in self.moving]
        swings = [
            floats(s.column) * (s.high - s.low) / 2 * levels[origin]
            for s, origin in zip(self.moving, origins, strict=True)
        ]
        scaled = B * levels
        if not self.is_disturbed:
            scaled = design_noise(model).mixed(scaled, plant.size)
        declared = scaled[:, used]
        on_outputs = (
            np.linalg.norm(np.hstack([declared, *swings])[plant.size :], axis=1) / sizes.outputs
        )
        trace = (
            np.eye(mismatch.rows, plant.size)
            * _TRACE
            * on_outputs.min()
            * sizes.states
            * sizes.state_rates
        )
        self.sources = tuple(map(used.index, origins))
        self.source_levels = levels[origins]
        G = np.hstack([A[:, :0], *(floats(s.column) for s in mismatch.in_state)])
        H = np.vstack([A[:0], *(floats(s.of_state) for s in mismatch.in_state)])
        at_vertices = not mismatch.by_entry or not box.varying
        form = Formulation(plant.size, plant.C.rows, box, at_vertices=at_vertices)
        columns = np.hstack([declared, trace, *swings])
        self.raw = LureProblem.of(form, (A, G, H), columns, weight, objective="iss")
        self.units = Scaling(np.diag(sizes.states), sizes.outputs, sizes.rate)
        self.classical = cache(self._classical)

    def _problem(self, decay: float) -> IssProblem:
        problem = replace(self.raw, beta=2 * decay)
        return IssProblem(problem, self.sources, at_vertices=not self.mismatch.by_entry)

    def _classical(self, decay: float) -> Solved[Candidate] | None:
        """The classical observer with the least lambda, in the model's units."""
        iss = self._problem(decay)
        scaling = self.units.then(kalman_scaling(self.units.forward(iss.problem)))
        scaling = replace(
            scaling, states=scaling.states / np.linalg.norm(self.raw.weight @ scaling.states, 2)
        )
        return solve_and_prove(
            iss.problem, scaling, range(3), lambda at, _: solve_lmi(iss, at), lambda found: found
        )

    def default_decay(self, span: tuple[float, float]) -> float:
        def trial(decay: float) -> Observer:
            return build_observer(self.extension(decay)[0])

        costly = is_costly(self.raw.size, self.mismatch.box.vertex_count)
        return default_decay(self.mismatch.plant.model, trial, span, costly=costly)

    def extension(self, decay: float) -> tuple[Extension, float]:
        """A proved extension near the classical lambda, and the slack that it took."""
        if not (classical := self.classical(decay)):
            raise infeasible()
        if decay not in self._extensions:
            self._extensions[decay] = self._extended(decay, classical)
        if found := self._extensions[decay]:
            return found
        raise NoDesignError(
            f"the solver failed for decay {decay:g}. This does not show that no design exists.",
            Reason.SOLVER_FAILED,
            ["Ask for a lower decay.", "Try the method 'polytopic'."],
        )

    def _extended(
        self, decay: float, classical: Solved[Candidate]
    ) -> tuple[Extension, float] | None:
        at, size, middle = classical.candidate, self.raw.size, self.raw.middle()
        speed = 4 * max(spectral_radius(middle[:size] - at.gain @ middle[size:]), decay)
        iss = self._problem(decay).extended(speed)
        # To start with, zeta is y - y^ through a fast lag, and the gain is the classical one.
        outputs = len(middle) - size
        seen = np.einsum("ij,ji->i", middle[size:], np.linalg.solve(at.P, middle[size:].T))
        shear = np.block(
            [[np.eye(size), -at.gain / speed], [np.zeros((outputs, size)), np.eye(outputs)]]
        )
        P = shear.T @ block_diag(at.P, np.diag(0.1 / np.where(seen > 0, seen, 1))) @ shear
        scaling = scaling_around(iss.problem, P, np.vstack([at.gain, speed * np.eye(outputs)]))
        most_bandwidth = math.inf if self._slack else _MOST_BANDWIDTH * max(speed, self.units.rate)
        slack = self._slack or (_TIGHT if self.is_disturbed else _QUIET)
        shares = (slack, slack, 3 * slack, 10 * slack + 0.02, 1 + 10 * slack, 10, 100, 1e3)

        def solve(scaling: Scaling, share: float) -> tuple[Status, Candidate | None]:
            nonlocal slack
            slack = share
            # The first gain that is proved will do, whether the solver finished or not.
            return "optimal", solve_lmi(iss, scaling, max(at.cost, 1e-30) * (1 + share) ** 2)[1]

        def prove(found: Candidate) -> Extension:
            extension = self._rescaled(found, decay, speed)
            if spectral_radius(extension.gain[size:]) > most_bandwidth:
                raise CertificateError("the bandwidth is too large.")
            extension.prove()
            return extension

        solved = solve_and_prove(iss.problem, scaling, shares, solve, prove, lambda *_: None)
        return (solved.proof, slack) if solved else None

    def _rescaled(self, at: Candidate, decay: float, used: float) -> Extension:
        """alpha only scales zeta. By default it is L_eta's size, so that zeta is in y's units."""
        mismatch, size = self.mismatch, self.raw.size
        alpha = self._alpha or float(f"{spectral_radius(at.gain[size:]) or used:.2g}")
        zeta = np.repeat([1, used / alpha], [size, len(at.P) - size])
        P = at.P * np.outer(zeta, zeta)
        largest = np.linalg.norm(np.linalg.inv(at.P)[:size, :size], 2)
        gain = at.gain / zeta[:, None] * used / alpha
        multipliers: Array | None = None
        if mismatch.by_entry:
            radii = np.array([(s.high - s.low) / 2 for s in self.moving])
            units = radii * np.where(self.source_levels > 0, self.source_levels, 1) ** 2
            units = np.concatenate([np.ones(len(self.varying)), units])
            multipliers = largest * mismatch.box.scattered(at.multipliers[: len(units)] / units)
        return Extension(mismatch, alpha, decay, gain, largest * P, multipliers)
