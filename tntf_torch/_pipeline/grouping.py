"""Sorting work into batches."""

from collections.abc import Hashable, Iterable
from itertools import accumulate, takewhile
from typing import TypeVar

Key = TypeVar("Key", bound=Hashable)


def group_indices(keys: Iterable[Key]) -> dict[Key, list[int]]:
    """The places at which each key comes."""
    places: dict[Key, list[int]] = {}
    for index, key in enumerate(keys):
        places.setdefault(key, []).append(index)
    return places


def count_within(sizes: Iterable[int], capacity: int) -> int:
    """How many of the first sizes fit together, and at least one."""
    return max(sum(1 for _ in takewhile(lambda total: total <= capacity, accumulate(sizes))), 1)
