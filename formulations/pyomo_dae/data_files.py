"""Build an abstract model from a `.dat` file."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

from pyomo.common.log import LoggingIntercept

from ...support.errors import InputError
from ...support.files import decode, read_bytes

#: Pyomo's parser takes minutes for a file of this many bytes.
_LARGEST = 50_000_000


def instance_of(model: Any, data: str | None) -> Any:
    if data is None:
        return model.create_instance()
    # Pyomo's parser goes by the file's ending, and knows neither byte order marks nor UTF-16.
    text = decode(read_bytes(data, _LARGEST)).replace("\r\n", "\n").replace("\r", "\n")
    with tempfile.TemporaryDirectory() as folder, LoggingIntercept(module="pyomo"):
        plain = Path(folder, "data.dat")
        plain.write_text(text + "\n")
        try:
            return model.create_instance(str(plain))
        except Exception as error:
            reason = " ".join(str(error).replace(str(plain), data).split())
            raise InputError(f"Cannot build the model from {data}: {reason}") from error
