"""One round of region merging, on a graph of regions.

A region has an area and a sum of values. An edge joins two regions, and has the length of their
common border. Labels are integers with no gradient, so these loops have no twin in torch.
"""

import numpy as np

from torchtv.kernels.runtime import kernel, routine


@routine
def _cost(areas: np.ndarray, sums: np.ndarray, a: int, b: int, length: int) -> float:
    """How much a merger adds to the squared error, for each unit of border that it removes."""
    first, second, squares = float(areas[a]), float(areas[b]), 0.0
    for channel in range(sums.shape[1]):
        squares += (sums[a, channel] * second - sums[b, channel] * first) ** 2
    return squares / (first * second * (first + second) * length)


@routine
def _root(parents: np.ndarray, region: int) -> int:
    while parents[region] != region:
        parents[region] = parents[parents[region]]
        region = parents[region]
    return region


@kernel
def cheapest_edges(
    areas: np.ndarray, sums: np.ndarray, edges: np.ndarray, min_size: int, scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each region's cheapest edge and its cost: infinite if the region may stay as it is."""
    best, costs = np.zeros(len(areas), edges.dtype), np.full(len(areas), np.inf)
    for edge in range(len(edges)):
        a, b, length = edges[edge, 0], edges[edge, 1], edges[edge, 2]
        cost = _cost(areas, sums, a, b, length)
        for region in (a, b):
            if cost < costs[region] and (cost <= scale or areas[region] < min_size):
                best[region], costs[region] = edge, cost
    return best, costs


@kernel
def merge(
    areas: np.ndarray, sums: np.ndarray, edges: np.ndarray, chosen: np.ndarray, most: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge along each `chosen` edge that still costs at most `most`. Overwrites areas and sums.

    Returns each old region's new number, and the new areas and sums.
    """
    parents = np.arange(len(areas)).astype(edges.dtype)
    for edge in chosen:
        a, b = _root(parents, edges[edge, 0]), _root(parents, edges[edge, 1])
        if a != b and _cost(areas, sums, a, b, edges[edge, 2]) <= most:
            a, b = min(a, b), max(a, b)
            parents[b] = a
            areas[a] += areas[b]
            for channel in range(sums.shape[1]):
                sums[a, channel] += sums[b, channel]
    count = 0
    for region in range(len(areas)):  # a parent comes before its children, so is already renamed
        if parents[region] == region:
            parents[region], areas[count] = count, areas[region]
            for channel in range(sums.shape[1]):
                sums[count, channel] = sums[region, channel]
            count += 1
        else:
            parents[region] = parents[parents[region]]
    return parents, areas[:count], sums[:count]


@kernel
def contract(edges: np.ndarray, names: np.ndarray, count: int) -> np.ndarray:
    """The edges between the `count` renamed regions, with parallel ones joined. Overwrites them."""
    ends = np.zeros(count + 1, np.int64)
    for edge in range(len(edges)):
        a, b = names[edges[edge, 0]], names[edges[edge, 1]]
        edges[edge, 0], edges[edge, 1] = min(a, b), max(a, b)
        ends[min(a, b) + 1] += a != b
    for region in range(count):
        ends[region + 1] += ends[region]
    ordered = np.empty((ends[count], 2), edges.dtype)
    for edge in range(len(edges)):
        a = edges[edge, 0]
        if a != edges[edge, 1]:
            ordered[ends[a], 0], ordered[ends[a], 1] = edges[edge, 1], edges[edge, 2]
            ends[a] += 1
    places, kept = np.full(count, -1, edges.dtype), 0
    for a in range(count):
        first = kept
        for edge in range(ends[a - 1] if a else 0, ends[a]):
            b = ordered[edge, 0]
            if places[b] < first:
                places[b], edges[kept, 0], edges[kept, 1], edges[kept, 2] = kept, a, b, 0
                kept += 1
            edges[places[b], 2] += ordered[edge, 1]
    return edges[:kept]
