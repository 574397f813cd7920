"""Nonlinear state observers with checkable certificates."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import CertificateError, InputError, NoDesignError, ObsynthError

if TYPE_CHECKING:
    from .models import catalogue
    from .numeric.certificates.certificate import Certificate
    from .numeric.design.auto import design
    from .numeric.design.designs import Design, load_design
    from .numeric.evaluation.campaigns import Campaign, campaign
    from .numeric.evaluation.comparison import Comparison, compare
    from .numeric.fitting.fit import fit
    from .numeric.fitting.result import Fit
    from .numeric.logs import Log, read_log
    from .numeric.runtime.ecosystem import from_control, initial_state, to_casadi, to_control
    from .numeric.runtime.export import export
    from .numeric.runtime.replay import replay
    from .numeric.runtime.runs import Run
    from .numeric.runtime.simulate import simulate
    from .numeric.runtime.stream import Stream, stream
    from .symbolic.bounds import Bounds, bounds
    from .symbolic.language.functions import der
    from .symbolic.model import Model
    from .symbolic.model_file import load_model

__version__ = "0.1.0"

# Imported on first use: SymPy alone takes longer to load than `obsynth --help` may.
_HOMES = {
    "models": ("catalogue",),
    "symbolic.model_file": ("load_model",),
    "numeric.evaluation.campaigns": ("Campaign", "campaign"),
    "numeric.certificates.certificate": ("Certificate",),
    "numeric.evaluation.comparison": ("Comparison", "compare"),
    "numeric.design.designs": ("Design", "load_design"),
    "numeric.design.auto": ("design",),
    "numeric.runtime.ecosystem": ("from_control", "initial_state", "to_casadi", "to_control"),
    "numeric.runtime.export": ("export",),
    "numeric.fitting.fit": ("fit",),
    "numeric.fitting.result": ("Fit",),
    "numeric.logs": ("Log", "read_log"),
    "numeric.runtime.replay": ("replay",),
    "numeric.runtime.runs": ("Run",),
    "numeric.runtime.simulate": ("simulate",),
    "numeric.runtime.stream": ("Stream", "stream"),
    "symbolic.bounds": ("Bounds", "bounds"),
    "symbolic.language.functions": ("der",),
    "symbolic.model": ("Model",),
}

__all__ = [
    "Bounds", "Campaign", "Certificate", "CertificateError", "Comparison", "Design", "Fit",
    "InputError", "Log", "Model", "NoDesignError", "ObsynthError", "Run", "Stream", "bounds",
    "campaign", "catalogue", "compare", "der", "design", "export", "fit", "from_control",
    "initial_state", "load_design", "load_model", "read_log", "replay", "simulate", "stream",
    "to_casadi", "to_control",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module 'obsynth' has no attribute '{name}'")


def __dir__() -> list[str]:
    return list(__all__)
