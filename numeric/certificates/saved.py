"""The file of a saved design. Nothing in it is believed until its method has checked it."""

import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from ... import __version__
from ..._files import PathLike, read_text
from ..._plain import plain
from ...errors import InputError, located
from ...symbolic.model import Model
from ...symbolic.model_file import model_from_table
from .records import Record, entry

FORMAT = "obsynth-design"
#: The newest. A file is written in the oldest version that can hold it.
VERSION = 2
#: A design of 500 states takes about 9 MB, and the size grows with their square.
MAX_FILE_BYTES = 200_000_000
_LONG_ROW = 24
_ORDERED_TABLES = ("dynamics", "outputs", "parameters")


class Recorded:
    """All that defines an observer and its proof."""

    def __init__(self, model: Model, method: str, record: Record):
        self.model, self.method, self._record = model, method, plain(record)


class Saved(NamedTuple):
    design: Recorded
    #: The guarantee as the file states it.
    claims: dict[str, Any] | None
    alternatives: Mapping[str, str]
    #: Those with which the design was made. None where the file does not tell.
    options: Mapping[str, Any] | None
    #: Since version 2: the bounds for each state as the file states them, and their "proof".
    state_bounds: dict[str, Any] | None = None

    def to_dict(self) -> dict[str, Any]:
        declaration = self.design.model.to_dict()
        added = {} if self.state_bounds is None else {"state_bounds": self.state_bounds}
        return {
            "format": FORMAT,
            "version": 2 if added else 1,
            "written_by": f"obsynth {__version__}",
            "method": self.design.method,
            "model": declaration,
            # Tools sort the keys of JSON objects, and these give rows and columns their meaning.
            "order": {table: list(declaration.get(table, ())) for table in _ORDERED_TABLES},
            "solution": plain(self.design._record),
            "certificate": self.claims,
            "alternatives": dict(self.alternatives),
            "options": self.options,
            **added,
        }


def as_text(data: Any, margin: str = "\n") -> str:
    """Indented JSON, with each long row of a matrix on one line."""
    inner = margin + " "
    if isinstance(data, dict) and data:
        parts = [f"{as_text(str(key))}: {as_text(value, inner)}" for key, value in data.items()]
        return "{" + inner + f",{inner}".join(parts) + margin + "}"
    is_nested = isinstance(data, list | tuple) and data
    if is_nested and (len(data) <= _LONG_ROW or isinstance(data[0], list | dict)):
        return "[" + inner + f",{inner}".join(as_text(part, inner) for part in data) + margin + "]"
    return json.dumps(data, ensure_ascii=False, separators=(",", ":"))


def read_saved(path: PathLike) -> Saved:
    text = read_text(path, max_bytes=MAX_FILE_BYTES)
    with located(path):
        try:
            saved = json.loads(text, parse_constant=lambda _: math.nan)
        except (ValueError, RecursionError) as error:
            if FORMAT in text:
                raise InputError(
                    f"the design is damaged: {error}. Make it again with 'obsynth design'."
                ) from None
            saved = None
        if not isinstance(saved, dict) or saved.get("format") != FORMAT:
            raise InputError("not a design. Make one with 'obsynth design MODEL -o FILE'.")
        if entry(saved, "version", (int, float)) not in range(1, VERSION + 1):
            raise InputError(
                f"its format version is {saved['version']}, and this obsynth reads versions "
                f"up to {VERSION}. Upgrade obsynth."
            )
        has_bounds = saved["version"] > 1 or "state_bounds" in saved
        return Saved(
            Recorded(_model(saved), entry(saved, "method", str), entry(saved, "solution", dict)),
            entry(saved, "certificate", (dict, type(None))),
            {method: str(why) for method, why in entry(saved, "alternatives", dict).items()},
            entry(saved, "options", (dict, type(None))) if "options" in saved else None,
            entry(saved, "state_bounds", dict) if has_bounds else None,
        )


def _model(saved: Record) -> Model:
    declaration = entry(saved, "model", dict)
    for table, names in entry(saved, "order", dict).items():
        if isinstance(declaration.get(table), dict) and isinstance(names, list):
            known = [name for name in names if isinstance(name, str) and name in declaration[table]]
            declaration[table] = dict.fromkeys(known) | declaration[table]
    with located("model"):
        return model_from_table(declaration)
