"""The design methods. Each is a folder that defines a `base.Method`, and has a line here."""

from __future__ import annotations

from pkgutil import resolve_name
from typing import TYPE_CHECKING

from ...errors import refuse_unknown

if TYPE_CHECKING:
    from .base import Method

#: Name: "folder:attribute". Within a rank, `auto` tries them in this order.
METHODS = {
    "polytopic": "polytopic:METHOD",
    "sampled": "sampled:METHOD",
    "unknown-input": "descriptor:UNKNOWN_INPUT",
    "proportional-integral": "descriptor:PROPORTIONAL_INTEGRAL",
    "internal-model": "internal_model:METHOD",
    "reduced-order": "reduced_order:METHOD",
    "dynamic-extension": "dynamic_extension:METHOD",
    "regression": "regression:METHOD",
    "state-affine": "state_affine:METHOD",
    "scheduled": "scheduled:METHOD",
}


def method_named(name: object) -> Method:
    refuse_unknown([name], METHODS, "method")
    method: Method = resolve_name(f"{__name__}.{METHODS[str(name)]}")
    return method
