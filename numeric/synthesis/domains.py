"""Smaller domains that hold the plant's scenario, and confine nothing that must keep growing."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np
import sympy as sp

from ...codegen.expressions import bind, to_casadi
from ...errors import InputError
from ...symbolic.language.constants import Array
from ...symbolic.language.declaration import is_finite
from ...symbolic.lure.slopes import typical
from ...symbolic.lure.terms import form_range
from ...symbolic.model import Model, nominal
from ...symbolic.ranges.enclosures import Box, Range, value_range
from ..plant.experiments import plan
from ..plant.guesses import centre, ends
from ..plant.lure import LurePlant
from ..plant.scales import scales
from ..plant.trajectories import sample_plant

Ranges = Mapping[sp.Symbol, tuple[float, float]]

#: The scenario is run without noise, and with so many seeds while the steps allow.
_SEEDS, _MOST_STEPS = 16, 2_000_000
#: Room around the runs, as a share of their range, and of what the noise adds to it.
_ROOM, _NOISE_ROOM = 0.02, 0.4
#: A state still moves on if the last quarter of the run adds this share to its range.
_DRIFT = 0.05
_SAMPLES = 2000


class Domains:
    """Ranges from the least that hold the scenario (share 0) to those declared (share 1).

    Without a scenario they close in on the centre.
    """

    def __init__(self, model: Model, relevant: Iterable[sp.Symbol]):
        self.model, wanted = model, set(relevant)
        #: What the scenario covers without noise, and what it needs with noise and some room.
        #: Both are empty if there is none.
        self.visited: dict[sp.Symbol, tuple[float, float]] = {}
        self.needed: dict[sp.Symbol, tuple[float, float]] = {}
        self.drifting: list[sp.Symbol] = []
        #: Those whose declared range the scenario leaves already, and those where noise does that.
        self.escaping: list[sp.Symbol] = []
        self.straying: list[sp.Symbol] = []
        self.noisy_runs = 0
        declared = model._scenario
        self.has_scenario = bool(declared.x0 or declared.inputs or declared.feedback)
        if self.has_scenario:
            self._follow()
        names = [name for name in (*model.states, *model.inputs) if name in wanted]
        self.growing = [
            name
            for name in names
            if (name in self.drifting and not self.is_finite(name)) or self.must_grow(name, {})
        ]
        #: Those that may be shrunk: none, if the scenario could not be followed.
        self.names = [
            name
            for name in names
            if name not in (*self.growing, *self.escaping)
            and (self.needed or not self.has_scenario)
        ]

    def is_finite(self, name: sp.Symbol) -> bool:
        return is_finite(self.model.domain[name])

    def _follow(self) -> None:
        model = self.model
        try:
            experiment = plan(model)
            substeps = 1 if model.discrete else max(1, scales(model).rate * experiment.step)
            count = int(_MOST_STEPS / (experiment.steps * substeps))
            if count < 2:
                return
            quiet = sample_plant(experiment, noise=False)
            seeds = range(min(_SEEDS, count - 1) if model.process_noise else 0)
            runs = [quiet, *(sample_plant(experiment, seed) for seed in seeds)]
        except InputError:
            return
        if quiet.diverged_at is not None:
            return
        self.noisy_runs = len(runs) - 1
        tables = [np.hstack([run.x, run.u]) for run in runs]
        for index, name in enumerate((*model.states, *model.inputs)):
            path, (low, high) = tables[0][:, index], ends(model, name)
            least = min(table[:, index].min() for table in tables)
            most = max(table[:, index].max() for table in tables)
            room = _ROOM * (most - least) + _NOISE_ROOM * (most - least - np.ptp(path)) / 2
            room = room or (high - low if self.is_finite(name) else abs(most) or 1) / 200
            first, last = np.clip([path.min(), path.max()], low, high).tolist()
            self.visited[name] = first, last
            self.needed[name] = max(low, float(least - room)), min(high, float(most + room))
            if path.min() < low - 1e-9 * abs(low) or path.max() > high + 1e-9 * abs(high):
                self.escaping.append(name)
            elif model.process_noise and (least < low or most > high) and name in model.states:
                self.straying.append(name)
            early = np.ptp(path[: 3 * len(path) // 4 + 1])
            if name in model.states and np.ptp(path) - early > _DRIFT * np.ptp(path) > 1e-9 * room:
                self.drifting.append(name)

    def must_grow(self, name: sp.Symbol, ranges: Ranges) -> bool:
        """Whether this state's rate is proved to keep one sign, within these ranges."""
        model = self.model
        if name not in model.states or model.mass is not None:
            return False
        rate = nominal(model)[0][model.states.index(name)] - name * int(model.discrete)
        box = narrowed(model.domain, ranges)
        try:
            values = _sampled([rate], box)
            if values.min() <= 0 <= values.max():  # which is far quicker to see
                return False
            proved = value_range(rate, box)
        except InputError:
            return False
        return proved.lo > 0 or proved.hi < 0

    def at(self, share: float, names: Sequence[sp.Symbol]) -> dict[sp.Symbol, tuple[float, float]]:
        return {name: self._range(name, share) for name in names}

    def _range(self, name: sp.Symbol, share: float) -> tuple[float, float]:
        """An open end starts half a turn of a circle away."""
        low, high = ends(self.model, name)
        middle = centre(low, high)
        if not self.is_finite(name):
            middle = min(max(0.0, low + math.pi), high - math.pi)
        least, most = self.needed.get(name, (middle, middle))
        reach = max(math.pi, most - least)
        least -= share * (least - low if math.isfinite(low) else reach)
        most += share * (high - most if math.isfinite(high) else reach)
        if not least < most:
            return low, high
        places = 2 - math.floor(math.log10((most - least) / 2))
        slack = 0.499 * 10.0**-places  # rounds outwards
        return max(low, round(least - slack, places) + 0.0), min(high, round(most + slack, places))


def narrowed(domain: Box, ranges: Ranges) -> dict[sp.Symbol, tuple[sp.Expr, sp.Expr]]:
    exact = {name: (sp.Rational(low), sp.Rational(high)) for name, (low, high) in ranges.items()}
    return {**domain, **exact}


def _sampled(rows: Sequence[sp.Expr], box: Box, by: Sequence[sp.Symbol] = ()) -> Array:
    """A row of values for each expression or, `by` some symbols, for each slope of the one."""
    names = [*by, *(n for n in box if n not in by and any(row.has(n) for row in rows))]
    lows, highs = np.array([list(map(float, box[name])) for name in names]).reshape(-1, 2).T
    middle = np.array(list(map(centre, lows, highs)))
    lows = np.where(np.isfinite(lows), lows, middle - 2 * math.pi)
    highs = np.where(np.isfinite(highs), highs, middle + 2 * math.pi)
    # Extremes mostly lie on faces and corners.
    shares = np.random.default_rng(0).uniform(-0.5, 1.5, (_SAMPLES, len(names))).clip(0, 1)
    at = ca.SX.sym("at", len(names))
    values = to_casadi(rows, bind(names, at))
    values = ca.jacobian(values, at)[:, : len(by)].T if by else values
    function = ca.Function("sampled", [at], [ca.densify(values)]).map(_SAMPLES)
    return np.asarray(np.nan_to_num(function((lows + (highs - lows) * shares).T).full()))


def with_sampled_slopes(plant: LurePlant, ranges: Ranges) -> LurePlant:
    """The plant on a smaller domain, unproved: bounding its slopes anew can take seconds.

    It only chooses which domain to prove. No design is made from it.
    """
    structure, terms = replace(plant.structure, widened=()), []
    domain = narrowed(structure.domain, ranges)
    for term in structure.terms:
        rows = (term.H[index, :] for index in range(term.H.rows))
        box = [form_range(row, structure.states, domain) for row in rows]
        values = _sampled(
            [term.expression], domain | dict(zip(term.arguments, box, strict=True)), term.arguments
        )
        slopes = tuple(
            Range(*np.clip([row.min(), row.max()], old.lo, old.hi).tolist())
            if math.isfinite(old.hi - old.lo) or all(map(is_finite, box))
            else old
            for row, old in zip(values, term.slopes, strict=True)
        )
        middles = tuple(typical(slope.lo, slope.hi) for slope in slopes)
        terms.append(replace(term, box=tuple(box), slopes=slopes, continuation=middles))
    structure = replace(structure, domain=domain, terms=tuple(terms)).given(structure.measured)
    return replace(plant, structure=structure)
