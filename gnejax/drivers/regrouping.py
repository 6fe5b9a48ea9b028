"""Choose how to regroup the lanes that still run, where lanes run in step.

A finished lane costs as much as a running one until its chunk ends. So a chunk pauses once it has
thinned out. The lanes that are left, from all chunks, then fill new ones, which narrow as they get
fewer. Each width is one more program to compile.
"""

from typing import NamedTuple

import numpy as np

_THIN = 0.5  # A chunk pauses when this share of its lanes still run.
_NARROWING = 4  # From one width to the next
_NARROWEST = 4  # Lanes on a device


class Group(NamedTuple):
    lanes: np.ndarray  # To be cut into chunks, of which the last is padded with its last lane
    width: int  # Of a chunk, on each device
    pause: np.ndarray  # A device pauses when no more than this many of its lanes run.


def width_for(count: int, widest: int, devices: int) -> int:
    """The widest chunk that so many lanes would not leave thin."""
    width = widest
    while count <= _THIN * width * devices and width >= _NARROWING * _NARROWEST:
        width //= _NARROWING
    return width


def regroup(running: np.ndarray, widest: int, devices: int) -> Group | None:
    """The next pass over the lanes, in which the first chunk is sure to make progress."""
    lanes = np.flatnonzero(running)
    if not len(lanes):
        return None
    width = width_for(len(lanes), widest, devices)
    is_last = width < _NARROWING * _NARROWEST and len(lanes) <= width * devices
    pause = 0 if is_last else int(_THIN * width)
    if len(lanes) % (width * devices):  # Padding must not count as running.
        lanes = np.append(lanes, np.flatnonzero(~running)[:1])
    return Group(lanes, width, np.array(pause, np.int32))
