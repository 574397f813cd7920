"""Designing for a model whose algebraic equations a method cannot take as they stand."""

from collections.abc import Callable

from ...errors import InputError, NoDesignError
from ...symbolic.elimination import eliminated, has_nonlinear_constraint
from ...symbolic.model import Model, algebraic_obstacle
from ..methods import method_named
from ..synthesis.sizes import TooLargeError
from .designs import Design


def with_elimination(model: Model, method: str, attempt: Callable[[Model], Design]) -> Design:
    """The algebraic states stay wherever a design is found with them."""
    is_nonlinear = has_nonlinear_constraint(model)
    if model.mass is None or not (is_nonlinear or method == "auto"):
        return attempt(model)
    if method != "auto" and method_named(method).obstacle(model) == algebraic_obstacle(model):
        return attempt(eliminated(model))
    # The descriptor methods are made for the other kind, so their refusal of it stands.
    is_implicit = has_nonlinear_constraint(model, in_algebraic_states=True)
    if method != "auto" and not is_implicit:
        return attempt(model)
    try:
        return attempt(model)
    except (NoDesignError, InputError) as failure:
        is_too_large = isinstance(failure, TooLargeError)
        if not (is_nonlinear or is_too_large):
            raise
        try:
            reduced = eliminated(model)
        except InputError as error:
            advice = f"As it stands, {error}"
            if isinstance(failure, NoDesignError):
                failure.advice += (advice,)
            failure.args = (f"{failure}\n  - {advice}",)
            raise failure from None
        try:
            return attempt(reduced)
        except (NoDesignError, InputError) as second:
            raise (second if is_implicit or is_too_large else failure) from None
