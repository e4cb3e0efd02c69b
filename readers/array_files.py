"""Named arrays: JSON, NumPy's .npz, MATLAB's .mat, and Octave's text format."""

from __future__ import annotations

import io
import math
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from ..support.arrays import Array
from ..support.errors import InputError
from .columns import MAX_BYTES, Column

#: A small compressed file can unpack to fill the memory, so its unpacked size is limited too.
_MOST_UNPACKED = 4 * MAX_BYTES
#: An array with more entries than this is not searched for names or dates, as text takes far more
#: memory than numbers do.
_MOST_TEXTS = 1_000_000
#: Nested objects are searched for arrays to this depth, which ends the recursion early on a file
#: that holds something else.
_MOST_DEPTH = 5
#: Octave names its first variable just after a one-line comment, so this many characters are enough
#: to recognise its format.
_OCTAVE_HEAD = 2_000
#: This is added before the steps of a range are rounded down, so that a rounding error does not
#: drop its last value.
_RANGE_ROUNDING = 1e-9
#: In a version 5 .mat file, the length of the header and the type code of a compressed element.
_MAT_HEADER, _MAT_COMPRESSED = 128, 15
_MATLAB_OBJECTS = "MATLAB objects such as a table or a datetime, which cannot be read"
_COSTATES = ("costate", "costates", "adjoint", "adjoints", "lambda")
#: What NumPy and the archive raise for an array that is damaged, pickled or not rectangular.
_FAULTS = (
    TypeError,
    ValueError,
    OverflowError,
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    MemoryError,
)
#: MATLAB's description of a file, which a table's title is unlikely to imitate.
_MAT_TITLE = re.compile(rb"MATLAB \d\.\d MAT-file")


def _is_blank(cell: Any) -> bool:
    """Whether a cell is null, an empty text, or an empty array such as MATLAB's []."""
    if isinstance(cell, np.ndarray):
        return not cell.size
    return cell is None or (isinstance(cell, str | list) and not cell)


def _array(value: Any) -> Any:
    """The value as an array. A blank entry of a list becomes NaN, in the shape of the others."""
    value = value() if callable(value) else value
    if isinstance(value, np.ndarray) and value.dtype.kind == "O" and value.ndim == 1:
        value = list(value)
    if isinstance(value, list) and any(map(_is_blank, value)):
        shape = next((np.shape(cell) for cell in value if not _is_blank(cell)), ())
        if len(value) * math.prod(shape) > MAX_BYTES:
            raise ValueError
        value = [np.full(shape, np.nan) if _is_blank(cell) else cell for cell in value]
    return np.asarray(value)


def _numbers(name: str, value: Any) -> Array:
    try:
        array = _array(value)
        if array.dtype.kind in "cbmM":
            raise TypeError
        return np.squeeze(array.astype(float))
    except _FAULTS:
        raise InputError(
            f"'{name}' is not an array of real numbers with rows of one length"
        ) from None


def _texts(value: Any) -> list[str]:
    try:
        array = np.squeeze(_array(value))
        if array.ndim != 1 or array.size > _MOST_TEXTS:
            return []
        return [cell.strip() for cell in array.astype(str).tolist()]
    except _FAULTS:
        return []


def _column(name: str, value: Any) -> Column:
    return Column(name, partial(_numbers, name, value), texts=cache(partial(_texts, value)))


def _flattened(content: Mapping[str, Any], prefix: str = "", depth: int = 0) -> Iterator[Column]:
    """The arrays in nested objects, each under its own name without its parents' names.

    Those in an object called "costates", or the like, get the prefix "costate_" to tell them from
    the states.
    """
    for name, value in content.items():
        if isinstance(value, list) and value and all(isinstance(row, dict) for row in value):
            value = {
                key: [row.get(key) for row in value]
                for key in dict.fromkeys(k for row in value for k in row)
            }
            yield from _flattened(value, prefix, depth + 1)
        elif isinstance(value, Mapping) and value and all(key.isdigit() for key in value):
            # pandas writes a column as an object whose keys are the row numbers.
            yield _column(prefix + name, list(value.values()))
        elif isinstance(value, Mapping) and depth < _MOST_DEPTH:
            yield from _flattened(
                value, "costate_" if name.lower() in _COSTATES else prefix, depth + 1
            )
        else:
            yield _column(prefix + name, value)


def json_columns(content: Any) -> list[Column]:
    """An object of arrays, a list of records, or an object of "columns" and "data"."""
    if isinstance(content, dict) and isinstance(content.get("columns"), list) and "data" in content:
        names, rows = list(map(str, content["columns"])), content["data"]
        if not isinstance(rows, list) or any(
            not isinstance(row, list) or len(row) != len(names) for row in rows
        ):
            raise InputError("its 'data' do not have a value for each of its 'columns'")
        return [_column(name, [row[k] for row in rows]) for k, name in enumerate(names)]
    return list(_flattened(content if isinstance(content, dict) else {"": content}))


def npy_columns(data: bytes) -> list[Column]:
    return list(_flattened({"": lambda: np.load(io.BytesIO(data), allow_pickle=False)}))


def npz_columns(data: bytes) -> list[Column]:
    try:
        if (
            sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > _MOST_UNPACKED
        ):
            raise InputError(
                f"it unpacks to more than {_MOST_UNPACKED >> 20} MiB, which is the limit"
            )
        archive = np.load(io.BytesIO(data), allow_pickle=False)
    except zipfile.BadZipFile as error:
        raise InputError(f"it is not a valid .npz file ({error})") from None
    if "[Content_Types].xml" in archive.files or "mimetype" in archive.files:
        raise InputError("it is a spreadsheet's own file. Save the sheet as CSV")
    return list(_flattened({name: partial(archive.__getitem__, name) for name in archive.files}))


def _refuse_mat_bomb(data: bytes) -> None:
    """Refuse a .mat file that would unpack to more than the limit, before SciPy reads it.

    Each top-level element of a version 5 file is a type, a length, and that many bytes, which may
    be compressed.
    """
    order: Any = "little" if data[126:128] == b"IM" else "big"
    at, room = _MAT_HEADER, _MOST_UNPACKED
    while data.startswith(b"MATLAB") and at + 8 <= len(data):
        kind, length = (int.from_bytes(data[k : k + 4], order) for k in (at, at + 4))
        if kind == _MAT_COMPRESSED:
            room -= len(zlib.decompressobj().decompress(data[at + 8 : at + 8 + length], room + 1))
        if room < 0:
            raise InputError(
                f"it unpacks to more than {_MOST_UNPACKED >> 20} MiB, which is the limit"
            )
        at += 8 + length


def is_mat(data: bytes) -> bool:
    """Whether this starts as a version 5 file does. Its header ends with a version and "IM"."""
    marked = data[_MAT_HEADER - 4 : _MAT_HEADER] in (b"\x00\x01IM", b"\x01\x00MI")
    return data.startswith(b"MATLAB") and (marked or bool(_MAT_TITLE.match(data)))


def mat_columns(data: bytes) -> list[Column]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabOpaque

    try:
        _refuse_mat_bomb(data)
        content = loadmat(io.BytesIO(data), simplify_cells=True)
    except InputError:
        raise
    except Exception as error:  # SciPy raises many kinds
        raise InputError(f"it is not a valid .mat file ({error})") from None
    named = {name: value for name, value in content.items() if not name.startswith("__")}
    arrays = {name: value for name, value in named.items() if not isinstance(value, MatlabOpaque)}
    # SciPy does not keep the names of objects, so all of them together make one column.
    objects = [Column(_MATLAB_OBJECTS, _refuse_objects)] * (len(arrays) < len(named))
    return [*_flattened(arrays), *objects]


def _refuse_objects() -> Array:
    raise InputError(f"it holds only {_MATLAB_OBJECTS}. Use writetable, or save plain arrays")


def is_octave_text(text: str) -> bool:
    return bool(re.search(r"^# name: .*\n# type: ", text[:_OCTAVE_HEAD], re.MULTILINE))


def octave_columns(text: str) -> list[Column]:
    """What Octave's `save` writes by default. The fields of a struct count as variables."""
    content: dict[str, Any] = {}
    for block in re.split(r"^# name: ", text, flags=re.MULTILINE)[1:]:
        name, *lines = block.split("\n")
        rows = [
            line.replace("NA", "nan").split()
            for line in lines
            if line.strip() and not line.startswith("#")
        ]
        if "range" in lines[0]:
            content[name.strip()] = partial(_range, rows)
        elif "matrix" in lines[0] or lines[0].endswith("scalar"):
            content[name.strip()] = rows
    return list(_flattened(content))


def _range(rows: list[list[str]]) -> Array:
    ((start, stop, step),) = np.array(rows, dtype=float)
    if not 0 <= (stop - start) < abs(step) * MAX_BYTES:
        raise ValueError
    return start + step * np.arange(int((stop - start) / step + _RANGE_ROUNDING) + 1)
