"""A model that is given by its matrices, as the declaration that it stands for."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...errors import InputError, located
from .declaration import is_list, listed, names_in
from .elements import explicit
from .printing import to_text

#: For each list of names: its default letter, and the matrices with a column (or row) for each.
_NAMED = {
    "states": ("x", "A", 1),
    "outputs": ("y", "C", 0),
    "inputs": ("u", "BD", 1),
    "unknown_inputs": ("w", "FG", 1),
}


def matrix_declaration(
    matrices: Mapping[str, Any], phi: Any, given: Mapping[str, Any]
) -> dict[str, Any]:
    """The arguments of `Model` for E x' = A x + B u + F w + H phi, y = C x + D u + G w."""
    for key in {"dynamics", "equations"} & given.keys():
        raise InputError(f"the matrices take the place of '{key}'. Leave it out.")
    tables = {
        key: _texts(key, value)
        for key, value in matrices.items()
        if value is not None or key in "AC"
    }
    names = {}
    for kind, (letter, keys, axis) in _NAMED.items():
        count = next((tables[key].shape[axis] for key in keys if key in tables), 0)
        default = [f"{letter}{number + 1}" for number in range(count)]
        names[kind] = names_in(given.get(kind, default), kind)
    x, y, u, w = names.values()
    if len(set(y)) < len(y):
        raise InputError("outputs: a name is given twice. Rename one.")
    with located("phi"):
        entries = [] if phi is None else listed(phi if is_list(phi) else [phi], "it")
        terms = [f"({to_text(entry)})" for entry in entries]
    if terms and "H" not in tables:
        if len(terms) != len(x):
            raise InputError(f"phi has {len(terms)} entries for {len(x)} states. Give H too.")
        tables["H"] = _texts("H", np.eye(len(x), dtype=int))
    rates = [f"der({name})" for name in x]
    factors = {"A": x, "B": u, "F": w, "H": terms, "C": x, "D": u, "G": w, "E": rates}
    for key, table in tables.items():
        wanted = len(y if key in "CDG" else x), len(factors[key])
        if table.shape != wanted:
            raise InputError(
                f"{key} is {table.shape[0]} x {table.shape[1]}, and must be {wanted[0]} x "
                f"{wanted[1]} to fit the other matrices, the names and phi."
            )

    def side(keys: str, row: int) -> str:
        pairs = [zip(tables[key][row], factors[key], strict=True) for key in keys if key in tables]
        return _sum([pair for group in pairs for pair in group])

    declaration = {**given, **names}
    declaration["outputs"] = {name: side("CDG", row) for row, name in enumerate(y)}
    if "E" in tables:
        declaration["equations"] = [f"{side('E', i)} = {side('ABFH', i)}" for i in range(len(x))]
    else:
        declaration["dynamics"] = [side("ABFH", row) for row in range(len(x))]
    return declaration


def _texts(key: str, matrix: Any) -> Any:
    """The entries as model text. A flat list is a row of C or D, and a column of the others."""
    matrix = explicit(matrix)
    entries = np.array(matrix.tolist() if hasattr(matrix, "tolist") else matrix, dtype=object)
    if entries.ndim < 2:
        entries = entries.reshape((1, -1) if key in "CD" else (-1, 1))
    with located(key):
        if entries.ndim > 2 or any(is_list(entry) for entry in entries.flat):
            raise InputError("a matrix is a list of rows of equal length.")
        texts = [to_text(explicit(entry)).removesuffix(".0") for entry in entries.flat]
    return np.array(texts, dtype=object).reshape(entries.shape)


def _sum(products: Sequence[tuple[str, str]]) -> str:
    text = ""
    for weight, factor in products:
        sign, size = "+", f"({weight})"
        if weight.removeprefix("-").replace(".", "", 1).isdigit():
            sign, size = "-" if weight.startswith("-") else "+", weight.removeprefix("-")
        if size != "0" and factor != "(0)":
            text += f" {sign} {factor}" if size == "1" else f" {sign} {size}*{factor}"
    return ("-" + text[3:] if text.startswith(" -") else text[3:]) or "0"
