"""Formats that are recognised but not read, each with the way to a format that is."""

from __future__ import annotations

import re

from ..support.errors import InputError

#: The bytes that a file starts with, and what to say about it.
_BINARY = {
    b"MATLAB 7.3 MAT": (
        "it is a MATLAB 7.3 file, which is HDF5 inside and is not read. Save it again with the "
        "option -v7, as in save('start.mat', '-v7')"
    ),
    b"\x89HDF": "it is an HDF5 file. Save it as CSV or .npz, or in Octave with the option -v7",
    b"Octave-1": "it is in Octave's binary format. Save it with the option -v7",
    b"\xd0\xcf\x11\xe0": "it is a spreadsheet's own file. Save the sheet as CSV",
    b"\x1f\x8b": "it is compressed with gzip. Unpack it first",
    b"PAR1\x15": "it is a Parquet file. Save it as CSV",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "it is a Python pickle, which could run code if it were read. Save it as CSV or .npz",
    ),
}
#: A Bocop solution starts with a copy of the problem's definition. Version 2 has its settings in
#: comments, and version 3 has them bare and under other names.
_BOCOP_SETTINGS = (
    re.compile(r"^[# ]*(state\.dimension|dim\.state)[ \t]+(integer[ \t]+)?\d", re.MULTILINE),
    re.compile(r"^[# ]*(discretization|time)\.steps[ \t]+(integer[ \t]+)?\d", re.MULTILINE),
)


def refuse_other_binary(data: bytes) -> None:
    for start, cause in _BINARY.items():
        if data.startswith(start):
            raise InputError(cause)


def refuse_other_text(text: str) -> None:
    if all(setting.search(text) for setting in _BOCOP_SETTINGS):
        raise InputError(
            "it is a Bocop file, and Bocop's .sol format is not read. Save the stage times and "
            "the controls as CSV, under 't' and your controls' names, with a row at each end of "
            "the horizon"
        )
