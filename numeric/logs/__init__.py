"""Measured logs, from files as people save them and from arrays."""

from .log import Log, time_text
from .reading import read_log

__all__ = ["Log", "read_log", "time_text"]
