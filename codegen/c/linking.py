"""How printed C reaches routines.c and its large constants.

Exported C holds copies. C that runs here holds pointers: the routines are then optimised in full,
and once, however long a kernel's own source is.
"""

import ctypes
import functools
import re
from collections.abc import Mapping
from importlib import resources

from ...symbolic.language.constants import Array
from .cache import load_library

_EXPORTED = """\
#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED
#endif
"""
_HEAD = re.compile(r"static void (\w+)(\([^)]*\))")


@functools.cache
def routines() -> dict[str, str]:
    """The definitions in routines.c, by name."""
    text = resources.files(__package__).joinpath("routines.c").read_text(encoding="utf-8")
    blocks = re.split(r"\n(?=/\*)", text)
    return {head[1]: block for block in blocks if (head := _HEAD.search(block))}


def copy_of(name: str, real: str) -> str:
    text = routines()[name]
    if real == "float":
        text = re.sub(r"\b(sqrt|fabs)\(", r"\1f(", text.replace("double", "float"))
    return text


def load_linked(source: str, constants: Mapping[str, Array], *, native: bool) -> ctypes.CDLL:
    """`load_library` for a source that uses routines and `constants` without defining them."""
    called = [name for name in routines() if f"{name}(" in source]
    heads = (_HEAD.search(routines()[name]) for name in called)
    pointers = [f"EXPORTED void (*{head[1]}){head[2]};\n" for head in heads if head]
    for name, array in constants.items():
        pointers.append(f"EXPORTED const {'double' if array.dtype == float else 'int'} *{name};\n")
    library = load_library("".join([_EXPORTED, *pointers, source]), native=native)
    # One library serves all kernels of the same source, and outlives them.
    kept = vars(library).setdefault("constants", dict(constants))
    addresses = {name: array.ctypes.data for name, array in kept.items()}
    for name in called:
        definition = routines()[name].replace("static void", "EXPORTED void")
        shared = load_library(f"#include <math.h>\n{_EXPORTED}{definition}", native=True)
        addresses[name] = ctypes.cast(shared[name], ctypes.c_void_p).value
    for name, address in addresses.items():
        ctypes.c_void_p.in_dll(library, name).value = address
    return library
