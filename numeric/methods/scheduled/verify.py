"""From a stored record to the observer and its certificate."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy as sp

from ....errors import CertificateError
from ....symbolic.language.constants import Array, exact, precision
from ....symbolic.lure.cells import MAX_NODES, Cells
from ....symbolic.model import Model
from ....symbolic.ranges.balls import product, spectral_norm
from ...certificates.assumptions import model_assumptions, time_assumption
from ...certificates.certificate import Certificate
from ...certificates.gains import certificate_of, through_rows, with_input_gains
from ...certificates.records import (
    Record,
    array,
    damaged,
    entry,
    positive_number,
    stored_count,
)
from ...certificates.region import Region
from ...certificates.state_errors import StateErrors
from ...certificates.stored_structure import restore_nominal
from ...plant.lure import LurePlant
from ..base import Checked, FromErrors
from .proof import factors, prove_dissipation, reach_of
from .system import MAX_KNOTS, Narrowed, System, Table, knot_count, narrowed_plant


def verify(model: Model, record: Record) -> Checked:
    whole, narrowed = LurePlant(model, restore_nominal(record, model)), _narrowed(model, record)
    plant = narrowed_plant(whole, narrowed)
    system = System(plant, Cells(plant.structure), array(record, "centres", len(whole.box)))
    table, counts = _table(system, record), _counts(system, record)
    size, outputs = len(model.states), len(model.h)
    gains, pull = (
        array(record, "gains", knot_count(table), size, outputs),
        array(record, "pull", size),
    )
    P, decay = array(record, "P", size, size), positive_number(record, "decay")

    at = system.vertices(counts, table, reach := reach_of(P))
    dissipation = prove_dissipation(system, gains, P, at)
    proved, noise_gains = dissipation.with_pull(pull)
    if not decay <= proved:
        raise CertificateError(f"the proof gives a decay of {proved:.6g}, and not {decay:.6g}.")
    certificate = _certificate(system, table, narrowed, decay, P, noise_gains.tolist())

    towards = exact(P).inv() * exact(np.diag(pull))
    observer = system.observer(table, gains, towards)
    observer = replace(observer, fastest_rate=system.fastest_rate(at, gains, towards))
    details = {
        "schedule": {name.name: system.knots(name, pieces) for name, pieces in table.items()},
        "gains": gains.reshape(*(pieces + 1 for pieces in table.values()), size, outputs),
        "cells": dict(zip(map(str, system.cells.variables), counts, strict=True)),
        "vertices": at.count,
    }
    notes = tuple(_how(system, table, math.prod(counts), at.count))
    by_state = np.array([[product(size, gain) for gain in noise_gains] for size in reach])
    # Random noise has no peak, so it may drive the error out of a set of first errors.
    states = (
        None
        if system.estimated(table)
        else FromErrors(lambda: StateErrors(model, by_state, domain=system.domain))
    )
    return Checked(observer, certificate, gains.mean(axis=0), details, notes, states=states)


def _narrowed(model: Model, record: Record) -> Narrowed:
    states, found = dict(zip(model.state_names, model.states, strict=True)), {}
    for name in entry(record, "domain", dict):
        if name not in states:
            raise damaged("domain", "ranges of the model's states")
        ends = array(record["domain"], name, 2).tolist()
        found[states[name]] = (ends[0], ends[1])
    return found


def _table(system: System, record: Record) -> Table:
    known, table = system.choices, {}
    for axis in entry(record, "schedule", list):
        if (name := entry(axis, "variable", str)) not in known:
            raise damaged("schedule", "variables on which the slopes depend")
        table[known[name]] = stored_count(axis, "pieces", MAX_KNOTS)
    if knot_count(table) > MAX_KNOTS:
        raise damaged("schedule", f"a table of at most {MAX_KNOTS} gains")
    return table


def _counts(system: System, record: Record) -> tuple[int, ...]:
    stored = entry(record, "cells", dict)
    return tuple(stored_count(stored, name.name, MAX_NODES) for name in system.cells.variables)


def _certificate(
    system: System, table: Table, narrowed: Narrowed, decay: float, P: Array, gains: list[float]
) -> Certificate:
    """`gains` are those to sqrt(V) from the noise on each row."""
    model = system.plant.model
    gains = gains + [through_rows(slopes, gains) for slopes in system.plant.effects]
    with precision():
        start, norm = map(spectral_norm, factors(P))
    region = None
    if narrowed or system.estimated(table):
        ends = {x.name: system.domain[x] for x in model.states if x in narrowed}
        region = Region(model.state_names, {x: (float(a), float(b)) for x, (a, b) in ends.items()})
    if region and system.estimated(table):
        own = with_input_gains(model, certificate_of(model, decay, 1.0, P, gains, ()))
        if not own.floor < 1:
            raise CertificateError("the uncertain parameters can drive the error from the region.")
        left = math.nextafter(1 / math.nextafter(1 - own.floor, 0), math.inf)
        limits = {name: product(gain, left) for name, gain in own.gains.items()}
        region = replace(region, P=P, gains=limits)
    sentences = *(region.assumptions() if region else ()), *model_assumptions(model)
    bounds = [product(norm, gain) for gain in gains]
    found = certificate_of(
        model, decay, product(norm, start), P, bounds, (*sentences, time_assumption(model))
    )
    return replace(found, region=region)


def _how(system: System, table: Table, cells: int, vertices: int) -> Iterator[str]:
    def spell(name: sp.Symbol) -> str:
        if name in system.estimated(table):
            return f"the estimate of {name}"
        return f"the measured {name}" if name in system.plant.model.states else name.name

    if table:
        yield (
            f"The gain is interpolated in {' and '.join(map(spell, table))}, in a table of "
            f"{knot_count(table)}. Their mean is shown, and details holds them all."
        )
    else:
        yield "One gain serves: there is no table."
    yield f"Proved at {vertices:,} vertices, from {cells:,} cell(s) of the domain."
    if taken := [system.plant.model.state_names[index] for index in sorted(system.sensors)]:
        yield f"Inside the nonlinear terms, the measurement stands in for {', '.join(taken)}."
