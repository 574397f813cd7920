"""What the plots and the page are drawn from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ..symbolic.language.constants import Array


class RmsBands(NamedTuple):
    #: By state, the proved bound on the steady RMS error under what the model declares.
    bounds: Mapping[str, float]
    #: Whether the proof is about a discretised model in place of the plant.
    is_discretised: bool


@dataclass(frozen=True, eq=False)
class Trace:
    """One estimator's run. The tables are by name."""

    certified: bool
    t: Array
    estimates: Mapping[str, Array]
    truth: Mapping[str, Array]
    errors: Mapping[str, Array]
    #: Of the errors that are scored, if there are any.
    norm: Array | None
    envelope: Array | None
    std: Mapping[str, Array]
    #: When the guard acted.
    restarts: Array
    bands: RmsBands | None = None
    #: By state, the running bound on its error.
    bounds: Mapping[str, Array] = field(default_factory=dict)
    #: What limits its certificate, in a few words.
    qualifier: str = ""


class DesignSummary(NamedTuple):
    title: str
    #: The end of the title: whether it is certified, and for what.
    status: str
    #: A table with headings.
    gain: Sequence[Sequence[object]]
    guarantee: Sequence[str]
    #: Empty for an uncertified design.
    assumptions: Sequence[str]
    notes: Sequence[str]
    verdicts: Sequence[str]


class Tradeoff(NamedTuple):
    #: The steady RMS error at each decay that was tried. It is NaN where there is no design.
    #: For a large model, none is tried.
    errors: Mapping[float, float]
    chosen: float
    #: Whether the other designs had the options of the chosen one.
    has_same_options: bool
