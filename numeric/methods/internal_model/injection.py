"""The user's own output injection: x^' = f(x^, u) + kappa(x^, z), where z = y - h(x^, u)."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import sympy as sp

from ....errors import InputError, located, refuse_unknown
from ....symbolic.language.constants import Array
from ....symbolic.language.declaration import listed, text_table
from ....symbolic.language.parser import parse, symbol
from ....symbolic.language.printing import to_text
from ....symbolic.lure.splitting import split
from ....symbolic.lure.structure import Structure
from ....symbolic.model import Model, nominal, row_places, uncertainty, unused_names
from ....symbolic.observer import Observer, feedthrough, measured, own_state
from ...certificates.lure_observer import LureGains
from ...certificates.records import Record
from ...certificates.stored_structure import restore_structure
from ...options import matrix_option
from ...plant.guesses import first_guess
from ...plant.linearisation import linearise
from .decoupling import decoupled


def error_symbols(model: Model) -> tuple[sp.Symbol, ...]:
    """z, as the user writes it: z_NAME for the output NAME."""
    return tuple(map(symbol, unused_names(model, [f"z_{name}" for name in model.output_names])))


@dataclass(frozen=True, eq=False)
class Injection:
    model: Model
    #: kappa as model text, a row for each state. The states' names stand for the estimate.
    texts: Sequence[str]

    @classmethod
    def linear(cls, model: Model, gain: Any) -> Injection:
        z = error_symbols(model)
        rows = matrix_option(gain, "gain", len(model.states), len(z)).tolist()
        return cls(model, [" + ".join(map("{!r}*{}".format, row, z)) for row in rows])

    @classmethod
    def asked(cls, model: Model, kappa: Any) -> Injection:
        if isinstance(kappa, Mapping):
            table = text_table(kappa, "kappa")
            with located("kappa"):
                refuse_unknown(table, model.state_names, "state")
            return cls(model, [table.get(name, "0") for name in model.state_names])
        rows = [kappa] if isinstance(kappa, str | sp.Expr) else listed(kappa, "kappa")
        with located("kappa"):
            return cls(model, [to_text(row) for row in rows])

    @cached_property
    def z(self) -> tuple[sp.Symbol, ...]:
        return error_symbols(self.model)

    @cached_property
    def kappa(self) -> sp.ImmutableMatrix:
        model = self.model
        if len(self.texts) != len(model.states):
            raise InputError(f"kappa needs a row for each of {', '.join(model.state_names)}.")
        scope = ChainMap({z.name: z for z in self.z}, dict(model._declare()))
        rows = []
        for name, text in zip(model.state_names, self.texts, strict=True):
            with located(f"kappa for {name}"):
                rows.append(parse(text, scope).xreplace(uncertainty(model).nominal))
                rest = rows[-1].xreplace(dict.fromkeys(self.z, sp.S.Zero))
                if rest != 0 and sp.expand(rest) != 0:
                    raise InputError(
                        f"it must vanish at {' = '.join(map(str, self.z))} = 0, where the "
                        "estimate explains the measurement."
                    )
        return sp.ImmutableMatrix(rows)

    def observer(self) -> Observer:
        """The observer as the user wrote it, with no term continued."""
        model = self.model
        state = own_state(len(model.states))
        estimated = dict(zip(model.states, state, strict=True))
        f, h = nominal(model)
        prediction = h.xreplace(estimated | feedthrough(model))
        errors = dict(zip(self.z, measured(model) - prediction, strict=True))
        dynamics = (f + self.kappa).xreplace(estimated | errors)
        return Observer(model, dynamics, state, sp.ImmutableMatrix(model.states), prediction)

    @cached_property
    def gain(self) -> Array:
        """The slope of kappa in z, at the centre of the domain."""
        return linearise(self.observer(), first_guess(self.model)).dynamics["y"]

    def structure(self, record: Record | None = None, *, continued: bool = False) -> Structure:
        """The structure of f + kappa and h in the variables (x^, z): found, or else restored.

        A term is kept as written for every z or, if `continued`, only on the ranges that its
        arguments have in the plant, where z is 0. Beyond them it goes on in a straight line.
        """
        model = self.model
        f, h = nominal(model)
        rows, variables = [*(f + self.kappa), *h], (*model.states, *self.z)
        reach = sp.S.Zero if continued else sp.oo
        domain = {**model.domain, **dict.fromkeys(self.z, (-reach, reach))}
        if record is None:
            return split(rows, variables, domain, row_places(model))
        return restore_structure(record, rows, variables, domain)

    def structures(self) -> Iterator[tuple[Structure, bool]]:
        """Those to try a proof with, nearest to kappa first, and whether each is `continued`."""
        size = len(self.model.states)
        try:
            whole = self.structure()
            yield whole, False
            if simpler := decoupled(whole):
                yield simpler, False
            shifted = [c.H[:, :size] for c in whole.channels if any(c.H[:, size:])]
            # Of an argument in z alone, nothing would be left as it was written.
            if shifted and all(map(any, shifted)):
                confined = self.structure(continued=True)
                yield decoupled(confined) or confined, True
        except InputError:  # kappa has a jump or a pole: it can run, but it has no slope bounds
            return


def separated(model: Model, both: Structure) -> tuple[Structure, LureGains]:
    """Reads `Injection.structure` as A x^ + L z + sum G phi(H x^ + K z): a structure in x, L and K.

    At z = 0 its terms make up f, so it is a structure of the plant too.
    """
    size = len(model.states)
    terms = tuple(replace(term, H=term.H[:, :size]) for term in both.terms)
    inside = [term.H[:, size:] for term in both.terms]
    K = sp.Matrix.vstack(sp.zeros(0, len(model.output_names)), *inside)
    structure = replace(both, states=model.states, A=both.A[:, :size], terms=terms)
    return structure, LureGains(both.A[:size, size:], K)
