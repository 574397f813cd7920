"""An estimator as C99."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ... import __version__
from ..._files import PathLike, make_folder, write_text
from ..._plain import MOST_SHOWN
from ...codegen.backends import Interpreted
from ...codegen.c.cache import NoCompilerError
from ...codegen.c.printer import identifier
from ...codegen.c_export import Module, comment, module_name, time_cycle
from ...codegen.integration import RATE_TIMES_STEP, substep_count
from ...codegen.kernel import Kernel
from ...codegen.turns import wrapped_columns
from ...codegen.unwrapping import own_turns
from ...errors import InputError
from ...symbolic.language.constants import Array
from ...symbolic.model import Model, angle_positions, declared_coordinates, listing, varying_noise
from ...symbolic.observer import Corrector
from ...symbolic.unwrapping import unwrapping
from ..certificates.certificate import Certificate
from ..certificates.running import RunningCertificate
from ..design.designs import Design
from ..design.summary import guarantee, status
from ..filters.guard import RESTARTED_AT
from ..options import choice, positive
from ..plant.excursions import domain_limits
from ..plant.experiments import made_up_samples, plan
from ..plant.guesses import ends, first_guess
from ..plant.trajectories import first_time, sample_plant
from .coverage import EXPORT_LIMITS, schedule_of
from .estimators import Selection, select
from .sampling import failure_text, hum_notes, wrong_period

#: The self-test of a large model has fewer samples, to hold about so many numbers.
_MOST_SAMPLES, _FEWEST_SAMPLES, _SELFTEST_NUMBERS = 200, 40, 25_000
#: In a step of dt. No processor that runs the code in real time could afford more.
MAX_SUBSTEPS = 10_000
#: Tolerances of the self-test, as shares of an estimate's size.
_DOUBLE_TOLERANCE, _SINGLE_TOLERANCE, _WORST_SINGLE_TOLERANCE = 1e-9, 1e-5, 2e-2


@dataclass(frozen=True)
class Exported:
    """What `export` wrote.

    Attributes:
        name: The prefix of the files and of the C names.
        files: The paths of the header, the source and the self-test.
        certified: Whether the estimator has a certificate. The header states it, with its
            assumptions.
        notes: What to know before using the code, as sentences.
    """

    name: str
    files: tuple[Path, ...]
    certified: bool
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n".join(
            [*(f"Wrote {path}" for path in self.files), *(f"  - {note}" for note in self.notes)]
        )


class _Subject(NamedTuple):
    """What is exported."""

    title: str
    model: Model
    kernel: Kernel
    dt: float
    #: Its equations, to see how they depend on t.
    equations: tuple[sp.Basic, ...]
    is_discrete: bool
    certificate: Certificate | None = None
    substep_notes: tuple[str, ...] = ()
    #: The outputs that need not keep to their range.
    unranged: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    corrector: Corrector | None = None
    promises: tuple[str, ...] = ()


def export(
    design: Design | Model | PathLike,
    folder: PathLike,
    *,
    dt: float | None = None,
    estimator: str = "observer",
    precision: str = "double",
    name: str | None = None,
    x0: Any = None,
    interpolate_inputs: bool = False,
    P0: Any = None,
    assumed_noise: Mapping[str, float] | None = None,
    gate: float | None = None,
) -> Exported:
    """Write an estimator as C99, and return an `Exported`.

    The files are NAME.h, NAME.c and NAME_selftest.c.

    Args:
        design: A `Design` or the path of a saved one. For "ekf" and "ukf", a model will do.
        folder: Where to write the files. It is made if need be.
        dt: The time between samples, in seconds. A design for a sample period gives the default,
            and a discrete-time model needs none.
        estimator: "observer", "guarded", "ekf" or "ukf".
        precision: "double" or "single".
        name: The prefix of the files and of every public C name, by default MODEL_ESTIMATOR.
        x0: The first guess that the C function `init` takes when it is given NULL.
        interpolate_inputs, P0, assumed_noise, gate: As in `replay`.
    """
    is_single = choice(precision, "precision", ("double", "single")) == "single"
    dt = None if dt is None else positive(dt, "dt")
    if estimator == "mhe":
        raise InputError(
            "the MHE needs IPOPT beside it, and has no C export. Choose guarded or ekf."
        )
    selection = select(
        design, estimator, gate=gate, interpolate_inputs=interpolate_inputs, P0=P0,
        assumed_noise=assumed_noise,
    )  # fmt: skip
    subject = _subject(selection, dt, is_single)
    model = subject.model
    name = module_name(f"{identifier(model.name)[:28]}_{estimator}" if name is None else name)
    may_wrap = is_single and math.isinf(ends(model, model.t)[1])
    cycle = time_cycle(subject.equations) if may_wrap else None
    if cycle is not None and cycle <= subject.dt:
        cycle *= math.ceil(2 * subject.dt / cycle)
    notes = _remarks(subject, dt, is_single and cycle is None)
    module = Module(
        name=name,
        model=model,
        kernel=subject.kernel,
        real="float" if is_single else "double",
        dt=subject.dt,
        guess=first_guess(model, x0),
        start=first_time(model),
        about=_about(subject, name, precision, notes),
        takes_uneven_steps=not subject.is_discrete,
        holds_inputs=not selection.interpolate_inputs,
        limits=_limits(subject, watches_time=cycle is None),
        cycle=cycle,
        restart_flag=RESTARTED_AT if selection.kind == "guarded" else None,
        has_bounds=selection.has_bounds,
    )
    texts = {f"{name}.h": module.header(), f"{name}.c": module.source()}
    if len(model.states) > MOST_SHOWN:
        texts[f"{name}.c"] += f"\n{comment(['The model:', _listing(model)])}\n"
    texts[f"{name}_selftest.c"] = _selftest(module, notes)

    make_folder(folder)
    for file, text in texts.items():
        write_text(Path(folder, file), text)
    files = tuple(Path(folder, file) for file in texts)
    return Exported(name, files, subject.certificate is not None, tuple(notes))


def _limits(subject: _Subject, *, watches_time: bool) -> dict[str, list[tuple[int, float, float]]]:
    model = subject.model
    counts = {
        "time": int(watches_time),
        "input": len(model.inputs),
        "output": len(model.output_names),
        "estimate": len(model.states),
    }
    return {
        kind: [
            (limit.column, limit.least, limit.most)
            for limit in domain_limits(model, subject.unranged)[kind]
            if limit.column < count
        ]
        for kind, count in counts.items()
    }


def _period(model: Model, dt: float | None) -> float:
    if model.discrete:
        return 1.0
    if dt is None:
        raise InputError("give the time between samples, in seconds, as dt (--dt).")
    return dt


def _subject(selection: Selection, dt: float | None, is_single: bool) -> _Subject:
    model, design = selection.model, selection.design
    observer, title = design._observer if design else None, selection.title
    period = observer.period if observer else None
    schedule = schedule_of(design)
    if schedule and period and dt and schedule.covers(dt):
        period = dt
    if period is not None and dt and not math.isclose(dt, period, rel_tol=1e-6):
        raise wrong_period(period, f"dt is {dt:g} s")
    dt, has_filter = period or _period(model, dt), selection.has_filter
    rate = selection.least_rate()
    if substep_count(rate * dt) > MAX_SUBSTEPS:
        raise InputError(
            f"dt = {dt:g} s needs more than {MAX_SUBSTEPS:,} substeps. The longest that works is "
            f"{0.99 * MAX_SUBSTEPS * RATE_TIMES_STEP / rate:.3g} s; or design with a lower decay."
        )
    equations = [model.f, model.h]
    if observer:
        parts = (observer.dynamics, observer.readout, observer.initial, observer.prediction)
        equations += [part for part in parts if part is not None]
    if has_filter:
        varying = varying_noise(model)
        equations += [
            *varying.process.values(),
            *varying.sensor.values(),
            *varying.actuator.values(),
        ]
    for hertz in itertools.chain(*selection.tuning["hum_hz"].values()) if has_filter else ():
        equations.append(sp.sin(2 * sp.pi * sp.Rational(repr(hertz)) * model.t))
    return _Subject(
        f"{title} around the {design.method} observer"
        if design and selection.kind == "guarded"
        else title,
        model,
        selection.kernel(compensated=is_single).narrowed(len(selection.names)),
        dt,
        tuple(equations),
        observer.has_fixed_step if observer else model.discrete,
        selection.certificate,
        tuple(selection.substep_notes(dt)),
        tuple(selection.unranged),
        (
            *(hum_notes(design, dt) if design else ()),
            *selection.tuning_notes(),
            *_angle_notes(selection, is_single),
        ),
        observer.corrector if observer else None,
        tuple(
            design._guarantee(dt)
            if design and not has_filter
            else guarantee(model, selection.certificate)
        ),
    )


def _angle_notes(selection: Selection, is_single: bool) -> Iterator[str]:
    model, angles, plan = (
        selection.model,
        angle_positions(selection.model),
        unwrapping(selection.model),
    )
    if angles.outputs:
        names = ", ".join(model.output_names[row] for row in angles.outputs)
        yield f"Pass {names} in radians, wrapped at any point."
    if not is_single:
        return
    turning = {
        index
        for index, state in enumerate(model.states)
        if math.isinf(np.ptp(ends(model, state)))
        and any(model.h[row].diff(state).is_nonzero for row in (*plan.followed, *angles.unwrapped))
    }
    for index in sorted(turning - set(angles.periodic)):
        name = model.state_names[index]
        remedy = f'add "{name}" to angles, or ' * (index not in angles.states)
        yield (
            f"{name} counts its turns, so it loses digits as it grows. If it turns for long, "
            f"{remedy}use double precision."
        )
    for made in selection.designs:
        paired = {model.states.index(pair.state) for pair in declared_coordinates(made.model).pairs}
        for index in sorted(set(angles.periodic) - paired - own_turns(made._observer).keys()):
            yield (
                f"This observer must count the turns of {model.state_names[index]}, so it loses "
                "digits as they grow. If it turns for long, use double precision."
            )


def _remarks(subject: _Subject, dt: float | None, has_coarse_time: bool) -> list[str]:
    notes = list(subject.notes)
    if subject.model.discrete and dt not in (None, 1):
        notes.append("The model is in discrete time: each call is one step, and dt is not used.")
    notes += subject.substep_notes
    if has_coarse_time and any(part.has(subject.model.t) for part in subject.equations):
        notes.append(
            "The equations depend on t, and see it to seven digits: to within a step up to "
            f"t = {subject.dt * 2**23:.2g}. For longer runs use double precision."
        )
    return notes


def _about(subject: _Subject, name: str, precision: str, notes: list[str]) -> list[str]:
    model = subject.model
    paragraphs = [
        f"{name}: {subject.title} for the model {' '.join(model.name.split())}.\n"
        f"Written by obsynth {__version__}: C99, {precision} precision, no heap, no global state.",
        model.description,
        _listing(model)
        if len(model.states) <= MOST_SHOWN
        else f"The model has {len(model.states):,} states. Its equations, domain and noise are at "
        f"the end of {name}.c.",
        *_guarantee(subject),
        " ".join(notes),
    ]
    return [paragraph for paragraph in paragraphs if paragraph.strip()]


def _listing(model: Model) -> str:
    return "\n".join(line for line in listing(model).splitlines() if line.startswith("  "))


def _guarantee(subject: _Subject) -> list[str]:
    certificate = subject.certificate
    if certificate is None:
        return guarantee(subject.model, None)
    lines = [
        f"GUARANTEE: {status(certificate)}. e = x - estimate, and |e| is its Euclidean norm.",
        *(f"  - {sentence}" for sentence in subject.promises),
        "It assumes:",
        *(f"  - {assumption}" for assumption in certificate.assumptions),
    ]
    limits = "The proof does not cover rounding, nor stretches where a measurement is missing."
    if isinstance(certificate, RunningCertificate):
        limits = "The proof does not cover rounding."
    elif subject.corrector:
        limits = EXPORT_LIMITS
    elif not subject.is_discrete:
        limits += (
            " It is about the observer in continuous time, which this code integrates numerically."
        )
    return ["\n".join(lines), limits]


def _selftest(module: Module, notes: list[str]) -> str:
    t, u, y, guess = _test_samples(module, notes)
    if module.real == "float":
        u, y, guess = (array.astype(np.float32).astype(float) for array in (u, y, guess))
    # CasADi's own evaluation, so that the self-test also checks how the C was printed.
    backend = Interpreted(dataclasses.replace(module.kernel, max_substeps=MAX_SUBSTEPS))
    expected, done, failure = backend.run(backend.init(guess), t, u, y)
    if failure:
        text = failure_text(failure, t[done], module.dt, MAX_SUBSTEPS)
        if done < 2:
            raise InputError(f"on the self-test's samples, {text}")
        notes.append(f"The self-test ends early. On its samples, {text}")
    u, y, expected = u[:done], y[:done], expected[:done]
    sizes = np.abs(expected).max(axis=0)
    sizes = np.maximum(sizes, 1e-3 * sizes.max() or 1.0)
    tolerance = _DOUBLE_TOLERANCE
    if module.real == "float":
        tolerance = _single_tolerance(module, (u, y, guess), expected, sizes, notes)
    return module.selftest(np.hstack([u, y, expected]), guess, sizes, tolerance)


def _test_samples(module: Module, notes: list[str]) -> tuple[Array, Array, Array, Array]:
    """t, u, y and a first guess, from the model's scenario, with one gap in each output."""
    model = module.model
    columns = len(model.inputs) + len(model.output_names) + len(module.kernel.names)
    count = min(max(_SELFTEST_NUMBERS // columns, _FEWEST_SAMPLES), _MOST_SAMPLES)
    try:
        experiment = plan(model, horizon=(count - 1) * module.dt, step=module.dt)
        t, u, y = sample_plant(experiment)[:3]
        guess = np.array(experiment.estimate0)
    except InputError:  # such as an index above 1, which does not hinder the observer
        t = np.zeros(0)
    if len(t) < count:
        notes.append("The self-test's samples are made up: the plant cannot be simulated that far.")
        t, guess = module.start + module.dt * np.arange(count), module.guess
        u, y = made_up_samples(model, t)
    y = y.copy()
    for channel in range(y.shape[1]):
        y[count // 2 + channel % (count // 4) :][:1, channel] = np.nan
    return t, u, y, guess


def _single_tolerance(
    module: Module, given: tuple[Array, ...], expected: Array, sizes: Array, notes: list[str]
) -> float:
    """Ten times what rounding costs on this machine, since another's libm rounds differently."""
    try:
        found = module.run_here(*given)
    except NoCompilerError as error:
        notes.append(f"What single precision costs was not measured: {error}. Run the self-test.")
        return 100 * _SINGLE_TOLERANCE
    missed = wrapped_columns(found - expected, angle_positions(module.model).periodic)
    cost = float(np.nan_to_num(np.abs(missed) / sizes, nan=math.inf).max())
    note = f"In the self-test, single precision costs up to {cost:.1e} of an estimate's size."
    if cost > _WORST_SINGLE_TOLERANCE:
        note += " That fails the self-test: use double precision, or a lower decay."
    notes.append(note)
    return min(max(10 * cost, _SINGLE_TOLERANCE), _WORST_SINGLE_TOLERANCE)
