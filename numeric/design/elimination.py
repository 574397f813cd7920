"""Designing for a model whose nonlinear algebraic equations a method cannot take as they stand."""

from collections.abc import Callable

from ...errors import InputError, NoDesignError
from ...symbolic.elimination import eliminated, has_nonlinear_constraint
from ...symbolic.model import Model
from .designs import Design

#: They take algebraic equations as they stand.
_DESCRIPTOR_METHODS = ("unknown-input", "proportional-integral")


def with_elimination(model: Model, method: str, attempt: Callable[[Model], Design]) -> Design:
    """`auto` keeps the algebraic states if it finds a design with them."""
    if method in _DESCRIPTOR_METHODS or not has_nonlinear_constraint(model):
        return attempt(model)
    if method != "auto":
        return attempt(eliminated(model))
    try:
        return attempt(model)
    except (NoDesignError, InputError) as failure:
        try:
            reduced = eliminated(model)
        except InputError as error:
            advice = f"The other methods do not apply, since {error}"
            if isinstance(failure, NoDesignError):
                failure.advice += (advice,)
            failure.args = (f"{failure}\n  - {advice}",)
            raise failure from None
    return attempt(reduced)
