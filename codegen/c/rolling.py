"""Many assignments of one shape as a loop.

A large model repeats a few formulas, and so does all that copies or adds its state. Written out,
they cost an optimising compiler minutes. Indices and constants that follow no rule go into tables.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

_HOLE = re.compile(r"((?<=\[)\d+(?=\])|(?<![\w.])\d+(?:\.\d*(?:e[-+]?\d+)?|e[-+]?\d+)f?)")
#: The fewest assignments that make a loop, and that make a loop of their own where it saves tables.
_FEWEST, _LONG_RUN = 6, 48

_Shape = tuple[str, ...]
_Row = list[str]


def alike(texts: Iterable[str]) -> list[list[int]]:
    """The positions of the texts, grouped where they differ only in indices and constants."""
    groups = defaultdict(list)
    for position, text in enumerate(texts):
        groups[_HOLE.sub("", text)].append(position)
    return list(groups.values())


def rolled(assignments: Iterable[str], real: str) -> Iterator[str]:
    """Statements with the same effect. None of the assignments may read what another writes."""
    groups: dict[_Shape, list[_Row]] = defaultdict(list)
    for assignment in assignments:
        parts = _HOLE.split(assignment)
        groups[tuple(parts[::2])].append(parts[1::2])
    for shape, rows in groups.items():
        for run in _runs(rows, [text.endswith("[") for text in shape[:-1]]):
            if len(run) < _FEWEST:
                yield from (_filled(shape, row) for row in run)
            else:
                yield from _loop(shape, run, real)


def _runs(rows: list[_Row], is_index: list[bool]) -> Iterator[list[_Row]]:
    """Each long stretch whose indices advance evenly, and then all the rest."""
    indices = [[int(row[k]) for row in rows] for k, chosen in enumerate(is_index) if chosen]
    steps = list(zip(*(map(int.__sub__, column[1:], column) for column in indices), strict=True))
    rest, first = [], 0
    while first < len(rows):
        last = first
        while last < len(steps) and steps[last] == steps[first]:
            last += 1
        if last - first >= _LONG_RUN:
            yield rows[first : last + 1]
            first = last + 1
        else:
            rest.append(rows[first])
            first += 1
    yield rest


def _loop(shape: _Shape, rows: list[_Row], real: str) -> Iterator[str]:
    tables: dict[tuple[str, tuple[str, ...]], str] = {}

    def varying(before: str, column: tuple[str, ...]) -> str:
        if len(set(column)) == 1:
            return column[0]
        kind = real
        if before.endswith("["):
            first, second = map(int, column[:2])
            step = second - first
            if all(int(entry) == first + step * k for k, entry in enumerate(column)):
                moved = "i" if abs(step) == 1 else f"{abs(step)} * i"
                return f"{first} {'-+'[step > 0]} {moved}" if first else moved
            kind = "short" if max(map(int, column)) < 2**15 else "long"
        return tables.setdefault((kind, column), f"each{len(tables)}") + "[i]"

    holes = list(map(varying, shape, zip(*rows, strict=True)))
    loop = f"for (long i = 0; i < {len(rows)}; ++i) {_filled(shape, holes)}"
    if not tables:
        yield loop
        return
    yield "{"
    for (kind, column), name in tables.items():
        yield f"    static const {kind} {name}[] = {{{', '.join(column)}}};"
    yield from (f"    {loop}", "}")


def _filled(shape: _Shape, holes: Sequence[str]) -> str:
    return "".join(text + hole for text, hole in zip(shape, [*holes, ""], strict=True))
