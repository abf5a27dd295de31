"""Sizes rounded up to a few standard ones, so that series of many lengths share a program."""

import numpy as np

SMALLEST = 128
_DOUBLING_UNTIL = 512


def bucket(size: int) -> int:
    """128, 256 or 512, and from there at most a quarter more than `size`. 0 stays 0."""
    power = max(1 << (size - 1).bit_length(), SMALLEST)
    step = power if power <= _DOUBLING_UNTIL else power // 8
    return -(-size // step) * step


def shared_sizes(sizes: np.ndarray) -> list[int]:
    """For each of many `sizes`, the largest of them that falls into the same `bucket`."""
    largest = {bucket(size): size for size in sorted(sizes.tolist())}
    return [largest[bucket(size)] for size in sizes.tolist()]
