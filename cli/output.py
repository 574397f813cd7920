"""What a command hands back to be printed."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from .._plain import plain
from ..errors import ObsynthError

if TYPE_CHECKING:
    from ..numeric.certificates.certificate import Certificate


class Result(NamedTuple):
    text: str
    data: Mapping[str, Any]
    status: int = 0
    #: What went wrong, where there is something to show all the same.
    failure: ObsynthError | None = None


def as_json(data: Mapping[str, Any]) -> str:
    return json.dumps(plain(data), allow_nan=False)


def with_files(result: object, data: Mapping[str, Any], *paths: str | None) -> Result:
    """A result that says which files were written."""
    files = list(filter(None, paths))
    text = "\n".join([repr(result), *(f"Wrote {path}" for path in files)])
    return Result(text, {**data, "files": files})


def certificate_data(certificate: Certificate | None) -> dict[str, Any] | None:
    if certificate is None:
        return None
    return vars(certificate) | {"region": certificate.region and certificate.region.to_dict()}
