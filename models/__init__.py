"""The catalogue: model files to run as they are, or to copy."""

from pathlib import Path


def catalogue() -> dict[str, Path]:
    """Return the models that come with obsynth, as a dict from each name to its file."""
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}
