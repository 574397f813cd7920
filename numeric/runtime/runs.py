"""The result of a simulation or a replay."""

from __future__ import annotations

import csv
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._files import PathLike, replacing
from ..._plain import MOST_SHOWN, data_frame, largest, rounded_up, table
from ...codegen.algebraic import eliminated_columns
from ...codegen.turns import nearest, wrapped_columns
from ...errors import InputError, refuse_unknown
from ...report.data import RmsBands, Trace
from ...symbolic.language.constants import Array, Mask
from ...symbolic.model import Model, angle_positions
from ..certificates.certificate import Certificate
from ..certificates.guard import GuardedCertificate
from ..design.designs import Design
from ..design.state_sentences import useful_bounds
from ..design.summary import guarantee, qualifier
from ..logs import Log, time_text
from ..plant.excursions import breach

_NUMBERS_AT_A_TIME = 200_000
#: Of a run with more than `MOST_SHOWN` estimates.
_ROWS_SHOWN = 10
#: Steps that differ by no more than this share are even, as far as time stamps can tell.
_EVEN_STEPS = 1e-3
_PROVISO = (
    "That holds while the plant obeys the model and keeps to its domain, and no sample is missing. "
    "The design lists further assumptions."
)


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """Estimates over time, from `simulate` or `replay`. `run["omega"]` is one column.

    Attributes:
        model: The `Model`.
        log: The samples as a `Log`: t, u, y and what is known of the truth.
        names: The columns of `estimate`: the states, then anything else that is estimated.
        estimate: An array with a row for each sample.
        method: For an observer the name of its method, and otherwise that of the estimator.
        certified: Whether the estimator has a certificate. It does not say that this run kept to
            the certificate's assumptions: see `left_domain` and `notes`.
        certificate: The `Certificate` of the estimator that ran, or None.
        envelope: The certified bound on the norm of the error at each sample, for this run's first
            error and largest noise. Only a simulation knows these: otherwise it is None.
        bounds: For the method `state-affine`, the certified bound on the error by sample and state.
            Otherwise None.
        std: The filter's standard deviation of each estimate, or None unless it was asked for. It
            is not proved.
        restarts: The times at which the guard restarted the EKF.
        gated: By sample and output, whether the gate held the value back. None without a gate.
        left_domain: When each signal first left the domain, as kind -> name -> time. The kinds are
            "time", "plant", "input", "output" and "estimate".
        diverged_at: The time at which a value stopped being finite, or None.
        notes: What was chosen or found, as sentences.
    """

    model: Model
    log: Log
    names: tuple[str, ...]
    estimate: Array
    method: str = ""
    certified: bool = False
    envelope: Array | None = None
    diverged_at: float | None = None
    left_domain: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    std: Array | None = None
    restarts: Array = field(default_factory=lambda: np.zeros(0))
    gated: Mask | None = None
    certificate: Certificate | None = None
    bounds: Array | None = None
    #: The design, if the estimates are those of its observer alone.
    _design: Design | None = None
    #: The step of a simulation, whose rows may have been thinned.
    _step: float | None = None

    @property
    def t(self) -> Array:
        """The time of each sample."""
        return self.log.t

    @property
    def truth_names(self) -> tuple[str, ...]:
        """The columns of `truth` and `error`: those of `names` whose true value is known."""
        return tuple(name for name in self.names if name in self.log.truth)

    @property
    def truth(self) -> Array:
        """The true values, with a row for each sample and a column for each of `truth_names`."""
        return self._stacked([self.log.truth[name] for name in self.truth_names])

    @property
    def error(self) -> Array:
        """`truth` minus the estimate. An angle's error is the shorter way round."""
        return self._stacked(list(truth_errors(self).values()))

    @property
    def rmse(self) -> dict[str, float]:
        """The root mean square error of each of `truth_names` over the whole run."""
        return self.rmse_between()

    def rmse_between(self, start: float = -math.inf, end: float = math.inf) -> dict[str, float]:
        """Return `rmse` over a span of time. Rows with no true value are left out.

        Args:
            start, end: The first and the last time that count.
        """
        rows = window_rows((start, end), self.t)
        return {
            name: math.nan
            if np.isnan(self[name][rows.stop - 1])
            else root_mean_square(_error(self, name, rows))
            for name in self.truth_names
        }

    def __getitem__(self, name: object) -> Array:
        if str(name) not in self.names:
            solved = self._eliminated()
            refuse_unknown([str(name)], (*self.names, *solved), "estimate")
            return solved[str(name)]
        return self.estimate[:, self.names.index(str(name))]

    def __len__(self) -> int:
        return len(self.t)

    def to_pandas(self, *, truth: bool = False) -> Any:
        """Return a data frame with the columns of `to_csv`.

        Args:
            truth: Add a column "true NAME" for each of `truth_names`.
        """
        return data_frame(self._columns(truth))

    def to_csv(self, path: PathLike, *, truth: bool = False) -> None:
        """Write t, the estimates, and any columns "std NAME" and "bound NAME".

        Args:
            path: The file to write.
            truth: Add a column "true NAME" for each of `truth_names`.
        """
        write_csv(path, self._columns(truth))

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the estimates and the known errors, and return the Matplotlib figure.

        Args:
            path: If given, the figure is also written to this .png, .svg or .pdf file.
        """
        from ...report.drawing import save
        from ...report.plots import plot_run

        return save(plot_run(self.model, self.method or "estimate", trace_of(self)), path)

    def _eliminated(self) -> dict[str, Array]:
        x = self.estimate[:, : len(self.model.states)]
        return eliminated_columns(self.model, self.t, self.log.u, x)

    def _columns(self, truth: bool) -> dict[str, Array]:
        columns = {"t": self.t} | dict(zip(self.names, self.estimate.T, strict=True))
        columns |= self._eliminated()
        if self.std is not None:
            columns |= {f"std {name}": self.std[:, index] for index, name in enumerate(self.names)}
        columns |= {f"bound {name}": column for name, column in _bounds(self).items()}
        return columns | {
            f"true {name}": self.log.truth[name] for name in self.truth_names if truth
        }

    def _stacked(self, columns: list[Array]) -> Array:
        return np.column_stack([np.empty((len(self), 0)), *columns])

    def _shown(self, errors: Mapping[str, float]) -> Sequence[str]:
        if len(self.names) <= MOST_SHOWN:
            return self.names
        return largest({name: errors.get(name, math.nan) for name in self.names}, _ROWS_SHOWN)

    def _overview(self, whole: Mapping[str, float], late: Mapping[str, float]) -> Iterator[str]:
        """What stands in for the rows that are left out."""
        known = [
            name for name in self.model.state_names if not math.isnan(late.get(name, math.nan))
        ]
        which = "the worst in the second half" if known else "the first"
        if 0 < len(known) < len(self.model.states):
            which = "those with a true value first, from the worst"
        yield (
            f"Shown are {_ROWS_SHOWN} of {len(self.names):,}: {which}. For all, use --json or -o "
            "(in Python, to_csv and rmse)."
        )
        if known:
            first, second = (math.hypot(*(rms[name] for name in known)) for rms in (whole, late))
            yield (
                f"The norm of the error over {len(known):,} state{'s' * (len(known) > 1)} has an "
                f"RMS of {first:.4g}, and {second:.4g} in the second half."
            )

    def __repr__(self) -> str:
        standing = "certified" if self.certified else "uncertified"
        standing += f": {limit}" if (limit := qualifier(self.certificate)) else ""
        standing += f", but {left}" if self.certified and (left := breach(self.left_domain)) else ""
        lines = [
            f"Run of {self.method or 'an estimator'} ({standing}) on {self.model.name}: "
            f"{len(self):,} sample{'s' * (len(self) > 1)}, {self.log._extent}"
        ]
        whole = self.rmse
        late = self.rmse_between((self.t[0] + self.t[-1]) / 2)
        rows: list[list[object]] = [
            ["", "last estimate", "last truth", "RMSE", "RMSE, second half"]
        ]
        shown = self._shown(late)
        for name in shown:
            scores: list[object] = ["", "", ""]
            if name in whole:
                last = float(self.log.truth[name][-1])
                if (period := _periods(self.model).get(name)) and math.isfinite(self[name][-1]):
                    last = float(nearest(last, self[name][-1], period))
                scores = [last, whole[name], late[name]]
            rows.append([name, float(self[name][-1]), *scores])
        rows = [row if whole else row[:2] for row in rows]
        if self.std is not None:
            stds = dict(zip(self.names, self.std[-1].tolist(), strict=True))
            for row, std in zip(rows, ["last std", *map(stds.get, shown)], strict=True):
                row.insert(2, std)
        if last_bounds := {name: rounded_up(b[-1]) for name, b in _bounds(self).items()}:
            for row, bound in zip(rows, ["last bound", *map(last_bounds.get, shown)], strict=True):
                row.insert(2, bound or "")
        lines.append(table(rows, indent="  "))
        if len(shown) < len(self.names):
            lines += [f"  {sentence}" for sentence in self._overview(whole, late)]
        is_guarded = isinstance(self.certificate, GuardedCertificate)
        promise = [*guarantee(self.model, self.certificate), _PROVISO] if is_guarded else []
        return "\n".join([*lines, *(f"  - {note}" for note in [*promise, *self.notes])])


def _bounds(run: Run) -> dict[str, Array]:
    return {} if run.bounds is None else dict(zip(run.model.state_names, run.bounds.T, strict=True))


def _periods(model: Model) -> dict[str, float]:
    """Of the states that are angles."""
    angles = angle_positions(model)
    return {model.state_names[row]: T for row, T in angles.moduli(angles.states).items()}


def _error(run: Run, name: str, rows: slice) -> Array:
    error = run.log.truth[name][rows] - run[name][rows]
    period = _periods(run.model).get(name)
    return wrapped_columns(error[:, None], {0: period} if period else {})[:, 0]


def truth_errors(run: Run) -> dict[str, Array]:
    return {name: _error(run, name, slice(None)) for name in run.truth_names}


def _without_wraps(run: Run) -> tuple[dict[str, Array], dict[str, Array]]:
    """The estimates and the truth for drawing: an angle's run on, and lie on the same turn."""
    estimates, truth = dict(zip(run.names, run.estimate.T, strict=True)), dict(run.log.truth)
    for name, period in _periods(run.model).items():
        guide = truth.get(name, estimates[name])
        if (known := np.isfinite(guide)).any():
            line = np.interp(run.t, run.t[known], np.unwrap(guide[known], period=period))
            estimates[name] = nearest(estimates[name], line, period)
            truth |= {name: nearest(truth[name], line, period)} if name in truth else {}
    return estimates, truth


def error_norm(errors: Mapping[str, Array], counted: list[str]) -> Array:
    """The norm over those of `counted` that are known at each time."""
    table = np.array([errors[name] for name in counted])
    missing = np.isnan(table)
    table[missing] = 0
    with np.errstate(over="ignore"):
        return np.where(missing.all(axis=0), np.nan, np.sqrt(np.einsum("ij,ij->j", table, table)))


def trace_of(
    run: Run, errors: Mapping[str, Array] | None = None, scored: Sequence[str] | None = None
) -> Trace:
    """For the plots. By default the errors are those from the truth, and the states' are scored."""
    errors = truth_errors(run) if errors is None else errors
    counted = [name for name in scored or run.model.state_names if name in errors]
    estimates, truth = _without_wraps(run)
    norm = error_norm(errors, counted) if counted else None
    std = {} if run.std is None else dict(zip(run.names, run.std.T, strict=True))
    known = run.certified, run.t, estimates, truth, errors, norm, run.envelope
    return Trace(
        *known, std, run.restarts, _rms_bands(run), _bounds(run), qualifier(run.certificate)
    )


def _rms_bands(run: Run) -> RmsBands | None:
    """For the run's own step. Uneven steps and lost samples are outside the proof."""
    design, steps = run._design, np.diff(run.t)
    if design is None or not design.decay or not len(steps) or np.isnan(run.log.y).any():
        return None
    corrector, spacing = design._observer.corrector, steps if run._step is None else [run._step]
    if corrector and not all(map(corrector.schedule.covers, (min(spacing), max(spacing)))):
        return None
    step = design.rms_step if design._observer.discrete else run._step
    if step is None:
        step = float(f"{steps.mean():.6g}")
        if not step or np.ptp(steps) > _EVEN_STEPS * step:
            return None
    step = design.rms_step if math.isclose(step, design.rms_step, rel_tol=1e-5) else step
    bounds = useful_bounds(run.model, design._state_bounds(step))
    return RmsBands(bounds, design._observer.hold is not None) if bounds else None


def write_csv(path: PathLike, columns: Mapping[str, Array]) -> None:
    """Every number reads back exactly. Only a few rows are ever held as text."""
    line = ",".join(["%r"] * len(columns)) + "\n"
    rows, count = len(next(iter(columns.values()))), _NUMBERS_AT_A_TIME // len(columns) + 1
    with replacing(path) as scratch, open(scratch, "w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(columns)
        for first in range(0, rows, count):
            block = np.column_stack([c[first : first + count] for c in columns.values()])
            file.write(line * len(block) % tuple(block.ravel().tolist()))


def root_mean_square(values: Array) -> float:
    """Of the values that are not NaN."""
    with np.errstate(over="ignore"):
        if 0 < (total := float(values @ values)) < math.inf:
            return math.sqrt(total / len(values))
    known = values[~np.isnan(values)]
    scale = float(np.abs(known).max(initial=0)) or 1.0  # squares could overflow
    if not len(known) or math.isinf(scale):
        return math.inf if len(known) else math.nan
    return scale * math.sqrt(np.mean(np.square(known / scale)))


def window_rows(window: Any, t: Array) -> slice:
    """The rows with start <= t <= end. An end that is None is left open."""
    ends = (None, None) if window is None else window
    if not (
        isinstance(ends, list | tuple | np.ndarray)
        and len(ends) == 2
        and all(end is None or (isinstance(end, numbers.Real) and end == end) for end in ends)
    ):
        raise InputError(f"the window is two times, (start, end), not {window!r}.")
    start, end = (t[side] if ends[side] is None else ends[side] for side in (0, -1))
    rows = slice(int(np.searchsorted(t, start)), int(np.searchsorted(t, end, side="right")))
    if rows.start >= rows.stop:
        raise InputError(
            f"no sample lies in the window from {time_text(start)} to {time_text(end)}: t runs "
            f"from {time_text(t[0])} to {time_text(t[-1])}."
        )
    return rows
