"""Warning filters for one thread. `catch_warnings` acts on all, and threads can leave it on."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Literal

_rules: ContextVar[tuple[tuple[str, type[Warning]], ...]] = ContextVar("rules", default=())
_lock = threading.Lock()
#: An entry for each open block of any thread.
_open: list[str] = []
#: The lists that hold the filters below. Another's `catch_warnings` swaps the list for a copy.
_changed: dict[int, Any] = {}


class _ByThread(type):
    """A category that matches what the warning thread's innermost rule gives its action."""

    def __subclasscheck__(cls, category: type) -> bool:
        actions = (action for action, kind in _rules.get() if issubclass(category, kind))
        return next(actions, None) == cls.__name__


_FILTERS: list[Any] = [
    (action, None, _ByThread(action, (Warning,), {}), None, 0) for action in ("ignore", "error")
]


@contextmanager
def filtered(
    action: Literal["ignore", "error"], category: type[Warning] = Warning
) -> Iterator[None]:
    """Ignore or raise this thread's warnings. The last block to end takes the filters away."""
    with _lock:
        _open.append(action)
        if warnings.filters[: len(_FILTERS)] != _FILTERS:
            for own, _, kind, _, _ in reversed(_FILTERS):
                warnings.simplefilter(own, kind)
        _changed[id(warnings.filters)] = warnings.filters
    token = _rules.set(((action, category), *_rules.get()))
    try:
        yield
    finally:
        _rules.reset(token)
        with _lock:
            _open.pop()
            if not _open:
                _changed[id(warnings.filters)] = warnings.filters
                for filters in _changed.values():
                    for entry in _FILTERS:
                        with suppress(ValueError):
                            filters.remove(entry)
                _changed.clear()
