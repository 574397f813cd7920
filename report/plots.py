"""Figures of runs, comparisons and campaigns. None needs a display."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._plain import MOST_SHOWN, largest, rounded_up
from ..symbolic.language.constants import Array
from ..symbolic.model import Model
from .data import RmsBands, Trace, Tradeoff
from .drawing import (
    MAX_POINTS,
    MAX_ROWS,
    draw_band,
    draw_line,
    literal,
    make_logarithmic,
    sized_figure,
)

#: Of more than `MOST_SHOWN` estimates, beside one panel for them all.
_WORST_ROWS = 5
#: A panel of errors grows by at most this factor to show a band.
_WIDEST_BAND = 4
#: Okabe and Ito's colours, which stay apart for colour-blind readers. Baselines often coincide, so
#: each is drawn thinner than the one beneath it.
_OBSERVER_COLOURS = ("#0072b2", "#56b4e9", "#785ef0", "#8c564b", "#7f7f7f")
_BASELINE_STYLES: dict[str, dict[str, Any]] = {
    "guarded": {"color": "#d55e00", "linewidth": 1.2, "zorder": 3},
    "ekf": {"color": "#e69f00", "linewidth": 2.0},
    "ukf": {"color": "#009e73", "linewidth": 1.2},
    "mhe": {"color": "#cc79a7", "linewidth": 0.7},
}
_TRUTH: dict[str, Any] = {"color": "black", "linewidth": 0.9, "linestyle": "--", "zorder": 4}
_RESTART: dict[str, Any] = {"marker": "o", "markersize": 5, "linestyle": "", "zorder": 5}

Styles = Mapping[str, dict[str, Any]]


def plot_run(model: Model, name: str, trace: Trace) -> Figure:
    """The estimates and, where the truth is known, the errors and the certified envelope."""
    styles = _styles({name: trace.certified}, {name: trace.qualifier})
    figure, below = _signals(None, model, {name: trace}, styles, int(trace.norm is not None))
    for axes in below:
        _draw_envelopes(axes, model, {name: trace}, styles)
        axes.set_title("norm of the error", fontsize="medium")
    return _titled(figure, model, styles, bool(trace.errors), [trace])


def plot_comparison(
    model: Model,
    traces: Mapping[str, Trace],
    noise_free: Mapping[str, Trace],
    has_truth: bool,
    window: tuple[float, float],
    figure: Figure | None = None,
) -> Figure:
    """Estimates and errors by state, the norm of the error, and the certified envelope."""
    styles = _styles(
        {name: trace.certified for name, trace in traces.items()},
        {name: trace.qualifier for name, trace in traces.items()},
    )
    count, t = 1 + bool(noise_free), next(iter(traces.values())).t
    figure, (norms, *envelopes) = _signals(figure, model, traces, styles, count, has_truth)
    for name, trace in traces.items():
        if trace.norm is not None:
            draw_line(norms, t, _smoothed(trace.norm), styles[name])
    make_logarithmic(norms, _time_label(model))
    norms.set_title(
        f"norm of the {'error' if has_truth else 'residual'}, running RMS", fontsize="medium"
    )
    if window != (t[0], t[-1]):
        norms.axvspan(*window, color="0.92", zorder=0, label="scored")
        norms.legend(handles=norms.patches[:1], fontsize="small", loc="upper right")
    for axes in envelopes:
        _draw_envelopes(axes, model, noise_free, styles)
        axes.set_title("the guarantee, in a simulation without noise", fontsize="medium")
    return _titled(figure, model, styles, has_truth, traces.values())


def plot_campaign(
    model: Model, results: Mapping[str, Mapping[str, Array]], certified: Mapping[str, bool]
) -> Figure:
    """The share of the trials that stay within each error. A diverged trial never does."""
    styles = _styles(certified, {})
    figure = sized_figure(None, 11, 4.2)
    titles = {"rmse": "RMSE", "late_rmse": "RMSE, second half", "settling_time": "settling time"}
    panels = figure.subplots(1, len(titles), sharey=True)
    for axes, (key, title) in zip(panels, titles.items(), strict=True):
        for name, style in styles.items():
            values = results[name][key]
            reached = np.sort(values[np.isfinite(values)])
            shares = np.arange(len(reached) + 1) / len(values) * 100
            if len(reached):
                axes.step(np.append(reached[0], reached), shares, where="post", **style)
        low, high = axes.dataLim.intervalx
        axes.set(xlabel=title, ylim=(0, 102), xscale="log" if 0 < 20 * low < high else "linear")
        if axes.get_xscale() == "linear":
            axes.locator_params(axis="x", nbins=5)
        axes.grid(alpha=0.3)
    panels[0].set_ylabel(f"% of {len(values):,} trials at or below")
    return _titled(figure, model, styles, False)


def plot_tradeoff(tradeoff: Tradeoff) -> Figure:
    errors, chosen, _ = tradeoff
    figure = Figure(figsize=(6.5, 3.2), layout="constrained")
    axes = figure.subplots()
    found = {decay: 100 * error for decay, error in errors.items() if math.isfinite(error)}
    axes.loglog(list(found), list(found.values()), "o-", color="#0072b2", label="certified designs")
    axes.plot(chosen, found[chosen], "o", ms=13, mfc="none", mec="black", label="this design")
    if missing := [decay for decay, error in errors.items() if math.isnan(error)]:
        edge = axes.get_xaxis_transform()
        axes.plot(
            missing, [0.05] * len(missing), "x", c="#d55e00", transform=edge, label="no design"
        )
    low, high = min(found.values()), max(found.values())
    if high < 10 * low:
        axes.set(yscale="linear", ylim=(0, 1.3 * high))
    axes.set_xticks(list(errors), [f"{float(f'{decay:.2g}'):g}" for decay in errors])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="guaranteed decay rate", ylabel="steady RMS error (%)")
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small", loc="upper left")
    return figure


def _styles(certified: Mapping[str, bool], qualifiers: Mapping[str, str]) -> Styles:
    styles = {}
    for index, (name, is_certified) in enumerate(certified.items()):
        own = {"color": _OBSERVER_COLOURS[index % len(_OBSERVER_COLOURS)], "linewidth": 1.1}
        limit = f": {qualifiers[name]}" if qualifiers.get(name) else ""
        label = f"{literal(name)} ({'certified' if is_certified else 'uncertified'}{limit})"
        styles[name] = _BASELINE_STYLES.get(name, own) | {"label": label}
    return styles


def _titled(
    figure: Figure, model: Model, styles: Styles, has_truth: bool, traces: Collection[Trace] = ()
) -> Figure:
    entries = [*([_TRUTH | {"label": "truth"}] if has_truth else []), *styles.values()]
    handles = [
        Line2D([], [], color=s["color"], linestyle=s.get("linestyle", "-"), linewidth=2)
        for s in entries
    ]
    labels = [str(style["label"]) for style in entries]
    if any(len(trace.restarts) for trace in traces):
        handles.append(Line2D([], [], color=_BASELINE_STYLES["guarded"]["color"], **_RESTART))
        labels.append("restart")
    if any(trace.std for trace in traces):
        handles.append(Line2D([], [], color=entries[-1]["color"], linewidth=8, alpha=0.25))
        labels.append("2 standard deviations")
    if any(trace.bounds and not trace.std for trace in traces):
        own = next(
            styles[name] for name, trace in zip(styles, traces, strict=False) if trace.bounds
        )
        handles.append(Line2D([], [], color=own["color"], linewidth=8, alpha=0.12))
        labels.append("certified running bound")
    columns = len(labels) if len(labels) <= 5 else 4
    for name, trace in zip(styles, traces, strict=False):
        if trace.bands and (has_truth or not trace.errors):
            handles.append(Line2D([], [], color=styles[name]["color"], linewidth=8, alpha=0.18))
            labels.append(_band_label(trace.bands, name if len(traces) > 1 else None))
            columns = min(len(labels), 4)
    for ncols in range(columns, 0, -1):
        legend = figure.legend(
            handles, labels, loc="outside lower center", ncols=ncols, frameon=False
        )
        if ncols == 1 or legend.get_window_extent().width <= figure.bbox.width:
            break
        legend.remove()
    figure.suptitle(literal(model.name))
    return figure


def _signals(
    figure: Figure | None,
    model: Model,
    runs: Mapping[str, Trace],
    styles: Styles,
    below: int,
    has_truth: bool = True,
) -> tuple[Figure, list[Any]]:
    """Estimates on the left and errors on the right, over `below` empty panels."""
    first, errors = next(iter(runs.values())), {name: run.errors for name, run in runs.items()}
    names = list(dict.fromkeys(name for run in runs.values() for name in run.estimates))
    scored = list(dict.fromkeys(name for table in errors.values() for name in table))
    has_overview, count = max(len(names), len(scored)) > MOST_SHOWN and bool(scored), len(scored)
    shown, scored = names[:MAX_ROWS], scored[:MAX_ROWS]
    if has_overview:
        late = {label: _late_rms(table) for label, table in errors.items()}
        scored = largest(next(filter(None, late.values())), _WORST_ROWS)
        shown = scored if has_truth else names[:_WORST_ROWS]
    heights = [1.7 * max(len(shown), len(scored)) + 0.5, *[2.6] * (has_overview + bool(below))]
    figure = sized_figure(figure, 11, sum(heights) + 0.7)
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    halves = grid[0].subgridspec(1, 2 if scored else 1)

    more = f" (the first {len(shown)} of {len(names):,})" if len(names) > len(shown) else ""
    worst = f" (the worst {len(scored)} of {count:,})" if has_overview else ""
    if has_overview and has_truth:
        partly = f" ({len(shown)} of {len(names):,}: the worst with a true value)"
        more = worst if count == len(names) else partly
    panels = _column(figure, halves[0], shown, f"estimate{more}", model)
    for axes, name in zip(panels, shown, strict=True):
        curves = {
            label: run.estimates[name] for label, run in runs.items() if name in run.estimates
        }
        for label, values in curves.items():
            draw_line(axes, first.t, values, styles[label])
            bands = runs[label].bands  # around the estimate, where there is no error to show
            if name in runs[label].std:
                draw_band(axes, first.t, values, 2 * runs[label].std[name], styles[label])
            elif name in runs[label].bounds:
                draw_band(axes, first.t, values, runs[label].bounds[name], styles[label], 0.12)
            elif has_truth and name not in scored and bands and name in bands.bounds:
                draw_band(axes, first.t, values, np.array(bands.bounds[name]), styles[label], 0.18)
                _write_bound(axes, bands.bounds[name], styles[label]["color"])
            _mark_restarts(axes, runs[label], values, styles[label])
        if name in first.truth:
            draw_line(axes, first.t, first.truth[name], _TRUTH)
            _frame_estimates(axes, first.truth[name], list(curves.values()))
    if scored:
        title = f"output less its prediction{worst}"
        title = "error (the start may be off the scale)" if has_truth else title
        panels = _column(figure, halves[1], scored, title, model)
        for axes, name in zip(panels, scored, strict=True):
            curves = {label: table[name] for label, table in errors.items() if name in table}
            for label, values in curves.items():
                draw_line(axes, first.t, values, styles[label])
            reach = max(_reach(values[len(values) // 5 :]) for values in curves.values())
            if 0 < reach < 1e100:
                axes.set_ylim(-1.5 * reach, 1.5 * reach)
            if has_truth:
                _draw_rms_bands(axes, name, runs, styles)
                for label, run in runs.items():
                    if name in run.std:  # around the estimate, it is often thinner than the line
                        draw_band(axes, first.t, 0 * first.t, 2 * run.std[name], styles[label])
    if has_overview:
        _draw_overview(figure.add_subplot(grid[1]), late, runs, styles, has_truth)
    row = grid[-1].subgridspec(1, below) if below else None
    return figure, [figure.add_subplot(row[index]) for index in range(below)] if row else []


def _late_rms(errors: Mapping[str, Array]) -> dict[str, float]:
    """Over the second half, without what is not known. Squares of a runaway would overflow."""
    found = {}
    for name, values in errors.items():
        late = values[len(values) // 2 :]
        known = late[~np.isnan(late)].clip(-1e100, 1e100)
        found[name] = math.sqrt(np.mean(known**2)) if len(known) else math.nan
    return found


def _draw_overview(
    axes: Any,
    errors: Mapping[str, Mapping[str, float]],
    runs: Mapping[str, Trace],
    styles: Styles,
    has_truth: bool,
) -> None:
    """A dot for each state, in the model's order, and a dash for its proved bound."""
    names = list(dict.fromkeys(name for table in errors.values() for name in table))
    for label, table in errors.items():
        colour, bands = styles[label]["color"], runs[label].bands
        size = 1 + 1.6 * styles[label]["linewidth"]
        dots = {"ms": size, "mew": 0, "c": colour, "zorder": styles[label].get("zorder", 2)}
        axes.plot([table.get(name, math.nan) for name in names], "o", **dots)
        if has_truth and bands:
            bounds = [bands.bounds.get(name, math.nan) for name in names]
            whose = f" of {literal(label)}" if len(runs) > 1 else ""
            where = ", on the discretised model" * bands.is_discretised
            text = f"proved bound on the steady RMS error{whose}{where}"
            axes.plot(bounds, "_", ms=4, c=colour, alpha=0.6, label=text)
    make_logarithmic(axes, "")
    if axes.get_legend_handles_labels()[0]:
        low, high = axes.get_ylim()
        axes.set_ylim(low, high * (high / low) ** 0.15)  # room for the legend
        axes.legend(fontsize="small", loc="upper right", borderaxespad=0.2, markerscale=2)
    ticks = np.unique(np.linspace(0, len(names) - 1, 11).round().astype(int))
    axes.set_xticks(ticks, [literal(names[tick]) for tick in ticks])
    what = "error of each state" if has_truth else "residual of each output"
    axes.set_title(f"RMS {what}, over the second half", fontsize="medium")


def _draw_rms_bands(axes: Any, state: str, runs: Mapping[str, Trace], styles: Styles) -> None:
    """Around zero error. One that would flatten the curves is left to fill the panel."""
    low, high = axes.get_ylim()
    bounds = {
        label: run.bands.bounds[state]
        for label, run in runs.items()
        if run.bands and state in run.bands.bounds
    }
    for place, (label, bound) in enumerate(bounds.items()):
        colour, fits = styles[label]["color"], bound < _WIDEST_BAND * high
        axes.axhspan(-bound, bound, color=colour, alpha=0.18, linewidth=0, zorder=0)
        if fits:
            low, high = min(low, -1.25 * bound), max(high, 1.25 * bound)
            for edge in (-bound, bound):  # the noise would hide the band
                axes.axhline(edge, color="black", linewidth=0.7, linestyle=":", zorder=5)
        _write_bound(axes, bound, colour, place, "" if fits else ", off the scale")
    axes.set_ylim(low, high)


def _write_bound(axes: Any, bound: float, colour: str, line: int = 0, remark: str = "") -> None:
    box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
    at = {"transform": axes.transAxes, "ha": "right", "va": "top", "zorder": 6}
    text = f"steady RMS error ≤ {rounded_up(bound, 2)}{remark}"
    axes.text(0.99, 0.96 - 0.15 * line, text, color=colour, size="small", bbox=box, **at)


def _band_label(bands: RmsBands, name: str | None) -> str:
    whose = f" of {literal(name)}" if name else ""
    where = ", on the discretised model" if bands.is_discretised else ""
    return (
        f"± proved bound on the steady RMS error{whose}\n"
        f"under the declared noise{where} (not a limit on peaks)"
    )


def _column(figure: Figure, place: Any, names: Sequence[str], title: str, model: Model) -> Any:
    panels = place.subgridspec(len(names), 1).subplots(sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, names, strict=True):
        axes.set_ylabel(literal(name))
        axes.grid(alpha=0.3)
    panels[0].set_title(title, fontsize="medium")
    panels[-1].set_xlabel(_time_label(model))
    figure.align_ylabels(panels)
    return panels


def _time_label(model: Model) -> str:
    return "step" if model.discrete else "t"


def _reach(values: Array) -> float:
    finite = np.abs(values[np.isfinite(values)])
    return float(np.quantile(finite, 0.99)) if len(finite) else 0.0


def _frame_estimates(axes: Any, truth: Array, curves: list[Array]) -> None:
    """Keep a runaway or a peaking estimate from flattening the rest."""
    known = np.concatenate([truth, *(curve[:1] for curve in curves)])
    known = known[np.isfinite(known)]
    width = np.ptp(known) if len(known) else 0.0
    if np.ptp(truth) == 0:  # a constant has no scale of its own, so the later errors give it one
        reaches = [_reach((curve - truth)[len(truth) // 5 :]) for curve in curves]
        width = max(width, 2 * np.median(reaches))
    if 0 < width < 1e100:
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, known.min() - width), min(high, known.max() + width))


def _mark_restarts(axes: Any, run: Trace, values: Array, style: Mapping[str, Any]) -> None:
    rows = np.searchsorted(run.t, run.restarts[:MAX_POINTS]).clip(max=len(run.t) - 1)
    if len(rows):
        axes.plot(run.t[rows], values[rows], color=style["color"], **_RESTART)


def _smoothed(norm: Array) -> Array:
    """The RMS over each 250th of the run, at its first row. On a log scale, noise is a thicket."""
    known = np.flatnonzero(norm < 1e150)
    firsts = np.arange(0, len(known), max(len(known) // 250, 1))
    means = np.add.reduceat(norm[known] ** 2, firsts) / np.diff(firsts, append=len(known))
    smoothed = np.full(len(norm), np.nan)
    smoothed[known[firsts]] = np.where(means > 0, np.sqrt(means), np.nan)
    return smoothed


def _draw_envelopes(axes: Any, model: Model, runs: Mapping[str, Trace], styles: Styles) -> None:
    for name, run in runs.items():
        norm = np.full(len(run.t), np.nan) if run.norm is None else run.norm
        whose = f" of {literal(name)}" if len(runs) > 1 else ""
        draw_line(
            axes, run.t, np.where(norm > 0, norm, np.nan), styles[name] | {"label": f"error{whose}"}
        )
        if run.envelope is not None and np.isfinite(run.envelope).any():
            bound = {"linestyle": ":", "linewidth": 2, "label": f"certified bound{whose}"}
            draw_line(
                axes, run.t, np.where(run.envelope > 0, run.envelope, np.nan), styles[name] | bound
            )
    make_logarithmic(axes, _time_label(model))
    axes.legend(fontsize="small", loc="upper right")
