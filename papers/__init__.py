"""The examples of the papers behind the methods, run again.

Each module has `CITATION`, and `reproduce() -> Reproduction`, which computes everything afresh from
catalogue models.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAPERS = ("koenig", "cecilia", "chnib", "khalin")


class Finding(NamedTuple):
    quantity: str
    #: What the paper prints, or None where it gives no figure.
    paper: float | str | None
    ours: float | str
    remark: str = ""


@dataclass(frozen=True)
class Reproduction:
    findings: Sequence[Finding]
    #: By file name, without a suffix. A figure is drawn only when it is asked for.
    figures: Mapping[str, Callable[[], Figure]]
