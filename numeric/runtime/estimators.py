"""Which estimator runs on samples, with which options. Every way of running one starts here."""

from __future__ import annotations

import math
import os
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, cast

import numpy as np

from ..._files import PathLike
from ..._plain import short_list
from ...codegen.backends import load
from ...codegen.integration import substep_count
from ...codegen.kernel import Estimator, Kernel
from ...codegen.observers import observer_backend, observer_kernel, substep_rate
from ...errors import InputError
from ...models import catalogue
from ...symbolic.language.constants import Array, Mask
from ...symbolic.model import Model, uncertainty
from ...symbolic.model_file import as_model
from ...symbolic.unwrapping import unwrapping
from ..certificates.assumptions import first_guesses
from ..certificates.certificate import Certificate
from ..certificates.guard import Tube, guarded_certificate
from ..certificates.running import RunningCertificate
from ..design.designs import Design, as_design, is_design
from ..filters import limits
from ..filters.ekf import extended_filter
from ..filters.guard import Guard
from ..filters.mhe import DEFAULT_HORIZON, MovingHorizon, checked_horizon
from ..filters.problem import Problem, estimation_problem, problem_size
from ..filters.smoother import smoothed
from ..filters.square_root import KalmanFilter
from ..filters.tube import tube_for
from ..filters.tuning import TuningError
from ..filters.ukf import unscented_filter
from ..logs import Log
from ..options import choice, positive, switch
from ..plant.noise import noise_levels
from ..plant.unknown_inputs import drift_levels
from . import ESTIMATORS, FILTERS
from .running import running_bounds
from .runs import Run
from .sampling import hum_by_output

_TITLES = {
    "guarded": "the guarded EKF",
    "ekf": "an extended Kalman filter",
    "ukf": "an unscented Kalman filter",
    "mhe": "a moving-horizon estimator",
}


@dataclass(frozen=True, eq=False)
class Selection:
    """A row of its `backend` holds the estimates, with `std` their deviations, and then whatever
    `gated`, `bounds` and `restarted` read."""

    model: Model
    kind: str
    #: A filter takes no more from it than the hum that it rejects.
    given: Design | None = None
    std: bool = False
    gate: float | None = None
    interpolate_inputs: bool = False
    mhe_horizon: int = DEFAULT_HORIZON
    #: The options of `estimation_problem`.
    tuning: Mapping[str, Any] = field(default_factory=dict)

    @property
    def design(self) -> Design | None:
        return None if self.kind in FILTERS else self.given

    @property
    def source(self) -> Design | Model:
        return self.given or self.model

    @property
    def label(self) -> str:
        return self.design.method if self.design and self.kind == "observer" else self.kind

    @property
    def title(self) -> str:
        return _TITLES.get(self.kind, f"the {self.label} observer")

    @property
    def designs(self) -> list[Design]:
        return [self.design] if self.design else []

    @property
    def names(self) -> tuple[str, ...]:
        """Of the estimates."""
        if self.design and self.kind == "observer":
            return self.design._observer.names
        return (*self.model.state_names, *map(str, uncertainty(self.model).unknown_inputs))

    @property
    def has_filter(self) -> bool:
        """An observer's gate needs one too."""
        return self.kind != "observer" or self.gate is not None

    @property
    def has_corrector(self) -> bool:
        return any(made._observer.corrector for made in self.designs)

    @property
    def has_bounds(self) -> bool:
        """Whether a row holds running bounds, which cover missing samples."""
        return any(made._observer.kalman for made in self.designs)

    @property
    def unranged(self) -> Collection[str]:
        """The outputs that need not keep to their range: they may carry a hum, or they wrap."""
        humming = self.tuning.get("hum_hz") or hum_by_output(self.model, self.designs)
        return (*humming, *(name for name in self.model.output_names if name in self.model.angles))

    @cached_property
    def certificate(self) -> Certificate | None:
        own = self.design.certificate if self.design else None
        if isinstance(own, RunningCertificate):
            own = own.guarded() if self.kind == "guarded" else own
        elif self.design and own and self.kind == "guarded":
            own = guarded_certificate(self.design.model, own, _tube(self.design))
        if own and self.gate is not None:
            may_lose = self.has_bounds or (self.has_corrector and self.kind == "observer")
            sentence = _GATED.format(self.gate) + _UNCOVERED * (not may_lose)
            own = replace(own, assumptions=(*own.assumptions, sentence))
        return own

    @cached_property
    def too_large(self) -> str | None:
        """Why its filter cannot take a model of this size."""
        subject, most = "the EKF", limits.MAX_EKF_STATES
        if self.kind in ("ukf", "mhe"):
            subject, most = f"the {self.kind.upper()}", limits.MAX_STATES
        size = problem_size(self.model, self.tuning.get("hum_hz"))
        return limits.size_obstacle(subject, most, self.model, size)

    @cached_property
    def problem(self) -> Problem:
        if self.too_large and self.design:
            raise InputError(self.too_large)
        if self.too_large:
            others = "observer" if replace(self, kind="ekf").too_large else "ekf or observer"
            raise InputError(f"{self.too_large} Choose the estimator {others}.")
        return estimation_problem(self.model, **self.tuning)

    def kernel(self, *, compensated: bool = False) -> Kernel:
        if self.design is None:
            return self._kalman(self.std, self.gate, compensated).kernel()
        observer, is_guarded = self.design._observer, self.kind == "guarded"
        observing = observer_kernel(
            observer, interpolate_inputs=self.interpolate_inputs, compensated=compensated
        )
        if not self.has_filter:
            return observing
        # An observer has no covariance of its own, so it is gated by a guarded EKF beside it.
        try:
            kalman = self._kalman(self.std, self.gate or math.inf, compensated)
        except TuningError:
            raise
        except InputError as error:
            needs = "the guard" if is_guarded else "a gate"
            raise InputError(
                f"{needs} needs an EKF, which cannot model this plant: {error} The observer alone "
                "still runs."
            ) from None
        guard = Guard(observer, self.design.certificate, _tube(self.design), kalman, observing)
        return guard.kernel(shows_observer=not is_guarded)

    def _kalman(
        self, std: bool = False, gate: float | None = None, compensated: bool = False
    ) -> KalmanFilter:
        return (unscented_filter if self.kind == "ukf" else extended_filter)(
            self.problem, std, gate, compensated
        )

    @cached_property
    def backend(self) -> Estimator:
        if self.kind == "mhe":
            return MovingHorizon(self.problem, self.mhe_horizon, std=self.std, gate=self.gate)
        if self.design and not self.has_filter:
            return observer_backend(self.design._observer, self.interpolate_inputs)
        return load(self.kernel())

    def run_of(self, log: Log, rows: Array) -> Run:
        estimate, std = self.split(rows)
        return Run(
            self.model, log, self.names, estimate, self.label, self.certificate is not None,
            std=std, restarts=log.t[self.restarted(rows)], certificate=self.certificate,
            gated=None if self.gate is None else self.gated(rows), bounds=self.bounds(rows),
            _design=None if self.has_filter else self.design,
        )  # fmt: skip

    def tuning_notes(self) -> Iterator[str]:
        """What the estimator assumes without having been told."""
        if self.design and self.design.certified and not unwrapping(self.model).suits_any_guess:
            yield f"The guarantee holds only from {first_guesses(self.model)}."
        if not self.has_filter:
            return
        model, noise = self.model, self.tuning.get("noise") or {}
        if assumed := [name for name in noise_levels(model).assumed if name not in map(str, noise)]:
            yield (
                f"No noise is declared on {short_list(dict.fromkeys(assumed))}, so the estimators "
                "assume default levels. Declare them under [noise]."
            )
        if walks := self.tuning.get("drifts") or drift_levels(model):
            each = short_list(f"{name} {noise.get(name, walks[name]):.3g}" for name in walks)
            yield f"The filters take unknown inputs for random walks, at levels {each}."
        if hums := self.tuning.get("hum_hz"):
            listed = (f"{', '.join(map('{:g}'.format, own))} Hz on {y}" for y, own in hums.items())
            yield f"The filters also estimate a hum at {short_list(listed, separator='; ')}."

    def least_rate(self) -> float:
        """No substep is longer than `RATE_TIMES_STEP` over this."""
        rates = [
            substep_rate(made._observer)[0] for made in self.designs if self._observer_integrates()
        ]
        return max([*rates, self.problem.least_rate() if self._filter_integrates() else 0.0])

    def substep_notes(self, dt: float) -> list[str]:
        """How many Runge-Kutta substeps a step of dt takes."""

        def counted(rate: float) -> str:
            count = max(1, int(substep_count(rate * dt)))
            return f"{count:,} Runge-Kutta substep{'s' * (count > 1)}"

        notes, is_pair = [], self.design is not None and self._filter_integrates()
        if self.design and self._observer_integrates():
            observer = self.design._observer
            rate, is_constant = substep_rate(observer)
            who, text = "Each step" + " of the observer" * is_pair, counted(rate)
            if observer.kalman:
                text = f"at least {text}: the number depends on the samples"
            elif not is_constant:
                is_fixed = observer.corrector or observer.fastest_rate is not None
                cause = "the terms in t" if is_fixed else "the estimate"
                text = f"at least {text}: the number depends on {cause}"
            elif observer.prediction is None:
                text += ", or more around a missing sample"
            notes.append(f"{who} takes {text}.")
            if observer.corrector:
                notes[0] += (
                    " The design's option substeps trades their number against the integration "
                    "error."
                )
        if self._filter_integrates():
            notes.append(
                f"Each step{' of the EKF' * is_pair} takes at least "
                f"{counted(self.problem.least_rate())}: the number depends on the estimate."
            )
        return notes

    def _filter_integrates(self) -> bool:
        return self.has_filter and not self.model.discrete

    def _observer_integrates(self) -> bool:
        return any(not made._observer.has_fixed_step for made in self.designs)

    def split(self, rows: Array) -> tuple[Array, Array | None]:
        """The estimates and their deviations."""
        count = len(self.names)
        return rows[:, :count], rows[:, count : 2 * count] if self.std else None

    def gated(self, rows: Array) -> Mask:
        """By row and output, whether the gate held the sample back."""
        first, outputs = len(self.names) * (1 + self.std), len(self.model.output_names)
        if self.gate is None:
            return np.zeros((len(rows), outputs), dtype=bool)
        return np.abs(rows[:, first : first + outputs]) > self.gate

    def bounds(self, rows: Array) -> Array | None:
        end = rows.shape[1] - (self.kind == "guarded")
        columns = rows[:, end - len(self.model.states) : end]
        return running_bounds(columns) if self.has_bounds else None

    def restarted(self, rows: Array) -> Mask:
        return rows[:, -1] == 1 if self.kind == "guarded" else np.zeros(len(rows), dtype=bool)

    def smoothed(self, run: Run, guess: Array) -> Run:
        """The run with estimates from all of its samples."""
        if run.diverged_at is not None:
            return replace(run, notes=(*run.notes, "So the estimates are not smoothed."))
        log, along = run.log, run.estimate if self.kind == "mhe" else None
        y = log.y if run.gated is None else np.where(run.gated, np.nan, log.y)
        estimate, std = smoothed(self._kalman(), guess, log.t, log.u, y, along)
        notes = (*run.notes, "The estimates are smoothed: each uses the later samples too.")
        return replace(run, estimate=estimate, std=std if self.std else None, notes=notes)


_GATED = (
    "A sample that lies more than {:g} standard deviations from the EKF's prediction is gated, and "
    "counts as missing."
)
_UNCOVERED = (
    " The bound does not cover a missing sample: it holds up to the first one, and the run tells "
    "when that was."
)


@lru_cache(maxsize=16)
def _tube(design: Design) -> Tube:
    return tube_for(design._observer, design.decay)


def select(
    source: Design | Model | PathLike,
    estimator: str = "observer",
    *,
    std: bool = False,
    smooth: bool = False,
    gate: float | None = None,
    interpolate_inputs: bool = False,
    P0: Any = None,
    assumed_noise: Mapping[str, float] | None = None,
    mhe_horizon: int | None = None,
) -> Selection:
    """From the arguments of `replay`. Options that do not go together are refused."""
    kind = choice(estimator, "estimator", ESTIMATORS)
    std, interpolates = switch(std, "std"), switch(interpolate_inputs, "interpolate_inputs")
    gate = None if gate is None else positive(gate, "gate")
    if std and kind == "observer":
        raise InputError("an observer has no standard deviations. Choose the estimator guarded.")
    if switch(smooth, "smooth") and kind not in FILTERS:
        raise InputError("a certified estimate uses no later samples. To smooth, choose ekf.")
    if (P0 is not None or assumed_noise is not None) and kind == "observer" and gate is None:
        raise InputError(
            "P0 and assumed_noise tune the EKF. Choose it as the estimator, or omit them."
        )
    if interpolates and kind != "observer":
        raise InputError(
            "the EKF holds its inputs, like every filter: leave out interpolate_inputs."
        )
    if mhe_horizon is not None and kind != "mhe":
        raise InputError("mhe_horizon is for the estimator mhe. Choose that, or leave it out.")
    if kind not in FILTERS and isinstance(source, Model):
        raise InputError(
            f"expected a Design, not a Model. Make one with obsynth.design(model), or choose one "
            f"of the estimators {', '.join(FILTERS)}, which need none."
        )
    if kind not in FILTERS and _names_a_model(source):
        raise InputError(
            f"{source} is a model, and the estimator {kind} needs a design. Make one with "
            f"'obsynth design {source} -o FILE', or choose the estimator ekf, which needs none."
        )
    design = as_design(source) if kind not in FILTERS or is_design(source) else None
    model = design.model if design else as_model(cast(Model, source))
    if design and kind == "guarded" and not design.certified:
        raise InputError(
            "the guard needs a certified design, and this one has no proof. Choose the estimator "
            "observer or ekf."
        )
    hums = hum_by_output(model, [design] if design else [])
    return Selection(
        model,
        kind,
        design,
        std,
        gate,
        interpolates,
        checked_horizon(DEFAULT_HORIZON if mhe_horizon is None else mhe_horizon),
        {"P0": P0, "noise": assumed_noise, "hum_hz": hums},
    )


def _names_a_model(source: object) -> bool:
    if not isinstance(source, str | os.PathLike):
        return False
    path = Path(source)
    return path.suffix.lower() == ".toml" if path.is_file() else str(source) in catalogue()
