"""What a design method is."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

from ...errors import CertificateError, InputError
from ...symbolic.language.constants import Array
from ...symbolic.model import Model, algebraic_obstacle
from ...symbolic.observer import Observer
from ..certificates.certificate import Certificate
from ..certificates.lure_observer import LureObserver
from ..certificates.records import Record
from ..certificates.state_bounds import StateBounds, prove_state_bounds
from ..certificates.state_errors import StateErrors
from ..options import positive

#: The values of options that several methods take.
FORMS = "auto", "vertices", "multipliers"
INJECTIONS = "auto", "none", "measured", "full"
OBJECTIVES = "h2", "hinf", "iss"


def period_option(model: Model, dt: Any) -> float | None:
    if dt is not None and model.discrete:
        raise InputError("the model is in discrete time already. Leave out dt.")
    return None if dt is None else positive(dt, "dt")


def discrete_obstacle(model: Model) -> str | None:
    return "this method is for continuous time. Use the method polytopic." * model.discrete or None


class StateProver(Protocol):
    """A method's way to the bounds for each state, for samples that are `step` apart."""

    def find(self, step: float) -> Record:
        """Searches, and is not believed. A saved design holds the record beside its solution."""

    def prove(self, step: float, record: Record) -> StateBounds:
        """From the record alone, with no solver. It raises `CertificateError` if that fails."""


class FromErrors:
    """The `StateProver` that methods share. `describe` is not called until a bound is asked for."""

    def __init__(self, describe: Callable[[], StateErrors]):
        self._describe = describe

    @cached_property
    def _errors(self) -> StateErrors:
        return self._describe()

    def find(self, step: float) -> Record:
        from ..synthesis.state_search import find_state_proofs  # so that proving loads no solver

        return find_state_proofs(self._errors, step)

    def prove(self, step: float, record: Record) -> StateBounds:
        return prove_state_bounds(self._errors, step, record)


@dataclass(frozen=True, eq=False)
class Checked:
    observer: Observer
    #: None for an observer that is not proved to converge.
    certificate: Certificate | None
    #: The matrix through which the measurements enter.
    gain: Array
    #: The method's own matrices and figures, by name.
    details: Mapping[str, Any] = field(default_factory=dict)
    #: Sentences for the user: what was chosen, and how the proof goes.
    notes: tuple[str, ...] = ()
    #: Names for the gain's rows and columns, if these are not the states and the outputs.
    gain_names: tuple[Sequence[str], Sequence[str]] | None = None
    #: The observer in Lur'e form, if it has one. A filter around it can then be proved.
    lure: Callable[[], LureObserver] | None = None
    #: Without it, each state has the certificate's gains for its peak gains, and no RMS bound.
    states: StateProver | None = None


@dataclass(frozen=True)
class Method:
    #: solve(model, *, decay=None, ...) searches, and is not believed. Its keywords are the method's
    #: options. It returns a record of plain data, which is what a saved design holds.
    solve: Callable[..., Record]
    #: Builds the observer from the record alone and proves its certificate, with no SDP solver.
    #: It raises `CertificateError` where the proof fails.
    verify: Callable[[Model, Record], Checked]
    #: Says at once, in the user's terms, why the method cannot take a model.
    obstacle: Callable[[Model], str | None] = algebraic_obstacle
    #: The verdict with which `auto` passes the method over, though it could take the model.
    objection: Callable[[Model], str | None] = lambda model: None
    #: `auto` goes on to a higher rank only while it has no certified design. Methods that cancel
    #: what a model declares come before those that only bound it.
    rank: int = 3
    #: The verdict where a method of a lower rank has a certified design.
    outranked: str = "not tried: it would cancel less of what the model declares."
    #: The options that name data outside the model. A saved design does not keep those.
    external_options: tuple[str, ...] = ()
    #: Keywords of `solve` that are another method's, where two share it.
    withheld_options: tuple[str, ...] = ()
    #: With any of these options `auto` prefers the method to the others of its rank. If there are
    #: such options and none is given, it passes the method over.
    called_by: tuple[str, ...] = ()
    #: False if it takes a jump or a root at 0 as it stands, with no stand-in.
    needs_slopes: bool = True
    #: Why `auto` does not let it displace an uncertified design, if its own serves fewer calls.
    lacks: str = ""

    @property
    def options(self) -> list[str]:
        _, *keywords = inspect.signature(self.solve).parameters
        return [name for name in keywords if name not in self.withheld_options]

    def record(self, model: Model, options: Mapping[str, Any]) -> Record:
        if reason := self.obstacle(model):
            raise InputError(reason)
        return self.solve(model, **options)

    def check(self, model: Model, record: Record) -> Checked:
        if reason := self.obstacle(model):
            raise CertificateError(f"the design's method does not fit its model: {reason}")
        return self.verify(model, record)
