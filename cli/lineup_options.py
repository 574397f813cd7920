"""The options that `compare` and `campaign` share."""

import argparse
from typing import Any

from ..errors import InputError
from .design_options import add_design_options, has_design_options, make_design
from .estimator_options import add_tuning_options, estimator_options
from .scenario_options import add_scenario_options, scenario_of


def add_lineup_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", metavar="MODEL", help="a model file, a catalogue name or a saved design (.json)"
    )
    parser.add_argument(
        "--design",
        action="append",
        default=[],
        metavar="FILE",
        help="use this saved design in place of a new one (repeatable)",
    )
    parser.add_argument("--no-observer", action="store_true", help="run the baselines alone")
    parser.add_argument(
        "--window", metavar="START,END", help="score these times only; an empty end is left open"
    )
    add_scenario_options(parser)
    group = parser.add_argument_group("baselines")
    group.add_argument("--baselines", metavar="A,B", help="any of ekf, ukf and mhe (default: all)")
    add_tuning_options(group)
    add_design_options(parser)


def lineup_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `compare` and `campaign`, all but the model and the designs."""
    options = {"window": _window(arguments.window), "baselines": arguments.baselines}
    given = {name: value for name, value in options.items() if value is not None}
    return given | estimator_options(arguments) | scenario_of(arguments)


def open_model(arguments: argparse.Namespace) -> tuple[Any, list[Any]]:
    """The model, and the saved designs that were named."""
    from ..numeric.design.designs import is_design, load_design
    from ..symbolic.model_file import load_model

    is_saved = is_design(arguments.model)
    saved = [load_design(path) for path in [arguments.model] * is_saved + arguments.design]
    return saved[0].model if is_saved else load_model(arguments.model), saved


def designs_for(arguments: argparse.Namespace, model: Any, saved: list[Any]) -> list[Any]:
    asked = has_design_options(arguments)
    if arguments.no_observer and (saved or asked):
        raise InputError("--no-observer does not go with a design or its options. Leave one out.")
    # Options ask for a new design, which then runs beside the saved ones.
    is_wanted = asked or not (saved or arguments.no_observer)
    return [*saved, make_design(arguments, model)] if is_wanted else saved


def _window(text: str | None) -> tuple[float | None, float | None] | None:
    if text is None:
        return None
    try:
        start, end = (float(word) if word.strip() else None for word in text.split(","))
    except ValueError:
        raise InputError(
            f"--window takes START,END, as '300,4000' or '300,', not '{text}'."
        ) from None
    return start, end
