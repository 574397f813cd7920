"""The catalogue: model files to run as they are, or to copy."""

from __future__ import annotations

from pathlib import Path

from .._files import PathLike
from ..errors import InputError, suggest
from ..symbolic.model import Model
from ..symbolic.model_file import read_model

__all__ = ["catalogue", "load_model"]


def catalogue() -> dict[str, Path]:
    """The name and the file of every model that comes with obsynth."""
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}


def load_model(source: PathLike) -> Model:
    """Read a model file, or the catalogue model of that name."""
    path, known = Path(source), catalogue()
    if str(source) in known and not path.is_file():
        return read_model(known[str(source)])
    if not path.exists():
        raise InputError(
            f"'{source}' is neither a file nor a catalogue model. {suggest(path.stem, known)}"
        )
    return read_model(path)
