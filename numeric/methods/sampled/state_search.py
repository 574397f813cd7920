"""The search for the matrices that `state_lmis` checks. Nothing here is believed.

Each problem is scaled around its solution for the middle of the slopes.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import eigh, expm, solve_discrete_lyapunov

from ....symbolic.language.constants import Array, floats
from ....symbolic.ranges.balls import midpoints
from ...certificates.state_errors import Loop, Motion, Source
from ...synthesis.affine import Shapes, Values, minimise_affine, solver_work, trace
from ...synthesis.budget import Budget
from ...synthesis.state_search import MOST_ORDER, Proof, first_proved, loops_to_try
from .state_lmis import (
    Grid,
    Hybrid,
    Maps,
    Weights,
    flow_forms,
    jump_forms,
    prove_mean_square,
    prove_peak,
)

#: What the states share, and what the signals share.
_RMS_SECONDS, _PEAK_SECONDS = 4.0, 2.0
#: A solve takes a second for so many operations in each of its steps, or so many inequalities.
_WORK_PER_SECOND, _FORMS_PER_SECOND = 1.5e9, 300
#: The share of the design's own P that gives a guess its full rank.
_WIDENING = 1e-2
#: The part of a peak's rate that goes where the signal does not enter, to keep the forms definite.
_TRACE = 1e-3


def find_proofs(hybrid: Hybrid, signals: Mapping[str, Array], sources: Sequence[Source]) -> Proof:
    """What is not found, or would take too long, is left out."""
    record = dict[str, Any](peak={}, rms=[])
    if hybrid.order > MOST_ORDER:
        return record
    with np.errstate(all="ignore"):
        for name, columns in signals.items():
            with suppress(ArithmeticError, ValueError):
                if proof := _find_peak(hybrid, columns, Budget(_PEAK_SECONDS / len(signals))):
                    record["peak"][name] = proof
        groups = _groups(hybrid, sources) if sources else []
        for group in groups:
            with suppress(ArithmeticError, ValueError):
                budget = Budget(_RMS_SECONDS / len(groups))
                if proof := _find_mean_square(hybrid, group, sources, budget):
                    record["rms"].append(proof)
    return record


class _Centre:
    """At the middle of the slopes: e becomes F e + held w over dt, and J e + B w at a sample."""

    def __init__(self, hybrid: Hybrid, columns: Array):
        def split(loop: Loop) -> list[Array]:
            return np.hsplit(midpoints(loop.centre()[0].rate), [order, order + loop.inputs])[:2]

        order, self.dt = hybrid.order, hybrid.schedule.dt
        (self.F, self.held), *self.jumps = map(split, hybrid.loops(columns, columns, False))
        if not hybrid.schedule.discrete:
            generator = np.pad(np.hstack([self.F, self.held]), [(0, columns.shape[1]), (0, 0)])
            self.F, self.held = np.hsplit(expm(generator * self.dt)[:order], [order])
        #: The design's own P(0), and its inverse.
        self.P = floats(hybrid.proof.phases[0].P[0])
        self.reach: Array = np.asarray(np.linalg.inv(self.P), dtype=float)
        #: From just after each sample to just after the next.
        self.steps = [J @ self.F for J, _ in (*self.jumps[1:], self.jumps[0])]
        radius = np.abs(np.linalg.eigvals(np.linalg.multi_dot([np.eye(order), *self.steps[::-1]])))
        #: The fastest that V can fall, per unit of time.
        self.rate = -2 * math.log(max(radius.max() ** (1 / len(self.steps)), 0.05)) / self.dt


def _periodic(maps: Sequence[Array], added: Sequence[Array], like: Array) -> Array:
    """The W that comes back after W <- M W M' + Q for each in turn, widened by `like`."""
    root = np.linalg.cholesky(like)  # in its coordinates the equation is well scaled
    whole, total, inverse = root, 0 * like, np.linalg.inv(root)
    for M, Q in zip(maps, added, strict=True):
        whole, total = M @ whole, M @ total @ M.T + Q
    W = solve_discrete_lyapunov(inverse @ whole, inverse @ total @ inverse.T)
    W = (W + W.T) / 2
    W += _WIDENING * (eigh(W, eigvals_only=True)[-1] or 1.0) * np.eye(len(W))
    return np.asarray(root @ W @ root.T)


class _Problem:
    """The unknowns and the inequalities, in coordinates where `guess` is the identity.

    V falls by about `fall` in a step, so the forms are divided by that. Each entry of w comes in
    its unit of `sizes`.
    """

    def __init__(self, grid: Grid, loops: list[Loop], guess: Array, sizes: Array, fall: float):
        self.grid, self._loops, self._sizes, self.fall = grid, loops, sizes, fall
        self.root = np.linalg.cholesky(guess).T
        self.basis = np.linalg.inv(self.root)
        self._units = [self._argument_units(loop) for loop in loops]
        self._flow, *self._jumps = map(self._scaled, loops, self._units)

    def _change(self, loop: Loop) -> Array:
        e, w = midpoints(loop.e), midpoints(loop.w)
        return np.asarray(e.T @ self.basis @ e + w.T * self._sizes[: loop.inputs] @ w)

    def _argument_units(self, loop: Loop) -> Array:
        arguments = midpoints(loop.centre()[0].arguments) @ self._change(loop)
        return np.asarray(np.linalg.norm(arguments, axis=1))

    def _scaled(self, loop: Loop, units: Array) -> Maps:
        e, w, p, motions = Maps.of(loop)
        change = self._change(loop) + midpoints(p).T * units @ midpoints(p)
        e, w, p = (midpoints(part) @ change for part in (e, w, p))
        return Maps(e, w, p, [Motion(*(midpoints(m) @ change for m in pair)) for pair in motions])

    def weights(self, values: Values) -> list[Weights]:
        """In the model's own coordinates. The unknown D is how far each P lies from the first."""
        counts, fall, count = self.grid.counts, self.fall, len(self._jumps)
        first, sizes, points = values["P"], self._sizes[: self._loops[0].inputs], len(values["P"])
        P = self.root.T @ np.concatenate([first, first + fall * values["D"]], axis=1) @ self.root
        X = np.zeros((1, count * counts["X"], len(self.root), len(sizes)))
        Lambda = np.zeros((1, count * counts["Lambda"], len(sizes), len(sizes)))
        if "X" in values:
            X = self.root.T @ values["X"] * math.sqrt(fall) / sizes
            repeats = Lambda.shape[1] // values["Lambda"].shape[1]
            Lambda = np.repeat(values["Lambda"], repeats, axis=1) * fall / np.outer(sizes, sizes)
        edges = np.cumsum([count * counts["T"] * len(self._units[0]), *map(len, self._units[1:-1])])
        flow_T, *jump_T = (fall * part for part in np.split(values["T"], edges, axis=1))
        T = flow_T.reshape(points, count * counts["T"], len(self._units[0])) / self._units[0] ** 2
        parts = (np.split(each.swapaxes(0, 1), count) for each in (P, X, Lambda, _diagonal(T)))
        at_samples = (_diagonal(t / u**2) for t, u in zip(jump_T, self._units[1:], strict=True))
        by_phase = zip(*(map(list, part) for part in parts), at_samples, strict=True)
        return list(map(Weights._make, by_phase))

    def forms(
        self, values: Values, margin: float, square: Array, rate: float, shares: Array
    ) -> Iterator[Array]:
        phases = self.weights(values)
        for k, (weights, jump) in enumerate(zip(phases, self._jumps, strict=True)):
            between = flow_forms(self.grid, self._flow, weights, rate, float)
            at_sample = jump_forms(self.grid, jump, phases[k - 1], weights, square, shares[k])
            for form in (*between, *at_sample):
                yield form / self.fall + margin * np.eye(form.shape[-1])

    def record(self, values: Values) -> Proof:
        def listed(weights: Weights) -> Proof:
            P, X, Lambda, T, jump_T = (np.array(part)[..., 0, :, :] for part in weights)
            noise = {"X": X.tolist(), "Lambda": Lambda.tolist()} if "X" in values else {}
            T, jump_T = (np.einsum("kii->ki", t).clip(0).tolist() for t in (T, jump_T[None]))
            return {"P": P.tolist(), **noise, "T": T, "jump_T": jump_T}

        phases = list(map(listed, self.weights(values)))
        form = self._loops[0].at_vertices
        return {"at_vertices": form, "pieces": self.grid.pieces, "phases": phases}


def _diagonal(rows: Array) -> Array:
    return np.asarray(rows[..., None] * np.eye(rows.shape[-1]))


def _shapes(grid: Grid, loops: list[Loop], size: int | None) -> tuple[Shapes, float]:
    """The unknowns, and a solve's seconds: for the peaks of `size` states, or else for an RMS."""
    (flow, *jumps), counts = loops, grid.counts
    count, order = len(jumps), flow.size
    symmetric = {"P": (1, order), "D": (count * counts["P"] - 1, order)}
    others: dict[str, tuple[int, ...]] = {
        "T": (count * counts["T"] * flow.sectors + sum(jump.sectors for jump in jumps),)
    }
    sizes = [order + flow.inputs + flow.sectors] * (count * counts["Lambda"] * flow.vertex_count)
    for jump in jumps:
        arrivals = grid.pieces if grid.schedule.discrete else 1
        sizes += [order + jump.inputs + jump.sectors] * (jump.vertex_count * arrivals)
    if size:
        symmetric["R"] = 1, size
        sizes += [order + size] * (count * counts["P"])
    else:  # within the tolerance on a single step, one Lambda will do
        supplies = counts["Lambda"] if grid.width > 1 else grid.rows
        symmetric["Lambda"] = count * supplies, flow.inputs
        others["X"] = count * counts["X"], order, flow.inputs
    work = solver_work((symmetric, others), sizes)
    return (symmetric, others), work / _WORK_PER_SECOND + len(sizes) / _FORMS_PER_SECOND


def _forms(hybrid: Hybrid) -> list[bool]:
    """Whether to work at the vertices, in the order to try. The part with more of them decides."""
    system = max(hybrid.flow, hybrid.jumps[0], key=lambda part: part.box.vertex_count)
    return [loop.at_vertices for loop in loops_to_try(system, [np.zeros((system.B.cols, 0))])]


def _attempts(
    hybrid: Hybrid, between: Array, at_samples: Array, size: int | None, budget: Budget
) -> Iterator[tuple[Grid, list[Loop]]]:
    """What the budget still allows: few pieces in each form, and then as many as the design has."""
    most, schedule = len(hybrid.proof.clock.knots) - 1, hybrid.schedule
    forms = _forms(hybrid)
    tried = dict.fromkeys(forms, 0)
    for wanted in (math.ceil(most / 4), math.ceil(most / 2), most):
        for form in forms:
            loops = hybrid.loops(between, at_samples, form)
            counts = [int(schedule.max_dt)] if schedule.discrete else range(wanted, 0, -1)
            grids = (Grid(schedule, pieces) for pieces in counts)
            grid = next((g for g in grids if _shapes(g, loops, size)[1] <= budget.seconds), None)
            if grid and grid.pieces > tried[form]:
                tried[form] = grid.pieces
                budget.spend(_shapes(grid, loops, size)[1])
                yield grid, loops


def _groups(hybrid: Hybrid, sources: Sequence[Source]) -> list[list[int]]:
    """The states that share a V: each has its own if there is time. Among k it costs sqrt(k)."""
    columns, moving = hybrid.noise(sources)
    between, schedule = columns[:, moving], hybrid.schedule
    grid = Grid(schedule, int(schedule.max_dt) if schedule.discrete else 1)
    forms = _forms(hybrid)
    costs = (_shapes(grid, hybrid.loops(between, columns[:, :0], f), None)[1] for f in forms)
    count = next((n for seconds in costs if (n := int(_RMS_SECONDS / seconds))), 0)
    return [list(range(first, hybrid.size, count)) for first in range(min(count, hybrid.size))]


def _find_mean_square(
    hybrid: Hybrid, group: list[int], sources: Sequence[Source], budget: Budget
) -> Proof | None:
    columns, moving = hybrid.noise(sources)
    deviations = np.array([source.deviation for source in sources])
    centre = _Centre(hybrid, columns)
    brought, held = [B * deviations for _, B in centre.jumps], deviations[moving]
    # Each state of the group counts relative to its variance at the middle of the slopes.
    first, *others = (J @ centre.held * deviations + B * deviations for J, B in centre.jumps)
    spread = _periodic(centre.steps, [B @ B.T for B in (*others, first)], centre.reach)
    square = np.zeros_like(spread)
    square[group, group] = spread[group[0], group[0]] / spread[group, group]
    backwards = [M.T for M in centre.steps[::-1]]
    guess = _periodic(backwards, [square] * len(backwards), centre.P)
    fall = -math.expm1(-centre.rate * centre.dt)
    sizes = np.sqrt(fall / np.diag(centre.held.T @ guess @ centre.held)[moving])
    unit = sum(np.trace(B.T @ guess @ B) for B in (*brought, centre.held * deviations))

    def solve(grid: Grid, loops: list[Loop], margin: float) -> Proof | None:
        problem = _Problem(grid, loops, guess, sizes, fall)

        def cost(values: Values) -> Array:
            """A little of trace(P) keeps P bounded in the directions that no noise enters."""
            total = 1e-5 * unit * trace(values["P"])
            for weights, B in zip(problem.weights(values), brought, strict=True):
                supply = grid.pieces * np.mean(weights.Lambda, axis=0)
                crossed = 2 * B[:, moving].T @ np.mean(weights.X[: grid.width], axis=0)
                total += np.einsum("bii->b", B.T @ weights.P[0] @ B)
                total += np.einsum("bii,i->b", supply * held + crossed, held)
            return np.asarray(total / unit)

        shares = np.zeros(len(brought))
        forms = partial(problem.forms, margin=margin, square=square, rate=0.0, shares=shares)
        values = minimise_affine(_shapes(grid, loops, None)[0], cost, forms, math.inf)
        weights = {"weights": square.diagonal()[: hybrid.size].tolist()}
        return None if values is None else problem.record(values) | weights

    prove = partial(prove_mean_square, hybrid, sources)
    for grid, loops in _attempts(hybrid, columns[:, moving], columns[:, :0], None, budget):
        if found := first_proved(partial(solve, grid, loops), prove):
            return found[0]
    return None


def _find_peak(hybrid: Hybrid, columns: Array, budget: Budget) -> Proof | None:
    """One ellipsoid for a signal, which all states share."""
    centre, size, proved = _Centre(hybrid, columns), hybrid.size, 2 * hybrid.proof.decay
    enters = np.array([B.any() for _, B in centre.jumps])

    def split(whole: float) -> tuple[float, Array]:
        """The flow's rate and the samples' shares, for V to fall at the rate `whole`."""
        part = 0.5 if enters.any() and centre.held.any() else 1.0
        rate = whole * (part if centre.held.any() else _TRACE)
        spans = np.where(enters, part / max(enters.mean(), _TRACE), _TRACE) * centre.dt
        return -math.expm1(-rate) if hybrid.schedule.discrete else rate, -np.expm1(-whole * spans)

    def reach(whole: float) -> Array:
        """The ellipsoid for the middle of the slopes, as inverse(P)."""
        rate, shares = split(whole)
        flowing = centre.held @ centre.held.T / (rate * centre.dt)
        pairs = zip(centre.jumps, shares, strict=True)
        first, *added = (J @ flowing @ J.T + B @ B.T / share for (J, B), share in pairs)
        maps = [M * math.exp(whole * centre.dt / 2) for M in centre.steps]
        return _periodic(maps, [*added, first], centre.reach)

    def solve(grid: Grid, loops: list[Loop], whole: float, margin: float) -> Proof | None:
        """Minimise trace(R) with [P, C'; C, R] > 0, each row of C relative to the middle."""
        (rate, shares), guess = split(whole), np.asarray(np.linalg.inv(reach(whole)), dtype=float)
        fall = -math.expm1(-whole * centre.dt)
        problem = _Problem(grid, loops, guess, np.ones(columns.shape[1]), fall)
        rows = problem.basis[:size] / np.linalg.norm(problem.basis[:size], axis=1)[:, None]
        first, last = np.split(np.eye(hybrid.order + size), [hybrid.order])
        lift = problem.basis @ first

        def forms(values: Values) -> Iterator[Array]:
            yield from problem.forms(values, margin / 10, 0 * guess, rate, shares)
            fixed = last.T @ values["R"][:, 0] @ last + 2 * last.T @ rows @ first
            for weights in problem.weights(values):
                for P in grid.estimates(weights):
                    yield margin * first.T @ first - lift.T @ P @ lift - fixed

        shapes = _shapes(grid, loops, size)[0]
        values = minimise_affine(shapes, lambda v: trace(v["R"]), forms, math.inf)
        if values is None:
            return None
        return problem.record(values) | {"rate": rate, "shares": shares.tolist()}

    candidates = [centre.rate * share for share in (0.3, 0.5, 0.7, 0.9)]
    best = min(candidates, key=lambda whole: np.log(reach(whole).diagonal()[:size]).sum())
    is_linear = not hybrid.proof.system.plant.box.varying
    # Where the budget allows only one, it is the rate that the design's own P can prove.
    rates = [best] if is_linear or best < 0.6 * proved else [min(best / 2, 0.6 * proved), best]
    prove = partial(prove_peak, hybrid, columns)
    for grid, loops in _attempts(hybrid, columns, columns, size, budget):
        tried = rates if _shapes(grid, loops, size)[1] <= budget.seconds / 2 else rates[:1]
        found = (first_proved(partial(solve, grid, loops, whole), prove) for whole in tried)
        if pairs := [pair for pair in found if pair]:
            return min(pairs, key=lambda pair: np.log(pair[1]).sum())[0]
    return None
