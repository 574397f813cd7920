"""What a fit found."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ..._files import PathLike, write_text
from ..._plain import plain, table
from ...errors import InputError
from ...symbolic.model import Model
from .rewriting import Changes, Source
from .statistics import InnovationScore

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...report.fit_plot import Signal


class Estimate(NamedTuple):
    """A fitted value. It unpacks as (value, std).

    Attributes:
        value: The most likely value.
        std: Its standard error. It is infinite where the logs do not determine the value.
    """

    value: float
    std: float


@dataclass(frozen=True)
class HeldOut:
    """How the fitted model's EKF does on logs that were not fitted. It gets no truth column.

    Attributes:
        log_likelihood: The log-likelihood per measurement.
        log_likelihood_before: The same for the model as it was given. None if its filter diverged.
        innovations: The `InnovationScore` of each output.
        rmse: The RMS error of the estimates against the truth columns, by name.
    """

    log_likelihood: float
    log_likelihood_before: float | None
    innovations: Mapping[str, InnovationScore]
    rmse: Mapping[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit` found.

    Attributes:
        model: The `Model` with the fitted values in it.
        parameters: The `Estimate` of each fitted parameter, by name.
        noise: The levels that the fit ended with, by their keys in `[noise]`.
        first_states: For each log, the `Estimate` of each state at its start.
        undetermined: Groups of values that the logs determine only together. A group of one has no
            effect on them.
        innovations: The `InnovationScore` of each output, and under "true x" that of a truth column
            that counted as a measurement.
        log_likelihood: The log-likelihood per measurement, under the normal distribution.
        held_out: A `HeldOut`, or None if no log was held out.
        converged: Whether the search ended within a standard error of a maximum, which may be
            local.
        notes: What to look out for, as sentences.
    """

    model: Model
    parameters: Mapping[str, Estimate]
    noise: Mapping[str, float]
    first_states: tuple[Mapping[str, Estimate], ...]
    undetermined: tuple[tuple[str, ...], ...]
    innovations: Mapping[str, InnovationScore]
    log_likelihood: float
    held_out: HeldOut | None
    converged: bool
    notes: tuple[str, ...]
    _starts: Mapping[str, float]
    _source: Source
    _changes: Changes
    _signals: tuple[Signal, ...]

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the model file, with the comments and layout of the one that was fitted.

        Args:
            path: The file to write.
            overwrite: Allow `path` to be the file that was fitted.
        """
        target, source = Path(path).resolve(), self._source.path
        if target == source and not overwrite:
            raise InputError(
                f"{path} is the model that was fitted. Give another name, or overwrite=True."
            )
        write_text(path, self._source.rewritten(self._changes, target.parent))

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw each signal, its prediction and its innovations, and return the Matplotlib figure.

        Args:
            path: If given, the figure is also written to this .png, .svg or .pdf file.
        """
        from ...report.drawing import save
        from ...report.fit_plot import plot_fit

        return save(plot_fit(self.model, self._signals), path)

    def to_dict(self) -> dict[str, Any]:
        """Return the results as plain data. A figure that is not finite is None."""

        def estimates(found: Mapping[str, Estimate]) -> dict[str, Any]:
            return {name: estimate._asdict() for name, estimate in found.items()}

        data = {
            "model": self.model.name,
            "parameters": estimates(self.parameters),
            "noise": self.noise,
            "first_states": list(map(estimates, self.first_states)),
            "undetermined": self.undetermined,
            "innovations": {name: asdict(score) for name, score in self.innovations.items()},
            "log_likelihood": self.log_likelihood,
            "held_out": self.held_out and asdict(self.held_out),
            "converged": self.converged,
            "notes": self.notes,
        }
        return dict(plain(data))

    def __repr__(self) -> str:
        count = len(self.first_states)
        parts = [
            f"Fit of {self.model.name} to {count} log{'s' * (count > 1)}"
            f"{'' if self.converged else ', NOT CONVERGED'}: "
            f"log-likelihood {self.log_likelihood:.4g} per measurement"
        ]
        if self.parameters:
            rows = [(n, self._starts[n], *_shown(found)) for n, found in self.parameters.items()]
            parts.append(table([("parameter", "start", "value", "std error"), *rows], "  "))
        levels = [
            (key, level, "fitted" if ("noise", key) in self._changes else "not written")
            for key, level in self.noise.items()
        ]
        parts.append(table([("noise", "level", ""), *levels], "  "))
        firsts = [
            (f"log {number}", *(_shown(found)[0] for found in state.values()))
            for number, state in enumerate(self.first_states, 1)
        ]
        parts.append(table([("first state", *self.first_states[0]), *firsts], "  "))
        parts.append(_scores("innovations", self.innovations))
        if held := self.held_out:
            before = held.log_likelihood_before
            errors = ", ".join(f"{name} {value:.4g}" for name, value in held.rmse.items())
            parts.append(
                f"{_scores('held out', held.innovations)}\n"
                f"  log-likelihood {held.log_likelihood:.4g} per measurement; before the fit, "
                + ("the filter diverged" if before is None else f"{before:.4g}")
                + f"\n  RMSE of the EKF (uncertified): {errors}" * bool(errors)
            )
        notes = "\n".join(f"  note: {note}" for note in self.notes)
        return "\n\n".join(filter(None, [*parts, notes]))


def rounded(value: float, error: float, digits: int) -> float:
    """To that many digits of the error."""
    if not 0 < error < math.inf:
        return float(value)
    return round(float(value), digits - 1 - math.floor(math.log10(error))) + 0.0


def _shown(found: Estimate) -> tuple[str, str]:
    if math.isinf(found.std):
        return "not determined", ""
    return f"{rounded(*found, 2):.12g}", f"{found.std:.2g}"


def _scores(title: str, scores: Mapping[str, InnovationScore]) -> str:
    rows = [
        (name, f"{s.samples:,}", s.rms, f"{s.size:.2f}", f"{s.autocorrelation:.2f}",
         "yes" if s.white else "no")
        for name, s in scores.items()
    ]  # fmt: skip
    return table([(title, "samples", "RMS", "size", "autocorrelation", "white"), *rows], "  ")
