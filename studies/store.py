"""A study's folder: a file for each finished run, named by everything that the run depends on."""

from __future__ import annotations

import hashlib
import json
from functools import cache
from pathlib import Path
from typing import Any

from ..formulations.catalogue.entries import DATA
from ..support.errors import InputError
from ..support.files import write_text

FORMAT, VERSION = "ocpkit-run", 1
#: The folders whose code a result can depend on.
_STAGES = (
    *("support", "formulations", "simulation", "transcriptions", "reductions", "solvers"),
    *("verification", "warmstarts", "solving", "readers", "analysis"),
)


@cache
def _code() -> str:
    """A digest of the code and the data that results come from."""
    root = Path(__file__).parents[1]
    folders = [root / name for name in _STAGES]
    files = [
        *(f for folder in folders for f in sorted(folder.rglob("*.py"))),
        *sorted((DATA / "catalogue").glob("*.toml")),
    ]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@cache
def code_digest() -> str:
    """A digest of all that a worker must share with its study: that code, and this folder's."""
    own = b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(_code().encode() + own).hexdigest()


def key_of(identity: Any) -> str:
    return hashlib.sha256(json.dumps([_code(), identity], sort_keys=True).encode()).hexdigest()[:24]


class Store:
    def __init__(self, folder: Path, kind: str = "runs") -> None:
        self.folder, self._records = folder, folder / kind
        self._records.mkdir(parents=True, exist_ok=True)

    def read(self, key: str) -> dict[str, Any] | None:
        """A run's record, or None if it has to be run (again)."""
        path = self._records / f"{key}.json"
        try:
            content = json.loads(path.read_bytes())
            if content["format"] == FORMAT and content["version"] != VERSION:
                raise InputError(f"{path} has format version {content['version']}. Upgrade ocpkit.")
            record: dict[str, Any] = content["record"]
            return record if isinstance(record["status"], str) else None
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def write(self, key: str, record: dict[str, Any]) -> None:
        """Save a run. Its solution is written first, so that a record never lacks one it needs."""
        if "solution" in record:
            write_text(self.solution(key), json.dumps(record.pop("solution")))
        write_text(
            self._records / f"{key}.json",
            json.dumps({"format": FORMAT, "version": VERSION, "record": record}),
        )

    def solution(self, key: str) -> Path:
        return self.folder / "solutions" / f"{key}.json"
