"""Whether a method's LMIs are too large, from counts alone, so that the answer comes at once."""

from dataclasses import dataclass

from ...errors import InputError

#: Operations in one step of a solve that takes a second in all.
_WORK_PER_SECOND = 3e8
#: Estimated seconds for a design: the most for one that `auto` can do without, and for any.
_QUICK, _BEARABLE = 20.0, 300.0

SLOW = "not tried: at this size its LMIs are slow, so it must be asked for by name."


class TooLargeError(InputError):
    """The method might suit the model, but for its size."""


@dataclass(frozen=True)
class Size:
    """Of a design with a P of this order, and a gain on so many signals."""

    order: int
    outputs: int
    #: What it takes, next to one solve of the plainest LMIs of that order.
    effort: float

    @property
    def seconds(self) -> float:
        from .solver import Formulation  # so that verifying a design loads no solver

        return self.effort * Formulation(self.order, self.outputs).work / _WORK_PER_SECOND

    def objection(self) -> str | None:
        """A verdict for `auto`, where polytopic would do instead."""
        if self.seconds > _BEARABLE:
            return "not tried: the model is too large for its LMIs."
        return SLOW if self.seconds > _QUICK else None

    def require_bearable(self, method: str, remedy: str = "Use the method polytopic") -> None:
        if self.seconds > _BEARABLE:
            raise TooLargeError(
                f"the model is too large for the method {method}: its LMIs have order "
                f"{self.order}, and the solver's time grows with the sixth power of that. "
                f"{remedy}, which takes hundreds of states."
            )
