"""The bounds for each state. They cover the design's whole schedule, whatever step is asked for."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ....symbolic.language.constants import Array
from ....symbolic.observer import INTEGRATION
from ....symbolic.ranges.balls import total
from ...certificates.records import Record, damaged, entry
from ...certificates.state_bounds import PeakGains, StateBounds, added_up, peak_columns
from ...certificates.state_errors import Source, StateErrors
from .proof import SampledProof
from .state_lmis import Hybrid, prove_mean_square, prove_peak


class SampledStates:
    """A `StateProver`. Where the record holds no matrices, a bound rests on the design's own."""

    def __init__(self, proof: SampledProof):
        self._proof, self._hybrid, self._model = proof, Hybrid(proof), proof.system.plant.model

    @cached_property
    def _own_gains(self) -> Array:
        return self._proof.state_gains()

    @cached_property
    def _errors(self) -> StateErrors:
        return StateErrors(self._model, self._own_gains[:, :-1])

    @cached_property
    def _sources(self) -> list[Source]:
        return self._errors.sources(self._hybrid.schedule.shortest)

    @cached_property
    def _signals(self) -> dict[str, Array]:
        """The columns by which each enters the rows of f and h."""
        signals = {name: column[:, None] for name, column in peak_columns(self._errors).items()}
        if not self._model.discrete:
            signals[INTEGRATION] = np.eye(len(self._errors.row_effects), self._hybrid.size)
        return signals

    @cached_property
    def _found(self) -> Record:
        from .state_search import find_proofs  # so that proving loads no solver

        return find_proofs(self._hybrid, self._signals, self._sources)

    def find(self, step: float) -> Record:
        return self._found

    def prove(self, step: float, record: Record) -> StateBounds:
        proofs, names = entry(record, "peak", dict), self._model.state_names
        if not proofs.keys() <= self._signals.keys():
            raise damaged("peak", "proofs for signals of this design")
        own = {
            name: prove_peak(self._hybrid, self._signals[name], entry(proofs, name, dict))
            for name in proofs
        }
        gains = PeakGains(self._errors, own)
        noise, coarse = self._noise_rms(gains, entry(record, "rms", list))
        bounds = added_up(self._errors, gains, self._hybrid.schedule.dt, noise, coarse)
        if self._model.discrete:
            return bounds
        shared = self._own_gains[:, -1].tolist()
        least = map(min, shared, own.get(INTEGRATION, shared))
        peaks = {
            name: {**bounds.peak_gains[name], INTEGRATION: gain}
            for name, gain in zip(names, least, strict=True)
        }
        return replace(bounds, peak_gains=peaks)

    def _noise_rms(
        self, gains: PeakGains, proofs: list[Record]
    ) -> tuple[list[float], tuple[str, ...]]:
        """The RMS error that the noise causes, and the states for which that bound is coarse."""
        names, sources = self._model.state_names, self._sources
        if len(proofs) > len(names) * bool(sources):
            raise damaged("rms", "proofs for states of this design")
        sensors = self._proof.sensor_rms([s for s in sources if s.is_on_a_sensor])
        others = gains.of_sources([s for s in sources if not s.is_on_a_sensor])
        own = map(min, map(total, sensors, others), gains.of_sources(sources))
        proved = [prove_mean_square(self._hybrid, sources, proof) for proof in proofs]
        least = np.min([[math.inf] * len(names), *proved], axis=0).tolist()
        found, coarse = list(map(total, least, gains.of_varying_parts(sources))), []
        for state, bound in enumerate(own):
            if math.isinf(least[state]):
                found[state] = bound
                coarse += [names[state]] * (0 < bound < math.inf)
        return found, tuple(coarse)
