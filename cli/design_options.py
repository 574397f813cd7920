"""The options that every command which designs an observer takes."""

from __future__ import annotations

import argparse
import json
from typing import TYPE_CHECKING, Any

from .._plain import plain
from ..errors import InputError
from ..numeric.methods import METHODS
from .output import certificate_data

if TYPE_CHECKING:
    from ..numeric.design.designs import Design
    from ..symbolic.model import Model


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not a list of numbers, like 0,50") from None


#: keyword: (placeholder, type, help)
_OPTIONS: dict[str, tuple[str, Any, str]] = {
    "decay": ("A", float, "ask for |e(t)| <= c exp(-A t) |e(0)| (default: chosen)"),
    "objective": ("NAME", str, "what the gain minimises: h2 (default), hinf or iss"),
    "max_gain": ("G", float, "a limit on the gain's spectral norm"),
    "form": ("NAME", str, "vertices or multipliers (default: chosen)"),
    "injection": ("NAME", str, "y inside the nonlinear terms: none, measured or full"),
    "solver": ("NAME", str, "sdp or riccati (default: the SDP wherever it is quick)"),
    "dt": ("H", float, "design and certify for this sample period"),
    "max_dt": ("H2", float, "certify any steps from --dt up to this: jitter and lost samples"),
    "startup_decay": ("A", float, "start with a faster gain, then switch to the quiet one"),
    "switch_time": ("T", float, "when the start-up gain ends (default: from the envelope)"),
    "reject_hz": ("F,..", _numbers, "cancel hum of these frequencies on the outputs; 0 is a bias"),
}


def add_design_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("design")
    group.add_argument(
        "--method",
        default="auto",
        metavar="M",
        help=f"auto (default), or one of {', '.join(METHODS)}",
    )
    for name, (placeholder, kind, summary) in _OPTIONS.items():
        flag = "--" + name.replace("_", "-")
        group.add_argument(flag, metavar=placeholder, type=kind, help=summary)
    group.add_argument(
        "--option",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any other option of the method; VALUE is JSON or a word",
    )


def make_design(arguments: argparse.Namespace, model: Model) -> Design:
    from ..numeric.design.auto import design

    options = {name: getattr(arguments, name) for name in _OPTIONS}
    for assignment in arguments.option:
        name, equals, text = assignment.partition("=")
        name = name.replace("-", "_")
        if not equals or name in ("model", "method"):
            raise InputError(f"--option takes NAME=VALUE of a method's option, not '{assignment}'.")
        try:
            options[name] = json.loads(text)
        except (ValueError, RecursionError):
            options[name] = text
    return design(model, arguments.method, **options)


def summary(design: Design) -> dict[str, Any]:
    """A design as `design` and `verify` print it."""
    from ..numeric.design.summary import status

    return {
        "model": design.model.name,
        "method": design.method,
        "certified": design.certified,
        "status": status(design.certificate),
        "decay": design.decay,
        "gain": design.gain,
        "certificate": certificate_data(design.certificate),
        "rms_bounds": design.rms_bounds,
        "rms_step": design.rms_step,
        "peak_gains": design.peak_gains,
        "details": plain(design.details),
        "notes": design.notes,
        "alternatives": design.alternatives,
    }


def has_design_options(arguments: argparse.Namespace) -> bool:
    given = (getattr(arguments, name) is not None for name in _OPTIONS)
    return arguments.method != "auto" or bool(arguments.option) or any(given)
