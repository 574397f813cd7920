"""Nonlinear state observers with checkable certificates."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import CertificateError, InputError, NoDesignError, ObsynthError

if TYPE_CHECKING:
    from .models import catalogue, load_model
    from .numeric.campaigns import Campaign, campaign
    from .numeric.certificate import Certificate
    from .numeric.comparison import Comparison, compare
    from .numeric.designs import Design, design, load_design
    from .numeric.ecosystem import from_control, initial_state, to_casadi, to_control
    from .numeric.exporting import export
    from .numeric.logs import Log, read_log
    from .numeric.replaying import replay
    from .numeric.runs import Run
    from .numeric.simulation import simulate
    from .numeric.streaming import Stream, stream
    from .symbolic.bounds import Bounds, bounds
    from .symbolic.functions import der
    from .symbolic.model import Model

__version__ = "0.1.0"

# Imported on first use: SymPy alone takes longer to load than `obsynth --help` may.
_HOMES = {
    "models": ("catalogue", "load_model"),
    "numeric.campaigns": ("Campaign", "campaign"),
    "numeric.certificate": ("Certificate",),
    "numeric.comparison": ("Comparison", "compare"),
    "numeric.designs": ("Design", "design", "load_design"),
    "numeric.ecosystem": ("from_control", "initial_state", "to_casadi", "to_control"),
    "numeric.exporting": ("export",),
    "numeric.logs": ("Log", "read_log"),
    "numeric.replaying": ("replay",),
    "numeric.runs": ("Run",),
    "numeric.simulation": ("simulate",),
    "numeric.streaming": ("Stream", "stream"),
    "symbolic.bounds": ("Bounds", "bounds"),
    "symbolic.functions": ("der",),
    "symbolic.model": ("Model",),
}

__all__ = [
    "Bounds", "Campaign", "Certificate", "CertificateError", "Comparison", "Design", "InputError",
    "Log", "Model", "NoDesignError", "ObsynthError", "Run", "Stream", "bounds", "campaign",
    "catalogue", "compare", "der", "design", "export", "from_control", "initial_state",
    "load_design", "load_model", "read_log", "replay", "simulate", "stream", "to_casadi",
    "to_control",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module 'obsynth' has no attribute '{name}'")


def __dir__() -> list[str]:
    return list(__all__)
