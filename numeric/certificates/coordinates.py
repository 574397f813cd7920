"""What is proved in new coordinates, carried over to the model's own states.

With the slope bounds of a `Change`, the first error and each noise are at most so many times larger
in z than in x, and the error in x is at most so many times that in z.
"""

import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from flint import arb

from ...errors import CertificateError, InputError
from ...symbolic.coordinates.change import Change, Derivation, Layout, substituted
from ...symbolic.growth import is_magnitude, magnitude_factor, magnitude_name
from ...symbolic.language.constants import above
from ...symbolic.language.declaration import Ends, interval
from ...symbolic.language.parser import parse, symbol
from ...symbolic.language.printing import rounded, to_text
from ...symbolic.lure.terms import clip
from ...symbolic.model import Model, declared_coordinates, nominal, row_names
from ...symbolic.observer import Inner, Observer, feedthrough, measured
from ...symbolic.ranges.balls import norm_bound, product, total
from .assumptions import model_assumptions
from .certificate import Certificate
from .records import Record, damaged, entry, number
from .running import RunningCertificate, in_own_states, with_own_bounds
from .state_bounds import StateBounds

_MAPS = "guess", "outputs", "readout"


def change_record(found: Derivation) -> dict[str, Any]:
    def texts(ranges: Mapping[sp.Symbol, Ends]) -> dict[str, list[str]]:
        return {name.name: list(map(to_text, ends)) for name, ends in ranges.items()}

    return {
        "states": list(map(str, found.layout.states)),
        "outputs": list(found.layout.output_names),
        "equations": list(map(to_text, found.rows)),
        "readout": list(map(to_text, found.inverse)),
        "ranges": texts(found.ranges),
        "output_ranges": texts(found.output_ranges),
        "clipped": {key: list(map(str, x)) for key, x in zip(_MAPS, found.clipped, strict=True)},
        "noise": dict(found.noise),
    }


def read_change(model: Model, record: Record) -> Change | None:
    """Proved from the record alone. None for a design in the model's own states."""
    if not declared_coordinates(model) and "coordinates" not in record:
        return None
    stored = json.dumps(entry(record, "coordinates", dict), sort_keys=True)
    try:
        return _proved(model, stored)
    except InputError as error:
        raise CertificateError(f"the change of coordinates is not proved: {error}") from None


@lru_cache(maxsize=8)
def _proved(model: Model, stored: str) -> Change:
    record, declared = json.loads(stored), declared_coordinates(model)
    new = [name.name for name in declared.states]
    states = _names(record, "states", model.state_names, new)
    outputs = _names(record, "outputs", model.output_names, declared.outputs)
    slots = itertools.zip_longest(outputs, model.output_names)
    if not declared or not all(own and new in (own, *declared.outputs) for new, own in slots):
        raise damaged("coordinates", "those of the model")
    layout = Layout(model, states, outputs)
    if not {pair.state for pair in layout.pairs}.isdisjoint(layout.states):
        raise damaged("states", "without the angles that their cos and sin replace")
    added = [x for x in (*layout.states, *layout.radii.values()) if x not in model.states]
    signals = [name for name in model.domain if name not in model.states]
    symbols = [*layout.states, *layout.radii.values(), *signals]
    clipped, noise = entry(record, "clipped", dict), entry(record, "noise", dict)
    if not noise.keys() <= {*map(str, added), *declared.outputs}:
        raise damaged("noise", "levels for the new coordinates")
    limited = []
    for key, names in zip(_MAPS, (model.states, layout.sensors, layout.arguments), strict=True):
        limited.append(list(map(symbol, _names(clipped, key, map(str, names), ()))))
    return Change(
        Derivation(
            layout,
            _expressions(record, "equations", len(states) + len(outputs), symbols),
            _expressions(record, "readout", len(model.states), layout.arguments),
            _ranges(record, "ranges", added),
            _ranges(record, "output_ranges", layout.converted),
            tuple(limited),
            {name: number(noise, name) for name in noise},
        )
    )


def _names(record: Record, key: str, optional: Iterable[str], needed: Iterable[str]) -> list[str]:
    names = list(map(str, entry(record, key, list)))
    if len(set(names)) < len(names) or not {*needed} <= {*names} <= {*needed, *optional}:
        raise damaged(key, "names from the model and its coordinates")
    return names


def _expressions(
    record: Record, key: str, count: int, symbols: Iterable[sp.Symbol]
) -> tuple[sp.Expr, ...]:
    texts, scope = entry(record, key, list), {name.name: name for name in symbols}
    if len(texts) != count or not all(isinstance(text, str) for text in texts):
        raise damaged(key, f"{count} expressions")
    return tuple(parse(text, scope) for text in texts)


def _ranges(record: Record, key: str, names: Sequence[sp.Symbol]) -> dict[sp.Symbol, Ends]:
    table = entry(record, key, dict)
    return {x: interval(list(map(str, entry(table, x.name, list))), {}) for x in names}


def own_observer(change: Change, inner: Observer) -> Observer:
    """The observer of z, as one that takes the model's own guess and outputs and estimates x."""
    model, layout, size = change.own, change.layout, len(change.model.states)
    inner = with_own_bounds(change, inner)
    if layout.converted and any(inner.rejected_hz):
        raise InputError("a hum is no sinusoid once its output is converted. Leave out reject_hz.")
    first = change.Phi.at({})
    seen = change.Theta.at(dict(zip(layout.sensors, measured(model), strict=True)))
    values = dict(zip(measured(change.model), seen, strict=True))
    readout = [*change.readout(inner.readout[:size]), *inner.readout[size:]]
    prediction = inner.prediction
    if prediction is not None and layout.converted:
        estimates = zip(model.states, readout, strict=False)
        inside = {x: clip(value, *model.domain[x]) for x, value in estimates}
        rows = substituted(nominal(model)[1], inside | feedthrough(model))
        kept = dict(zip(layout.output_names, prediction, strict=True))
        prediction = sp.ImmutableMatrix(list(map(kept.get, model.output_names, rows)))
        prediction = None if prediction.has(*values) else prediction
    guess = dict(zip(layout.states, first, strict=True))
    return replace(
        inner,
        model=model,
        dynamics=sp.ImmutableMatrix(substituted(inner.dynamics, values)),
        readout=sp.ImmutableMatrix(substituted(readout, values)),
        initial=sp.ImmutableMatrix(substituted(inner.initial, values | guess)),
        prediction=prediction,
        inner=Inner(
            inner,
            sp.ImmutableMatrix(first),
            sp.ImmutableMatrix(seen),
            sp.ImmutableMatrix(change.readout(layout.states)),
        ),
    )


def _own_gains(change: Change, gains: Mapping[str, float]) -> dict[str, float]:
    """By the model's own signals, from those by the new model's."""
    new, own = row_names(change.model), row_names(change.own)
    # A state and an output of one name share a gain, which covers both at once.
    weights: dict[str, dict[str, float]] = {name: {} for name in own}
    for (row, column), slope in np.ndenumerate(change.noise_slopes):
        table = weights[own[column]]
        table[new[row]] = max(table.get(new[row], 0.0), slope)
    found = {
        name: total(*(product(slope, gains.get(row, math.inf)) for row, slope in table.items()))
        for name, table in weights.items()
    }
    for name, gain in gains.items():
        if is_magnitude(name):
            key = magnitude_name(magnitude_factor(name, change.model).xreplace(change.layout.Phi))
        else:
            key = name
        if name not in new:
            found[key] = total(found.get(key, 0.0), gain)
    return found


def own_certificate(change: Change, inner: Certificate) -> Certificate:
    if inner.region:
        raise CertificateError("a regional certificate does not carry over from [coordinates].")
    if isinstance(inner, RunningCertificate):
        return in_own_states(change, inner)
    out, into = norm_bound(change.group_gains), norm_bound(change.state_slopes)
    slopes, gains = change.noise_slopes, _own_gains(change, inner.gains)
    noise = max(1.0, norm_bound(slopes)) if np.isfinite(slopes).all() else math.inf
    # A departure from the discretised model is noise on z, and keeps that name.
    gains = {name: inner.gains[name] for name in inner.departures} | gains
    shared = model_assumptions(change.model)
    others = [sentence for sentence in inner.assumptions if sentence not in shared]
    found = replace(
        inner._carried(out, into),
        overshoot=product(out, inner.overshoot, into),
        disturbance_gain=product(out, inner.disturbance_gain, noise),
        gains={name: product(out, gain) for name, gain in gains.items()},
        floor=product(out, inner.floor),
        assumptions=(*model_assumptions(change.own), *others),
        phases=tuple((start, product(out, c, into), decay) for start, c, decay in inner.phases),
    )
    return replace(found, assumptions=requoted(change, found.assumptions, inner, found))


def requoted(
    change: Change, sentences: Iterable[str], inner: Certificate, own: Certificate
) -> tuple[str, ...]:
    """With the figures of the `own` certificate, wherever they quote those of the `inner` one."""
    new = dict(zip(inner._sentences(change.model), own._sentences(change.model), strict=True))
    return tuple(new.get(sentence, sentence) for sentence in sentences)


def change_note(change: Change) -> str:
    declared = declared_coordinates(change.own)
    entries = {**declared.states, **declared.outputs}.items()
    return (
        "The observer, its gain and any errors by which methods were ranked are in the coordinates "
        f"{', '.join(f'{name} = {rounded(value)}' for name, value in entries)}. They are proved "
        "to describe the same plant. Guesses, estimates and bounds are in the model's own states."
    )


class OwnStates:
    """A `StateProver` for x, from one for z."""

    def __init__(self, change: Change, inner: Any, observer: Observer):
        self._change, self._inner = change, inner
        self._shortest = observer.corrector.schedule.shortest if observer.corrector else None

    def find(self, step: float) -> Record:
        return dict(self._inner.find(step))

    def prove(self, step: float, record: Record) -> StateBounds:
        change, inner = self._change, self._inner.prove(step, record)
        added = {x: self._added(gains, step) for x, gains in inner.peak_gains.items()}
        by_signal = {x: _own_gains(change, gains) for x, gains in inner.peak_gains.items()}
        peaks = {
            signal: self._carried({x: gains[signal] for x, gains in by_signal.items()})
            for signal in next(iter(by_signal.values()))
        }
        rms, noise = (
            self._carried({x: total(bound, added[x]) for x, bound in table.items()})
            for table in (inner.rms, inner.noise_rms)
        )
        coarse = self._carried({x: float(x in inner.coarse or added[x] > 0) for x in added})
        return StateBounds(
            inner.step,
            rms,
            {x: {signal: gains[x] for signal, gains in peaks.items()} for x in rms},
            self._carried(inner.floors),
            noise,
            tuple(x for x in rms if coarse[x]),
        )

    def _added(self, gains: Mapping[str, float], step: float) -> float:
        """What the declared noise adds to an RMS error through the rows that are new.

        There it is multiplied by a function of the state, so it is neither white nor free of a
        mean. It counts as a disturbance, by Minkowski's inequality.
        """
        own, new = self._change.own, self._change.model
        root = arb(self._shortest or step).sqrt()
        levels = [(own.process_noise.get(name), root) for name in own.state_names]
        levels += [(own.sensor_noise.get(name), arb(1)) for name in own.output_names]
        deviations = [above(math.nextafter(q, math.inf) / by) if q else 0.0 for q, by in levels]
        return total(
            *(
                product(gains.get(name, math.inf), slope, deviation)
                for name, row in zip(row_names(new), self._change.noise_slopes, strict=True)
                for slope, deviation in zip(row, deviations, strict=True)
                if name not in row_names(own)
            )
        )

    def _carried(self, bounds: Mapping[str, float]) -> dict[str, float]:
        """Bounds on peaks or on RMS values of the errors in z, as those in x."""
        change = self._change
        sizes = [bounds[name] for name in change.model.state_names]
        norms = [_norm([sizes[index] for index in group]) for group in change.groups]
        rows = (total(*map(product, row, norms)) for row in change.group_gains)
        return dict(zip(change.own.state_names, rows, strict=True))


def _norm(sizes: list[float]) -> float:
    return max(sizes) if len(sizes) == 1 or math.inf in sizes else norm_bound(np.array([sizes]))
