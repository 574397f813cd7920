"""What is asked of a design for a plant in Lur'e form."""

from dataclasses import dataclass

from ..certificates.stage import Stage
from ..plant.noise import NoiseLevels
from .budget import Budget
from .solving import Solved


@dataclass(frozen=True, eq=False)
class Request:
    noise: NoiseLevels
    objective: str = "h2"
    form: str = "auto"
    injection: str = "auto"
    max_gain: float | None = None
    solver: str = "auto"
    #: Whether speed matters more than the last bit of conservatism.
    quick: bool = False
    #: Trial designs stop when this is spent.
    budget: Budget | None = None
    #: Solutions for one plant and one noise, so that the winner of a search is not solved again.
    made: dict[tuple[object, ...], Solved[Stage]] | None = None
