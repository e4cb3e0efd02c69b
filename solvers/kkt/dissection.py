"""Nested dissection of a large, sparse model over time.

A cut at a mesh point costs every state of the model. A model with few links between its parts, such
as patches on a ring or scenarios with common controls, can be cut more cheaply between those parts,
over a whole window of time. So each region is cut in whichever way is cheaper, again and again, and
the cuts are eliminated last.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from ...support.arrays import Array, Index, Mask

#: A track with this many times the usual number of links, such as a common control, is cut first.
_HUB = 10
#: A region with fewer unknowns than this at a mesh point is too small to gain from a cut.
_SMALL = 48
#: A window has at most 2 ** this many intervals, which is more than any mesh.
_LONGEST = 16


def dissected_levels(
    sources: Index, targets: Index, inner: Array, ends: Array, track: Index, span: Index
) -> Index:
    """The level of each unknown.

    `sources` and `targets` are the tracks that are linked. `inner` and `ends` count each track's
    unknowns within an interval and at its end. An unknown belongs to a `track`, and its `span` is
    the exclusive or of its first and last interval: it fits in a window of 2 ** j intervals if that
    is below 2 ** j.
    """
    count = len(inner)
    graph = scipy.sparse.csr_array(
        (np.ones(len(sources), bool), (sources, targets)), shape=(count, count)
    )
    # Row k of the table gives track k's level for each j, the least window that an unknown fits.
    table = np.empty((count, _LONGEST + 1), dtype=np.intp)
    regions = [(np.arange(count), (graph + graph.T).tocsr(), 0, _LONGEST, np.ones(_LONGEST + 1))]
    while regions:
        tracks, graph, level, window, above = regions.pop()
        cut = _cut(graph, inner[tracks] + ends[tracks]) if ends[tracks].sum() > _SMALL else None
        if cut is not None and cut.any():
            # The longest window over which this cut is still cheaper than one through time.
            ratio = ends[tracks].sum() / (inner + ends)[tracks[cut]].sum()
            window = min(window, int(np.log2(max(ratio, 1))))
        if cut is None or window == 0:
            cut, window = np.ones(len(tracks), bool), 0
        fits = np.arange(_LONGEST + 1) <= window
        table[tracks[cut]] = np.where(fits, level, above)
        # What crosses the windows of the parts, but not this region's, goes just before the cut.
        below = np.where(fits, level - 1, above)
        for part in _parts(graph, ~cut):
            own = tracks[part]
            if ends[own].sum() > _SMALL:
                regions.append((own, graph[part][:, part], level - 2, window, below))
            else:
                table[own] = np.append(level - 2, below[1:])
    return table[track, np.frexp(span)[1]]


def _parts(graph: Any, kept: Mask) -> Iterator[Index]:
    """The connected parts of the tracks that are `kept`."""
    from scipy.sparse.csgraph import connected_components

    if kept.any():
        labels = connected_components(graph[kept][:, kept], directed=False)[1]
        ordered = np.flatnonzero(kept)[np.argsort(labels, kind="stable")]
        yield from np.split(ordered, np.cumsum(np.bincount(labels))[:-1])


def _cut(graph: Any, weights: Array) -> Mask | None:
    """Tracks whose removal splits a region: its hubs, or those at one distance from a far end."""
    from scipy.sparse.csgraph import dijkstra

    links = np.diff(graph.indptr)
    if (hubs := links > _HUB * max(np.median(links), 1)).any():
        return np.asarray(hubs)
    distance = dijkstra(graph, indices=0, unweighted=True)
    if np.isinf(distance).any():
        return np.zeros(len(weights), bool)
    distance = dijkstra(graph, indices=np.argmax(distance), unweighted=True).astype(np.intp)
    # Only a track with a link to the next distance is needed in a cut.
    needed = np.maximum.reduceat(distance[graph.indices], graph.indptr[:-1]) > distance
    sizes, reached = (
        np.bincount(distance, weights * needed),
        np.cumsum(np.bincount(distance, weights)),
    )
    balance = (reached - sizes) * (reached[-1] - reached)
    if not (balance > 0).any():
        return None
    return np.asarray(needed & (distance == np.argmax(balance / np.maximum(sizes, weights.min()))))
