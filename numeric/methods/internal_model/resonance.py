"""Frequencies at which the plant itself can move. No filter can tell those from hum."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ....errors import NoDesignError, Reason
from ....symbolic.language.constants import Array
from ....symbolic.lure.structure import Channel
from ....symbolic.lure_form import find_structure
from ...plant.scales import magnitudes, scales, spectral_radius
from ...synthesis.budget import Budget, advice_seconds
from ...synthesis.domains import Domains
from ...synthesis.modes import hautus_test
from .exosystem import Exosystem

#: A pole this near a frequency, as a share of it, would take thousands of periods to tell apart.
_NEAR = 1e-3
#: In natural sizes, less than this is rounding.
_NOTHING = 1e-7
#: The least share of a motion that is worth naming.
_PART = 1e-3
_SHRINK, _MOST_LETTERS = 0.7, 80


def refuse_resonance(exosystem: Exosystem) -> None:
    if not (found := dict(_resonances(exosystem))):
        return
    (frequency, motions), *others = found.items()
    states, terms = motions.names(_clean(exosystem, frequency))
    motion = "oscillate at that frequency" if frequency else "rest at another value"
    why = f"{', '.join(states)} can {motion} unaided, and on the outputs that looks just like " + (
        "the hum" if frequency else "a bias"
    )
    if motions.is_timed(_clean(exosystem, frequency)):
        why = f"at some instants, {why}. A filter needs them to differ at every instant."
    elif motions.always:
        why += ". So no gain can part them."
    else:
        listed = ", ".join(terms)
        where = f"some slope of {listed}" if 0 < len(listed) < _MOST_LETTERS else "some slopes"
        why = f"at {where} that the domain allows, {why}. So no gain is sure to part them."
    why += "".join(f" {exosystem.spell(other)} resonates too." for other, _ in others)
    raise NoDesignError(
        f"{exosystem.spell(frequency)} resonates with the plant: {why}",
        Reason.UNDETECTABLE
        if any(motions.always for motions in found.values())
        else Reason.INFEASIBLE,
        list(_advice(exosystem, found)),
    )


def _clean(exosystem: Exosystem, frequency: float) -> set[int]:
    """The outputs on which this frequency is not rejected."""
    return {output for output, own in enumerate(exosystem.by_output) if frequency not in own}


def _resonances(exosystem: Exosystem) -> Iterator[tuple[float, _Motions]]:
    for frequency, radians in zip(exosystem.frequencies, exosystem.radians, strict=True):
        motions = _Motions(exosystem, radians)
        if motions.hidden(_clean(exosystem, frequency)):
            yield frequency, motions


def _advice(exosystem: Exosystem, found: Mapping[float, _Motions]) -> Iterator[str]:
    names = exosystem.model.output_names
    everywhere = set(range(len(names)))

    def without(spared: Mapping[float, set[int]]) -> Exosystem:
        rows = enumerate(exosystem.by_output)
        fewer = (tuple(f for f in own if output not in spared.get(f, ())) for output, own in rows)
        return replace(exosystem, by_output=tuple(fewer))

    rest = without(dict.fromkeys(found, everywhere))
    how = f"with {rest.as_option()}" if rest.size else "and design without a filter"
    listed = ", ".join(f"{frequency:g}" for frequency in found)
    yield (
        f"Leave {listed} out, {how}. It then counts as noise, and the certificate bounds the error "
        "that it causes."
    )
    spared = {frequency: set(everywhere) for frequency in found}
    for frequency, outputs in spared.items():
        for output in sorted(outputs - _clean(exosystem, frequency), reverse=True):
            if not found[frequency].hidden(outputs - {output}):
                outputs.remove(output)
    if kept := sorted(everywhere - set.intersection(*spared.values())):
        yield (
            f"Or reject it on {', '.join(names[output] for output in kept)} only, where it can be "
            f"told apart: {without(spared).as_option()}"
        )
    if 0 in found and found[0].is_timed(_clean(exosystem, 0)):
        yield "Or make the bias a state of the model, b' = 0, and try the method 'regression'."
    if not any(motions.always for motions in found.values()):
        yield _narrower(exosystem, found)
    yield "Or add a sensor that shows this motion, and reject it on the other outputs only."


def _narrower(exosystem: Exosystem, found: Mapping[float, _Motions]) -> str:
    """Advice on ranges within which nothing resonates, and which hold the scenario."""
    model, budget = exosystem.model, Budget(advice_seconds.get())
    moved = {
        model.states[state]
        for frequency, motions in found.items()
        for channel in motions.culprits(_clean(exosystem, frequency))
        for _, state in channel.H.todok()
    }
    general = "Or narrow the [domain], so that it leaves out the states with such slopes."
    if not moved or not budget.spend(0):
        return general
    domains = Domains(model, moved)

    def ranges(share: float) -> dict[str, list[float]]:
        return {name.name: list(ends) for name, ends in domains.at(share, domains.names).items()}

    for share in _SHRINK ** np.arange(1, 9):
        if not domains.names or not budget.spend(0.1 * len(model.states)):
            break
        domain = model.to_dict().get("domain", {}) | ranges(float(share))
        narrowed = replace(exosystem, model=model.replace(domain=domain, scenario=None))
        if not any(_resonances(narrowed)):
            # One step further, since a design at the edge of resonance needs a huge gain.
            further = ranges(float(share) * _SHRINK).items()
            listed = " and ".join(f"{name} = {ends}" for name, ends in further)
            return f"Or, if the plant stays within it, put {listed} under [domain]."
    if domains.has_scenario or domains.growing:
        return "No narrower [domain] was found that avoids such slopes and that the plant keeps to."
    return general


class _Motions:
    """The Jacobians that were found with a pole at this frequency. Slopes are shares of a range."""

    def __init__(self, exosystem: Exosystem, radians: float):
        model = exosystem.model
        self._structure = structure = find_structure(model, as_estimated=True)
        self._t = model.t
        self._sizes, self._size = scales(model), len(model.states)
        self._pole = np.exp(1j * radians) if model.discrete else 1j * radians
        box = structure.box.cut_off()
        self._lows, self._highs, self._ties = box.lows, box.highs, list(box.ties)
        fastest = spectral_radius(magnitudes(structure)[: self._size])
        self._near = max(_NEAR * radians, 1e-9 * fastest)
        self.always, self._found = False, []
        if abs(self._pole) <= fastest * (1 + 2 * _NEAR):
            starts = list(np.random.default_rng(0).uniform(0.05, 0.95, (4, len(self._ties))))
            self.always = all(map(self._is_hit, starts))
            tried = starts if self.always or not self._ties else self._searched(starts, radians)
            self._found = list(filter(self._is_hit, tried))

    def hidden(self, outputs: set[int]) -> list[Array]:
        """The shapes, in natural sizes, of the motions that show on none of these outputs."""
        size, sizes, shapes = self._size, self._sizes, []
        rows = np.concatenate([sizes.states * sizes.rate, sizes.outputs])
        for shares in self._found:
            pole = self._pole + min(self._distances(shares), key=abs)
            A, C = np.split(self._jacobian(shares) * sizes.states / rows[:, None], [size])
            distance, shape = hautus_test(A, C[list(outputs)], pole / sizes.rate)
            if not outputs or distance < _NOTHING:
                shapes.append(shape)
        return shapes

    def _excited(self, outputs: set[int]) -> Iterator[Channel]:
        """The channels of varying slope whose argument a hidden motion moves."""
        shapes = np.array(self.hidden(outputs)).T
        arguments = self._structure.directions[1] * self._sizes.states
        excited = np.abs(arguments @ shapes).max(axis=1) > _PART * np.abs(arguments).sum(axis=1)
        return (c for c in itertools.compress(self._structure.channels, excited) if c.low < c.high)

    def culprits(self, outputs: set[int]) -> list[Channel]:
        """The channels that take part in a hidden motion."""
        return [channel for channel in self._excited(outputs) if any(channel.G[: self._size, :])]

    def is_timed(self, outputs: set[int]) -> bool:
        """Whether time changes a hidden motion, and so may part what looks alike at one instant."""
        terms = self._structure.terms
        return any(
            terms[channel.term].expression.has(self._t) for channel in self._excited(outputs)
        )

    def names(self, outputs: set[int]) -> tuple[list[str], list[str]]:
        """The states that a hidden motion moves, and the terms that take part in it."""
        structure, shape = self._structure, np.abs(self.hidden(outputs)[0])
        terms = dict.fromkeys(channel.term for channel in self.culprits(outputs))
        return (
            [structure.states[index].name for index in np.flatnonzero(shape > _PART)],
            [structure.spell(structure.terms[term]) for term in terms],
        )

    def _jacobian(self, shares: Array) -> Array:
        return self._structure.jacobian(
            self._lows + (self._highs - self._lows) * shares[self._ties]
        )

    def _distances(self, shares: Array) -> Array:
        return np.asarray(np.linalg.eigvals(self._jacobian(shares)[: self._size]) - self._pole)

    def _is_hit(self, shares: Array) -> bool:
        return bool(np.abs(self._distances(shares)).min() <= self._near)

    def _searched(self, starts: list[Array], radians: float) -> Iterator[Array]:
        from scipy.optimize import brentq, least_squares

        lows, highs, count = self._lows, self._highs, len(self._ties)
        flat = (np.clip(0, lows, highs) - lows) / np.where(highs > lows, highs - lows, 1)
        special = [np.zeros(count), np.ones(count), flat]
        yield from (*starts, *special)

        def miss(shares: Array) -> list[float]:
            nearest = min(self._distances(shares), key=abs) / radians
            return [nearest.real, nearest.imag]

        def determinant(share: float, first: Array, last: Array) -> float:
            distances = self._distances(first + share * (last - first))
            return float(np.prod(distances / self._sizes.rate).real)

        if radians:
            yield from (least_squares(miss, s, bounds=(0, 1), max_nfev=15).x for s in starts)
            return
        # The determinant is real, so it vanishes between two slopes at which its signs differ.
        first, corners = starts[0], np.random.default_rng(0).integers(0, 2, (32, count))
        for last in np.unique([*starts, *special, *corners], axis=0):
            if determinant(0, first, last) * determinant(1, first, last) < 0:
                share = brentq(determinant, 0, 1, (first, last), xtol=1e-15, disp=False)
                yield first + share * (last - first)
