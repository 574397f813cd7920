"""The options that choose an estimator and tune the filters."""

import argparse
from typing import Any

from ..errors import InputError
from ..numeric.runtime import ESTIMATORS

SOURCE_HELP = "a file from 'obsynth design'; for a plain filter, also a model"


def add_estimator_options(parser: argparse.ArgumentParser, *, for_export: bool = False) -> None:
    group = parser.add_argument_group("the estimator")
    group.add_argument(
        "--estimator",
        choices=ESTIMATORS[:-1] if for_export else ESTIMATORS,
        default="observer",
        help="guarded is an EKF with a certificate; plain filters have none (default: observer)",
    )
    group.add_argument(
        "--gate",
        type=float,
        metavar="SIGMAS",
        help="treat a sample as missing if it is so many standard deviations from its prediction",
    )
    if not for_export:
        group.add_argument(
            "--std", action="store_true", help="add the filter's standard deviations"
        )
        group.add_argument(
            "--smooth", action="store_true", help="let a plain filter use later samples too"
        )
    add_tuning_options(group, with_mhe=not for_export)


def add_tuning_options(group: Any, *, with_mhe: bool = True) -> None:
    group.add_argument(
        "--p0",
        metavar="A,B",
        help="the filters' first variances: one for each state, or NAME=VALUE,..",
    )
    group.add_argument(
        "--assumed-noise", metavar="NAME=STD,..", help="levels for the filters in place of [noise]"
    )
    if with_mhe:
        group.add_argument("--mhe-horizon", type=int, metavar="N", help="in samples (default 20)")


def estimator_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords for those of the options that the command has, and that were given."""
    names = ("estimator", "gate", "std", "smooth", "mhe_horizon")
    options = {name: getattr(arguments, name, None) for name in names}
    options["P0"] = numbers(arguments.p0, "--p0")
    options["assumed_noise"] = numbers(arguments.assumed_noise, "--assumed-noise")
    return {name: value for name, value in options.items() if value is not None}


def numbers(text: str | None, option: str) -> Any:
    """A list from "1,2", or a table from "a=1,b=2"."""
    if text is None:
        return None
    pairs = [word.rpartition("=") for word in text.split(",")]
    try:
        values = [float(value) for _, _, value in pairs]
    except ValueError:
        raise InputError(f"{option} takes numbers, as 1,2 or as a=1,b=2, not '{text}'.") from None
    names = [name.strip() for name, _, _ in pairs]
    if not any(names):
        return values
    if not all(names) or len(set(names)) < len(names):
        raise InputError(f"{option}: name every value or none, and each name once.")
    return dict(zip(names, values, strict=True))
