"""The catalogue: model files to run as they are, or to copy."""

from pathlib import Path


def catalogue() -> dict[str, Path]:
    """The name and the file of every model that comes with obsynth."""
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}
