"""What a proof about a model with jumps or roots at 0 rests on: stand-ins, or monotonicity."""

import math
from dataclasses import replace
from typing import NamedTuple

import sympy as sp

from ...errors import CertificateError, InputError
from ...symbolic.model import Model
from ...symbolic.observer import Observer
from ...symbolic.stand_ins import Singularities, singularities, spelt
from .assumptions import model_assumptions
from .certificate import Certificate
from .records import Record, array, damaged

#: The one method whose proof takes a slope without a bound for a jump.
MONOTONE_METHOD = "polytopic"
_UNPROVED = "Where a slope has no bound, the observer runs a straight line as a stand-in."


class Covering(NamedTuple):
    model: Model
    #: The model that the method sees.
    proved: Model
    sentences: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: Model, method: str, record: Record) -> "Covering":
        try:
            found = singularities(model)
        except InputError as error:
            raise CertificateError(f"the bounds cannot be proved for this model: {error}") from None
        if "stand_in_widths" in record:
            return cls._with_stand_ins(model, found, record)
        if found is None:
            return cls(model, model)
        if method != MONOTONE_METHOD or any(term.exponent for term in found.terms):
            raise CertificateError(
                "the model has a slope without a bound, and the design no stand-in."
            )
        jumps = ", ".join(map(spelt, found.terms))
        sentence = (
            f"The observer runs {jumps} as written, and the proof rests on monotonicity alone. It "
            "covers sticking. A Runge-Kutta step across the jump chatters, which acts as noise on "
            "the states: a smaller step lessens it."
        )
        return cls(model, model, (sentence,))

    @classmethod
    def _with_stand_ins(
        cls, model: Model, found: Singularities | None, record: Record
    ) -> "Covering":
        if found is None:
            raise CertificateError("the design has stand-ins, but its model needs none.")
        sizes = array(record, "stand_in_widths", len(found.terms)).tolist()
        if min(sizes) <= 0:
            raise damaged("stand_in_widths", "positive")
        widths = [sp.Rational(repr(size)) for size in sizes]
        return cls(model, found.covering(widths), (found.sentence(widths),))

    def observer(self, own: Observer) -> Observer:
        return own if self.proved is self.model else replace(own, model=self.model)

    def notes(self, certificate: Certificate | None) -> list[str]:
        return [_UNPROVED] if self.sentences and certificate is None else []

    def certificate(self, own: Certificate) -> Certificate:
        if not self.sentences:
            return own
        gains = (own.gains[name] for name in self.model.output_names)
        if self.proved is self.model and not all(map(math.isfinite, gains)):
            # A stuck plant's sign may be anything, which no measurement tells.
            raise CertificateError("a measurement may not enter a term that jumps.")
        shared = model_assumptions(self.proved)
        others = [text for text in own.assumptions if text not in shared]
        return replace(own, assumptions=(*model_assumptions(self.model), *self.sentences, *others))
