"""The entries of the model that a fit changes."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress

from ...errors import InputError
from ...symbolic.model import Model
from .result import Estimate, rounded
from .rewriting import Change, changed_model
from .unknowns import Level, Unknowns, by_table


def parameter_changes(
    unknowns: Unknowns, estimates: Mapping[str, Estimate]
) -> Iterator[tuple[tuple[str, str], Change]]:
    for entry in unknowns.parameters:
        value, std = estimates[entry.name]
        if not entry.place:
            remark = "fitted, but not determined" if math.isinf(std) else f"fitted: +- {std:.2g}"
            yield ("parameters", entry.name), Change(value, remark)
    for place, entries in by_table(unknowns.parameters).items():
        found = {number: estimates[entry.name] for number, entry in entries.items()}
        errors = ", ".join("?" if math.isinf(std) else f"{std:.2g}" for _, std in found.values())
        values = {number: repr(value) for number, (value, _) in found.items()}
        yield place, Change(values, f"fitted: +- {errors}")


def add_ranges(
    model: Model,
    changes: dict[tuple[str, str], Change],
    estimates: Mapping[str, Estimate],
    reach: float,
) -> list[str]:
    """The names of those that got one. It fails where the model needs a constant."""
    ranged = []
    for name, (value, std) in estimates.items():
        if ("parameters", name) in changes and math.isfinite(std):
            ends = [
                float(f"{value + side * rounded(reach * std, std, 3):.15g}") for side in (-1, 1)
            ]
            change = {("parameters", name): Change(ends, f"fitted: {value!r} +- {std:.2g}")}
            with suppress(InputError):
                changed_model(model, changes | change)
                changes |= change
                ranged.append(name)
    return ranged


def noise_changes(factors: Mapping[Level, float]) -> dict[tuple[str, str], Change]:
    return {
        ("noise", level.key): Change(
            f"{factor:.4g}*({level.text})" if level.varies else float(f"{factor * level.size:.4g}")
        )
        for level, factor in factors.items()
    }
