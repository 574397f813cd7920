"""The variables of a MATLAB file, with a struct as a dictionary."""

import struct
import zlib
from typing import IO, Any

import numpy as np

from .binary import check_size, library, size_limit

_COMPRESSED = 15
_DEFLATE_RATIO = 1032
_NUMERIC = ("double", "single", "logical", "int", "uint")


def load_matlab(file: IO[bytes]) -> dict[str, Any]:
    from scipy.io import loadmat
    from scipy.io.matlab import matfile_version

    version = matfile_version(file)[0]
    if version == 2:
        return _load_hdf5(file)
    if version == 1:
        _check_expansion(file)
    file.seek(0)
    contents = loadmat(file, simplify_cells=True)
    return {name: value for name, value in contents.items() if not name.startswith("__")}


def _check_expansion(file: IO[bytes]) -> None:
    """Version 7 compresses each variable. The sizes that it states inside need not be true."""
    if file.seek(0, 2) * _DEFLATE_RATIO < size_limit(file):
        return
    file.seek(126)
    order, total = "<" if file.read(2) == b"IM" else ">", 0
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        end, stream, before = file.tell() + size, zlib.decompressobj(), total
        while kind == _COMPRESSED and (data := file.read(min(end - file.tell(), 1 << 14))):
            piece = stream.decompress(data)
            if total == before and len(piece) >= 8:  # a true size saves unpacking
                check_size(file, total + struct.unpack_from(f"{order}I", piece, 4)[0])
            total += len(piece)
            check_size(file, total)
        file.seek(end)


def _load_hdf5(file: IO[bytes]) -> dict[str, Any]:
    """Version 7.3. Only numeric arrays are taken: text, cells and objects are stored as codes."""
    h5py = library("h5py", "a MATLAB 7.3 file")
    found: dict[str, Any] = {}

    def visit(path: str, item: Any) -> None:
        if path.startswith("#") or not isinstance(item, h5py.Dataset):
            return
        is_elsewhere = item.external or item.is_virtual  # in other files
        is_coded = "MATLAB_empty" in item.attrs or "MATLAB_sparse" in item.parent.attrs
        kind = np.asarray(item.attrs.get("MATLAB_class", "")).astype(str).item()
        if kind.startswith(_NUMERIC) and not (is_elsewhere or is_coded):
            found[path] = item

    contents: dict[str, Any] = {}
    with h5py.File(file, "r") as root:
        root.visititems(visit)  # it follows no link to another file
        check_size(file, sum(item.size * max(item.dtype.itemsize, 8) for item in found.values()))
        for path, item in found.items():
            *parents, name = path.split("/")
            fields = contents
            for parent in parents:
                fields = fields.setdefault(parent, {})
            fields[name] = np.squeeze(item[()].T)  # the dimensions are stored in reverse
    return contents
