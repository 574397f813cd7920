"""One attempt at a design: posing the LMIs in floats, solving them and proving the result."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ....symbolic.language.constants import Array, floats
from ...plant.noise import NoiseLevels
from ...plant.scales import scales
from ...synthesis.problem import Candidate, LureProblem, beta_for, white_noise
from ...synthesis.scaling import Scaling, high_gain_scaling, kalman_scaling, scaling_around
from ...synthesis.solver import Formulation, Status, infeasible, minimise, solver_failed
from ...synthesis.solving import Solved, exactly, proved, solve_and_prove
from .lmis import Proposal, SampledLmis, SampledProblem
from .proof import Clock, Phase, SampledProof
from .system import SampledSystem

_MARGINS = (1e-4, 1e-4, 1e-3, 1e-2)
_CENTRING_ROUNDS = 2
#: The share of an offset's noise that is priced at its worst. It keeps the proved gains moderate.
_WORST_SHARE = 1e-3


def solve_clocked(
    system: SampledSystem,
    clock: Clock,
    form: Formulation,
    decay: float,
    levels: NoiseLevels,
    *,
    persists: bool,
) -> Solved[SampledProof]:
    """Raises `NoDesignError`. Unless it `persists`, one solve without a proof ends the search."""
    noise = white_noise(system.plant, levels, clock.schedule.dt)
    problem, size = _problem(system, clock, form, decay, noise), system.plant.size
    outputs = problem.jump.middle()[system.order :]
    whole = replace(problem.flow, A=np.vstack([problem.flow.A[: system.order], outputs]))
    first, *others = _first_scalings(system, clock, form, decay, noise)

    statuses: list[Status] = []

    def prove(candidate: Candidate) -> SampledProof:
        assert isinstance(candidate, Proposal)
        phases = [_phase(system, problem, *part) for part in candidate.phases]
        return SampledProof(system, clock, decay, phases)

    def solve(scaling: Scaling, margin: float | None) -> tuple[Status, Candidate | None]:
        """Without a margin, it only centres."""
        lmis = SampledLmis(problem, scaling)
        cost, constraints = lmis.centring() if margin is None else lmis.sensitivity(margin)
        statuses.append(status := minimise(cost, constraints))
        if status == "infeasible" or (found := lmis.proposal(cost)) is None:
            return status, None
        # The offsets' gain moves no pole, and would mislead the next scaling.
        gain = found.gain * (np.arange(system.order) < size)[:, None]
        unit = 1 if margin is None else (lmis.noise_norm * scaling.rate) ** 2
        return status, replace(found, gain=gain, cost=found.cost * unit)

    def centre(scaling: Scaling, status: Status) -> Solved[SampledProof] | None:
        is_infeasible, violations = status == "infeasible", []
        for around in (scaling, *others) if persists else ():
            for _ in range(_CENTRING_ROUNDS):
                status, found = solve(around, None)
                if found is None:
                    break
                if found.cost < 0 and (solved := proved(prove, replace(found, cost=math.inf))):
                    return replace(solved, optimal=False)
                is_infeasible |= status == "optimal" and found.cost >= 0
                violations.append(found.cost)
                around = scaling_around(whole, found.P, found.gain)
        # Unfinished solves count too, if all of them end well short of a solution.
        is_infeasible |= len(violations) > _CENTRING_ROUNDS and min(violations) > _MARGINS[0]
        if is_infeasible or not persists:
            raise infeasible()
        return None

    if best := solve_and_prove(whole, first, _MARGINS, solve, prove, centre):
        return best
    if "infeasible" in statuses:
        raise infeasible()
    raise solver_failed()


def _problem(
    system: SampledSystem, clock: Clock, form: Formulation, decay: float, noise: Array
) -> SampledProblem:
    plant, size, dt = system.plant, system.plant.size, clock.schedule.dt
    E, outputs = floats(system.embedding), np.eye(plant.C.rows)
    A, G, H = floats(plant.A) @ E.T, floats(plant.G), floats(plant.H)
    weight = E.T / scales(plant.model).states[:, None]

    def part(rows: Array, added: Array | float, H: Array, channels: list[int]) -> LureProblem:
        """`rows` picks f or h from a stacked matrix, and makes room for the offsets."""
        box = plant.box[channels]
        own = Formulation(
            system.order, len(outputs), box, at_vertices=form.at_vertices or not box.varying
        )
        matrices = rows @ A + added, rows @ G[:, channels], H[channels]
        return LureProblem.of(own, matrices, rows @ noise, weight, decay)

    identity = np.eye(system.order + len(outputs), system.order)
    offset = np.hstack([H, floats(system.S)])
    flow = part(
        block_diag(E, 0 * outputs), -identity * plant.discrete, offset, system.flow_channels
    )
    if plant.discrete:
        flow = replace(flow, beta=beta_for(decay, True), step=1.0)
    reset = -identity * (np.arange(system.order) >= size) / dt
    known = np.vstack([np.zeros((size, len(outputs))), _measured_offsets(system)])
    rows = np.block([[0 * E, -known / dt], [np.zeros((len(outputs), size)), outputs]])
    jump = replace(part(rows, reset, H @ E.T, system.jump_channels), step=dt)
    return _with_white_offsets(system, SampledProblem(flow, jump, clock, known))


def _measured_offsets(system: SampledSystem) -> Array:
    """The offsets' gain that puts the measured value in place of each argument that has one."""
    return np.asarray(np.linalg.pinv(floats(system.S)) @ floats(system.plant.measured_injection))


def _with_white_offsets(system: SampledSystem, problem: SampledProblem) -> SampledProblem:
    """The noise for the objective. No proof rests on it.

    P prices the noise in an offset as though the slopes conspired with it, which far overstates it
    when samples are fast. So most of it passes the term as in a continuous design: at the middle of
    the slopes, and at random around that.
    """
    plant, dt, flow, jump = system.plant, problem.clock.schedule.dt, problem.flow, problem.jump
    if not system.injected or plant.discrete:
        return problem
    share = _WORST_SHARE * min(1.0, scales(plant.model).rate * dt)
    S, G, order = floats(system.S), floats(plant.G)[: plant.size], system.order
    held = _measured_offsets(system) @ jump.noise[order:]
    scatter = G * plant.box.radii / math.sqrt(3) * np.linalg.norm(S @ held, axis=1)
    # A change of the estimate that leaves the injected arguments as they are.
    lift = np.eye(len(jump.noise), plant.size)
    lift[plant.size : order] = -floats(plant.H)[S.argmax(axis=0)]
    white = jump.noise - lift @ (G * plant.box.centres) @ S @ held
    white[plant.size : order] += held / dt
    kept, rest = math.sqrt(share), math.sqrt(1 - share)
    return replace(
        problem,
        flow=replace(flow, noise=np.hstack([flow.noise, rest * lift @ scatter])),
        jump=replace(jump, noise=np.hstack([kept * jump.noise, rest * white])),
    )


def _first_scalings(
    system: SampledSystem, clock: Clock, form: Formulation, decay: float, noise: Array
) -> Iterator[Scaling]:
    """Those of a continuous design. An offset's coordinate is the error left in its argument."""
    plant, sizes, dt = system.plant, scales(system.plant.model), clock.schedule.dt
    matrices = floats(plant.A), floats(plant.G), floats(plant.H)
    plain = Formulation(plant.size, plant.C.rows, plant.box, plant.discrete, form.at_vertices)
    raw = LureProblem.of(plain, matrices, noise, np.diag(1 / sizes.states), decay)
    rate = 1 if plant.discrete else max(sizes.rate, decay)
    units = Scaling(np.diag(sizes.states), sizes.outputs, rate)
    problem = units.forward(replace(raw, step=dt))
    arguments = np.array([floats(row)[0] for row in system.injected]).reshape(-1, plant.size)
    for found in filter(
        None, (kalman_scaling(problem), high_gain_scaling(replace(problem, step=raw.step)))
    ):
        states = (scaling := units.then(found)).states
        whole = block_diag(states, np.diag(np.linalg.norm(arguments @ states, axis=1)))
        whole[plant.size :, : plant.size] = -arguments @ states
        yield replace(scaling, states=whole)


def _phase(
    system: SampledSystem, problem: SampledProblem, gain: Array, P: Array, *multipliers: Array
) -> Phase:
    parts = (problem.flow, system.flow_channels), (problem.jump, system.jump_channels)
    flow, jump = (
        None if part.at_vertices else exactly(system.plant.box[channels].scattered(values.T).T)[0]
        for (part, channels), values in zip(parts, multipliers, strict=True)
    )
    return Phase(exactly(gain)[0], exactly(*P), flow, jump)
