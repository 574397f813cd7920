"""From a model and the user's choices to the record of a design."""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any

from ....errors import CertificateError, InputError, NoDesignError, Reason
from ....symbolic.lure_form import find_structure
from ....symbolic.model import Model, nominal_rows
from ....symbolic.observer import Observer
from ....symbolic.persidskii.algebra import Matrix
from ....symbolic.persidskii.form import Form, is_confined, prove_form
from ....symbolic.persidskii.quotients import is_zero
from ....symbolic.persidskii.recognition import Part, atoms_of, nonlinear_parts
from ...certificates.persidskii import form_record
from ...certificates.records import exact_texts
from ...options import matrix_in_time
from ...plant.linearisation import typical_error
from ...plant.lure import LurePlant
from ...plant.noise import design_noise
from ...plant.scales import scales
from ...synthesis.bisection import two_digits
from ...synthesis.budget import advice_seconds
from ...synthesis.decay import chosen_note, default_decay, is_costly, natural_decay
from ...synthesis.modes import slowest_hidden_mode
from .equalities import (
    completed,
    linear_outputs,
    particular,
    readout,
    require_equalities,
    shapes,
    unmeasured,
)
from .lmis import Found, Synthesis
from .parametrisation import Parametrisation
from .polytope import loop_of
from .proof import PointwiseProof
from .verify import build_observer

_HALVINGS = 10
#: A global certificate may raise the RMS error by this factor.
_FOR_GLOBAL = 1.5
_NOISE_STEP, _NOISE_STEPS = 3.0, 6


def design_record(
    model: Model, decay: float | None, region: str, options: Mapping[str, Any]
) -> dict[str, Any]:
    parts = _parts(model)
    search = _Search(prove_form(model, parts, region == "global"), options)
    chosen, found = search.design(decay)
    notes = search.notes(chosen, was_asked=decay is not None)
    if region == "auto" and is_confined(model):
        try:
            wider = _Search(prove_form(model, parts, True), options)
            if _unbounded(wider.form) > _unbounded(search.form):
                notes.append(
                    "The domain is used because it bounds the effect of noise. The option "
                    "region='global' tries without it."
                )
            else:
                same = wider.form.structure.channels == search.form.structure.channels
                other = found if same else wider.at(chosen)
                if same or wider.error(other) <= _FOR_GLOBAL * search.error(found):
                    search, found = wider, other
                else:
                    notes.append("A global certificate exists, but is noisier: region='global'.")
        except (InputError, CertificateError, NoDesignError):
            pass
    return {
        **form_record(search.form),
        **found.matrices.record(),
        **found.proof,
        "decay": chosen,
        "notes": notes,
    }


def _parts(model: Model) -> tuple[Part, ...]:
    """With constant matrices the general splitter applies, which finds fewer terms."""
    for row in nominal_rows(model):
        for atom, weight in atoms_of(row, model.states).items() if row.has(model.t) else ():
            if atom != 1 and (atom * weight).has(model.t) and not is_zero(weight):
                return nonlinear_parts(model)
    terms = find_structure(model, as_estimated=True).terms
    return tuple(Part(term.expression, term.arguments, term.H, term.G) for term in terms)


def _unbounded(form: Form) -> int:
    """How many slopes and effects have no bound. Each can cost a noise gain."""
    slopes = len(form.structure.box.unbounded)
    return slopes + sum(not effect.is_common for effect in form.effects.flat)


class _Search:
    def __init__(self, form: Form, options: Mapping[str, Any]):
        self.form, model = form, form.model
        mixes = linear_outputs(form)
        if "Pi" in options:
            Pi = matrix_in_time(options["Pi"], "Pi", None, form.size, model)
        else:
            Pi = unmeasured(form, mixes)
        sizes = shapes(form, Pi.rows) | {"P": (Pi.rows, Pi.rows)}
        given = {
            name: matrix_in_time(value, name, sizes[name][0], sizes[name][1], model)
            for name, value in options.items()
            if name != "Pi"
        }
        P = given.pop("P", None)
        Upsilon = given.get("Upsilon", Matrix.zeros(*sizes["Upsilon"]))
        self.base = completed(form, particular(form, Pi, Upsilon, *readout(form, Pi)), given)
        require_equalities(form, self.base)
        self.noise = design_noise(model)
        self.rate_noise = 1.0 if model.discrete else math.sqrt(2 * scales(model).rate)
        self.pointwise, self.synthesis = None, None
        self.is_fixed, self._tunes = True, False
        if P is not None:
            self._P = {"pieces": None, "P": exact_texts(P)}
            loop = loop_of(form, self.base, self.base.S0, self.base.S1)
            self.pointwise = PointwiseProof(form, loop, self._P)
        else:
            # Above the least order omega holds what is measured, and can filter it.
            if "Upsilon" in given or Pi.rows + mixes.rows != form.size:
                mixes = mixes[:0, :]
            may_correct = not given.keys() & {"S0", "S1", "B"}
            family = Parametrisation(form, self.base, mixes, may_correct)
            self.synthesis = Synthesis(family)
            self.is_fixed, self._tunes = family.is_fixed, bool(mixes.rows and not family.is_fixed)
        self._has_choices = bool(options.keys() - {"Pi"})

    def error(self, found: Found) -> float:
        if self.is_fixed:
            return 0.0
        return typical_error(build_observer(self.form, found.matrices), self.noise)

    def at(self, decay: float) -> Found:
        if self.synthesis:
            return self.synthesis.find(decay, self.noise, self.rate_noise)
        assert self.pointwise
        try:
            self.pointwise.prove_decay(decay)
        except CertificateError as error:
            raise NoDesignError(str(error)) from None
        return Found(self.base, self._P)

    def works(self, decay: float) -> bool:
        with contextlib.suppress(NoDesignError):
            return bool(self.at(decay))
        return False

    def tuned(self, decay: float) -> Found:
        """The LMI's cost is a stand-in. Its one weight is tuned on the true, linearised error."""
        best = self.at(decay)
        least = self.error(best)
        for step in (_NOISE_STEP, 1 / _NOISE_STEP) if self._tunes else ():
            start = self.rate_noise
            for _ in range(_NOISE_STEPS):
                kept, self.rate_noise = self.rate_noise, self.rate_noise * step
                try:
                    error = self.error(found := self.at(decay))
                except NoDesignError:
                    error = math.inf
                if not error < 0.98 * least:
                    self.rate_noise = kept
                    break
                best, least = found, error
            if self.rate_noise != start:
                break
        return best

    def design(self, asked: float | None) -> tuple[float, Found]:
        plant = LurePlant(self.form.model, find_structure(self.form.model, as_estimated=True))
        natural = natural_decay(plant)
        decay = asked or natural / 2**_HALVINGS
        try:
            if asked is None and not self.is_fixed:
                decay = self._default_decay(plant, two_digits(decay))
            elif asked is None:
                self.at(decay)
                best = _fastest(self.works, decay, 64 * natural)
                # At the very limit, a P that the solver finds is nearly singular.
                decay = two_digits(0.95 * best) if self.synthesis else best
            return decay, self.tuned(decay)
        except NoDesignError as failure:
            raise self._explained(plant, asked, decay, failure) from None

    def _default_decay(self, plant: LurePlant, slow: float) -> float:
        def trial(decay: float) -> Observer:
            found = self.tuned(decay) if decay == slow else self.at(decay)
            return build_observer(self.form, found.matrices)

        costly = is_costly(plant.size, plant.box.vertex_count)
        return default_decay(plant.model, trial, (slow, math.inf), costly=costly)

    def _explained(
        self, plant: LurePlant, asked: float | None, decay: float, failure: NoDesignError
    ) -> NoDesignError:
        what = "these matrices have no proof" if self._has_choices else "no observer was proved"
        message = f"{what} for {f'decay {asked:g}' if asked else 'any decay'}: {failure}"
        hidden = slowest_hidden_mode(plant)
        if hidden and hidden.reason == Reason.UNDETECTABLE:
            return NoDesignError(
                f"the outputs do not see a motion of {', '.join(hidden.states)} that does not die "
                "out by itself.",
                Reason.UNDETECTABLE,
                [f"Measure {' or '.join(hidden.states)}."],
            )
        advice = []
        may_search = advice_seconds.get() >= 0
        if (
            asked
            and may_search
            and self.works(slowest := min(asked, natural_decay(plant)) / 2**_HALVINGS)
        ):
            advice.append(
                f"Ask for decay {_fastest(self.works, slowest, decay):g}, which is proved."
            )
        else:
            if self.form.structure.terms:
                advice.append("Give the states narrow ranges under [domain], to bound f closely.")
            if self.synthesis and self.synthesis.varies:
                advice.append(
                    "A constant P must cover every value of the entries that depend on t. Give "
                    "Upsilon and a P(t), or try the method polytopic."
                )
        if self._has_choices:
            advice.append("Give fewer matrices, and obsynth chooses the others.")
        return NoDesignError(message, failure.reason, advice or ["Try the method polytopic."])

    def notes(self, decay: float, *, was_asked: bool) -> list[str]:
        notes = []
        if not self.is_fixed:
            notes.append("The free gains were tuned for the RMS error under the noise.")
            notes += self.noise.notes()
        if not was_asked:
            fixed = f"{decay:g} is near the fastest that is proved for these matrices."
            notes.append(
                f"No decay was asked for. {fixed}" if self.is_fixed else chosen_note(decay)
            )
        return notes


def _fastest(works: Callable[[float], bool], slow: float, fast: float) -> float:
    """The largest rate of three digits that works, given that `slow` does."""
    while slow < (middle := float(f"{math.sqrt(slow * fast):.3g}")) < fast:
        slow, fast = (middle, fast) if works(middle) else (slow, middle)
    return slow
