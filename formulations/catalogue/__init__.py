"""The problems of four papers on HIV and influenza. Their numbers are in data/catalogue."""

from .entries import Entry, entry, load, names, reference

__all__ = ["Entry", "entry", "load", "names", "reference"]
