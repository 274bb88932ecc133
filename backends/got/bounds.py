"""Sets of byte ranges, each kept as a rising list: a start, its end, the next start, and so on."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence

Bounds = Sequence[int]


def ranges(bounds: Bounds) -> Iterator[tuple[int, int]]:
    return zip(bounds[::2], bounds[1::2], strict=True)


def total(bounds: Bounds) -> int:
    return sum(bounds[1::2]) - sum(bounds[::2])


def include(bounds: list[int], start: int, end: int) -> None:
    """Add a range, which is joined with those that it touches."""
    low, high = bisect_left(bounds, start), bisect_right(bounds, end)
    bounds[low:high] = [start] * (1 - low % 2) + [end] * (1 - high % 2)


def covers(bounds: Bounds, start: int, end: int) -> bool:
    index = bisect_right(bounds, start)
    return index % 2 == 1 and end <= bounds[index]


def overlaps(bounds: Bounds, start: int, end: int) -> bool:
    index = bisect_right(bounds, start)
    return index % 2 == 1 or (index < len(bounds) and bounds[index] < end)


def exclude(bounds: Bounds, others: Bounds) -> list[int]:
    left = list(bounds)
    for start, end in ranges(others):
        low, high = bisect_left(left, start), bisect_right(left, end)
        left[low:high] = [start] * (low % 2) + [end] * (high % 2)
    return left
