"""Arrays whose entries are sets of inputs, each held as a number in one table.

Moving, slicing or broadcasting such an array moves only the numbers. A union that would be too
large to store becomes `ALL`, which is never wrong.
"""

from typing import Any

import numpy as np

ZERO, NONE, ALL = 0, 1, 2
"""An entry that is always zero, one that depends on no input, and one that may depend on all."""

MOST_MEMBERS = 2**24
"""The most that one operation may list before it removes repeats: about a second of sorting."""


class Sets:
    """The table. Set `ALL + 1 + i` holds input i alone. An operation may list `most` members."""

    def __init__(self, inputs: int, most: int = MOST_MEMBERS) -> None:
        self.inputs, self._most = inputs, most
        self._count, self._stored = ALL + 1 + inputs, inputs
        self._members = np.arange(inputs, dtype=np.int32)
        self._starts = np.concatenate([np.zeros(ALL + 1, int), np.arange(inputs + 1)])

    def singletons(self, inputs: Any) -> np.ndarray:
        return (ALL + 1 + np.asarray(inputs)).astype(np.int32)

    def sizes(self, sets: np.ndarray) -> np.ndarray:
        return np.where(sets == ALL, self.inputs, self._starts[sets + 1] - self._starts[sets])

    def listed(self, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each member of these sets, in order: the place of its set, and the input."""
        sizes = self.sizes(sets)
        places = np.repeat(np.arange(len(sets)), sizes)
        within = np.arange(len(places)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        stored = self._members.take(self._starts[sets][places] + within, mode="clip")
        return places, np.where((sets == ALL)[places], within, stored)

    def union(self, *arrays: Any) -> np.ndarray:
        """Entry by entry, with broadcasting."""
        result = np.asarray(arrays[0], np.int32)
        for other in arrays[1:]:
            low, result = np.minimum(result, other), np.array(np.maximum(result, other), np.int32)
            result[low == ALL] = ALL
            new = (low > ALL) & (low != result)
            if new.any():
                count = self._count
                pairs, which = np.unique(
                    result[new] * np.int64(count) + low[new], return_inverse=True
                )
                places = np.tile(np.arange(len(pairs)), 2)
                merged = self.group(np.concatenate(np.divmod(pairs, count)), places, len(pairs))
                result[new] = merged[which]
        return result

    def reduce(self, array: np.ndarray, axes: Any) -> np.ndarray:
        """The union along these axes, which are kept with length 1."""
        shape = tuple(1 if axis in axes else n for axis, n in enumerate(array.shape))
        count = int(np.prod(shape))
        places = np.broadcast_to(np.arange(count).reshape(shape), array.shape)
        return self.group(array.ravel(), places.ravel(), count).reshape(shape)

    def group(self, sets: np.ndarray, places: np.ndarray, count: int) -> np.ndarray:
        """For each place below `count`, the union of the sets that are sent there."""
        result = np.zeros(count, np.int32)
        np.maximum.at(result, places, sets.astype(np.int32))
        result[places[sets == ALL]] = ALL
        mixed = np.zeros(count, bool)
        mixed[places[(sets > ALL) & (sets != result[places])]] = True
        mixed &= result != ALL
        if not mixed.any():
            return result
        chosen = mixed[places] & (sets > ALL)
        places, sets = np.divmod(_distinct(places[chosen], sets[chosen], self._count), self._count)
        if self.sizes(sets).sum() > self._most or self._stored > 8 * MOST_MEMBERS:
            result[mixed] = ALL
            return result
        source, members = self.listed(sets)
        places, members = np.divmod(_distinct(places[source], members, self.inputs), self.inputs)
        result[mixed] = self._add(members, np.bincount(places, minlength=count)[mixed])
        return result

    def _add(self, members: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        first = self._count
        self._members = _append(self._members, self._stored, members)
        self._starts = _append(self._starts, first + 1, self._stored + np.cumsum(sizes))
        self._count, self._stored = first + len(sizes), self._stored + len(members)
        return np.arange(first, self._count)


def _distinct(major: np.ndarray, minor: np.ndarray, base: int) -> np.ndarray:
    """The distinct pairs in order, each as major * base + minor."""
    keys = np.sort(major.astype(np.int64) * base + minor)
    return keys[np.append(True, keys[1:] != keys[:-1])]


def _append(buffer: np.ndarray, used: int, values: np.ndarray) -> np.ndarray:
    if used + len(values) > len(buffer):
        buffer = np.concatenate([buffer[:used], np.zeros(used + len(values), buffer.dtype)])
    buffer[used : used + len(values)] = values
    return buffer
