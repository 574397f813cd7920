"""Fitted values put into a model, and into its file with the comments and layout kept."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import tomlkit
from tomlkit.items import InlineTable, String

from ..._files import read_text
from ...symbolic.language.declaration import rate_of
from ...symbolic.model import Model
from ...symbolic.model_file import strict_toml
from ...symbolic.table_files import with_lists
from . import tables

#: What an earlier fit put at the end of a comment.
_REMARK = re.compile(r"\s*[#;] fitted(?:[:,][^#;]*)?$")


class Change(NamedTuple):
    #: A number, a range or an expression. For a table, the text of its values by number.
    value: float | list[float] | str | Mapping[int, str]
    remark: str = "fitted"


#: By section and key.
Changes = Mapping[tuple[str, str], Change]


def _changed(old: Any, change: Change) -> Any:
    new = change.value
    return tables.with_entries(old, new.get) if isinstance(new, Mapping) else new


def changed_model(model: Model, changes: Changes) -> Model:
    texts = model.to_dict()
    for (section, key), change in changes.items():
        entries = texts.setdefault(section, {})
        entries[key] = _changed(entries.get(key), change)
    return Model(**texts)


@dataclass(frozen=True)
class Source:
    """A model file as it was when the fit began."""

    text: str = field(repr=False)
    path: Path | None

    @classmethod
    def of(cls, model: Model, path: Path | None) -> "Source":
        if path is None:
            return cls(tomlkit.dumps(model.to_dict()), None)
        return cls(read_text(path, fallback="cp1252"), path.resolve())

    def rewritten(self, changes: Changes, folder: Path) -> str:
        """For a file in `folder`."""
        strict = strict_toml(self.text)
        document = tomlkit.parse(strict)
        if self.path and folder != self.path.parent:
            for key in document.keys() - {"name", "description"}:
                self._write_out_tables(document, key)
        for (section, name), change in changes.items():
            entries = document.setdefault(section, tomlkit.table())
            key = next((key for key in entries if _means(section, key, name)), name)
            if isinstance(change.value, Mapping):
                self._write_out_tables(entries, key)
                # In the text as it is written, so that the table keeps its lines.
                entries[key] = tomlkit.value(_changed(entries[key].as_string(), change))
            else:
                entries[key] = change.value
            if not isinstance(entries, InlineTable):
                trivia = entries[key].trivia
                own = _REMARK.sub("", trivia.comment)
                trivia.comment = f"{own}; {change.remark}" if own else f"# {change.remark}"
                trivia.comment_ws = trivia.comment_ws or "  "
        # Greek keys and typeset signs go back to how they were typed.
        lines = dict(zip(strict.split("\n"), self.text.split("\n"), strict=False))
        keys = {new.partition("=")[0]: old.partition("=")[0] for new, old in lines.items()}
        parts = (line.partition("=") for line in tomlkit.dumps(document).split("\n"))
        return "\n".join(
            lines.get(key + sign + rest, keys.get(key, key) + sign + rest)
            for key, sign, rest in parts
        )

    def _write_out_tables(self, container: Any, key: Any) -> None:
        """A table that is read from a file beside the model gets its lists."""
        entry = container[key]
        if isinstance(entry, String) and self.path:
            if (text := with_lists(str(entry), self.path.parent)) != entry:
                container[key] = text
        elif isinstance(entry, dict | list):
            for inner in list(entry) if isinstance(entry, dict) else range(len(entry)):
                self._write_out_tables(entry, inner)


def _means(section: str, written: str, name: str) -> bool:
    state = rate_of(written)
    return name == (written if state is None else f"{state}'" if section == "noise" else state)
