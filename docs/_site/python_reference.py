"""The Python reference, as Markdown from the docstrings. The site adds it to python.md.

A docstring is Markdown with Google's sections. One entry may describe several names, as in
"x0, horizon: As in `simulate`."
"""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pkgutil import resolve_name
from typing import Any

import obsynth
from docstring_parser import Docstring, google
from obsynth.numeric.methods import METHODS, method_named

#: A bare name is in `obsynth`. The others are the classes of results and of their fields.
SECTIONS = {
    "Models": ["Model", "der", "load_model", "catalogue"],
    "Logs and fitting": [
        "read_log", "Log", "fit", "Fit", "numeric.fitting.result:Estimate",
        "numeric.fitting.statistics:InnovationScore", "numeric.fitting.result:HeldOut",
    ],
    "Designing": ["design", "Design", "load_design"],
    "Options of the methods": [],
    "Certificates": [
        "Certificate", "numeric.certificates.region:Region",
        "numeric.certificates.guard:GuardedCertificate",
        "numeric.certificates.running:RunningCertificate",
        "numeric.certificates.certificate:HumCertificate",
        "numeric.methods.descriptor.certificate:SteadyCertificate",
        "numeric.methods.dynamic_extension.verify:IssCertificate",
    ],
    "Running": ["simulate", "replay", "Run", "stream", "Stream"],
    "Comparing": [
        "compare", "Comparison", "numeric.evaluation.scores:Score", "campaign", "Campaign",
        "numeric.evaluation.campaigns:Summary",
    ],
    "C and other tools": [
        "export", "numeric.runtime.export:Exported", "from_control", "to_control", "to_casadi",
        "initial_state",
    ],
    "Bounds": ["bounds", "Bounds", "symbolic.spans:Span", "symbolic.spans:TermBounds"],
    "Exceptions": ["ObsynthError", "InputError", "NoDesignError", "CertificateError"],
}  # fmt: skip
PUBLIC = {
    path.split(":")[-1]: resolve_name(f"obsynth.{path}") if ":" in path else getattr(obsynth, path)
    for paths in SECTIONS.values()
    for path in paths
}
#: The classes that a user may call.
CONSTRUCTED = ("Model", "Stream")


def parsed(value: Any) -> Docstring:
    """Its own docstring: that of a base class is about something else."""
    return google.parse(getattr(value, "func", value).__doc__ or "")


def entries(value: Any, section: str = "param") -> list[tuple[list[str], str]]:
    """The names and the text of each entry under Args or, for "attribute", under Attributes."""
    found = (entry for entry in parsed(value).params if entry.args[0] == section)
    return [(e.arg_name.split(", "), " ".join((e.description or "").split())) for e in found]


def members(kind: type) -> dict[str, Any]:
    """The properties and methods that it adds to its bases."""
    if kind.__name__ == "Region":  # only its fields are public
        return {}
    return {
        name: getattr(kind, name)
        for name, member in vars(kind).items()
        if not name.startswith("_") and not any(hasattr(base, name) for base in kind.__bases__)
        if inspect.isfunction(member)
        or isinstance(member, property | cached_property | classmethod)
    }


def arguments(function: Any) -> dict[str, inspect.Parameter]:
    """By name, with the stars of **options."""
    given = inspect.signature(function).parameters.values()
    return {"**" * (p.kind is p.VAR_KEYWORD) + p.name: p for p in given if p.name != "self"}


def _signature(function: Any) -> str:
    bare = [given.replace(annotation=given.empty) for given in arguments(function).values()]
    return str(inspect.Signature(bare))


def _linked(text: str) -> str:
    """A function's name may be an argument's too, so it is a link only after a preposition."""

    def link(found: re.Match[str]) -> str:
        is_public = found[2] in PUBLIC and (found[1] or found[2][0].isupper())
        return f"{found[1]}{{py:obj}}`{found[2]}`" if is_public else found[0]

    return re.sub(r"((?:\b(?:in|of|by|from|What|what) )?)`(\w+)`", link, text)


def _table(title: str, rows: list[tuple[list[str], str]]) -> Iterator[str]:
    yield from ("", f"| {title} | meaning |", "|---|---|") if rows else ()
    for names, text in rows:
        yield f"| `{'`, `'.join(names)}` | " + _linked(text).replace("|", r"\|") + " |"


def _prose(value: Any) -> str:
    text = inspect.cleandoc(getattr(value, "func", value).__doc__ or "")
    return _linked(re.split(r"^(?:Args|Attributes):$", text, flags=re.M)[0])


def _described(name: str, value: Any, fence: str = "````") -> Iterator[str]:
    if name == "der":  # a function to its user, and a class to SymPy
        yield from (f"{fence}{{py:function}} der(x)", _prose(value))
    elif inspect.isclass(value):
        yield f"{fence}{{py:class}} {name}{_signature(value) if name in CONSTRUCTED else ''}"
        yield from (_prose(value), *_table("argument", entries(value)))
        inner = members(value)
        properties = [([key], _prose(m)) for key, m in inner.items() if not callable(m)]
        fields = [(names, " ".join(text.split())) for names, text in properties]
        yield from _table("attribute", entries(value, "attribute") + fields)
        for key, member in inner.items():
            yield from ("", *_described(key, member, "```")) if callable(member) else ()
    else:
        role = "function" if name in PUBLIC else "method"
        yield f"{fence}{{py:{role}}} {name}{_signature(value)}"
        yield from (_prose(value), *_table("argument", entries(value)))
    yield from (fence, "")


def _options(name: str) -> Iterator[str]:
    method = method_named(name)
    given = arguments(method.solve)
    yield from (f"### Options of {name}", "", _prose(method.solve))
    yield f"See [the method's page](methods/{name}.md)."
    rows = []
    for names, text in entries(method.solve):
        default = given[names[0]].default
        if names[0] in method.options:
            rows.append((names, text + f' The default is "{default}".' * (default is not None)))
    yield from (*_table("option", rows), "")


def _lines() -> Iterator[str]:
    yield from ("", "```{py:module} obsynth", "```", "")
    for title, paths in SECTIONS.items():
        yield from (f"## {title}", "")
        for name in (path.split(":")[-1] for path in paths):
            yield from _described(name, PUBLIC[name])
        for name in () if paths else METHODS:
            yield from _options(name)


def setup(app: Any) -> None:
    def extend(app: Any, page: str, source: list[str]) -> None:
        if page == "python":
            own = re.sub(rf"`({'|'.join(PUBLIC)})`", r"{py:obj}`~obsynth.\1`", source[0])
            source[0] = own + "\n".join(_lines())

    app.connect("source-read", extend)
