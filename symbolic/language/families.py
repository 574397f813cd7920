"""SymPy functions that carry data, such as a table's, outside of their arguments."""

from __future__ import annotations

from typing import Any, ClassVar
from weakref import WeakValueDictionary

import sympy as sp

_members: WeakValueDictionary[str, type] = WeakValueDictionary()


class Family(sp.Function):  # type: ignore[misc]
    """A member is a subclass, so that nothing that walks an expression meets the data."""

    data: ClassVar[dict[str, Any]]

    @classmethod
    def member(cls, name: str, data: dict[str, Any]) -> Any:
        """`name` must tell all members apart: SymPy sorts by it, and `lambdify` calls it."""
        known = _members.get(name)
        return known or _members.setdefault(name, type(name, (cls,), {**data, "data": data}))

    def _eval_is_real(self) -> bool:
        return True  # wherever it is defined, which the bounds prove

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        kind = type(self)
        return _rebuilt, (kind.__base__, kind.__name__, self.data, self.args)


def _rebuilt(family: type[Family], name: str, data: dict[str, Any], arguments: Any) -> Any:
    return family.member(name, data)(*arguments)
