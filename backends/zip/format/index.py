"""An immutable sorted map from names to numbers, packed into blocks.

It costs a name's length and about 25 bytes an entry. An update shares each block that it leaves be.
"""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence

_BLOCK = 16  # a lookup scans a block byte by byte

# The keys, each between two NULs so that `find` can match a whole one, and their values.
Block = tuple[bytes, "array[int]"]


class Index:
    def __init__(self, keys: Sequence[bytes] = (), values: Sequence[int] = ()) -> None:
        """`keys` are sorted, distinct and free of NULs."""
        self._firsts: list[bytes] = []
        self._blocks: list[Block] = []
        self._append(keys, values)

    def _append(self, keys: Sequence[bytes], values: Sequence[int]) -> None:
        if not keys:
            return
        # Split into blocks of equal size. With full blocks and a remainder, each insertion would
        # split off a block of a single key.
        step = -(-len(keys) // -(-len(keys) // _BLOCK))
        for at in range(0, len(keys), step):
            packed = b"\0%b\0" % b"\0".join(keys[at : at + step])
            self._firsts.append(packed[1 : len(keys[at]) + 1])
            self._blocks.append((packed, array("Q", values[at : at + step])))

    def get(self, key: bytes) -> int | None:
        number = bisect_right(self._firsts, key)
        if not number:
            return None
        keys, values = self._blocks[number - 1]
        at = keys.find(b"\0%b\0" % key)
        return None if at < 0 else values[keys.count(0, 0, at)]

    def has_prefix(self, prefix: bytes) -> bool:
        number = bisect_right(self._firsts, prefix)
        if number and b"\0" + prefix in self._blocks[number - 1][0]:
            return True
        return number < len(self._firsts) and self._firsts[number].startswith(prefix)

    def count_without(self, ending: bytes) -> int:
        """The number of keys that do not end with `ending`."""
        return sum(len(values) - keys.count(ending + b"\0") for keys, values in self._blocks)

    def items(self, start: bytes = b"") -> Iterator[tuple[bytes, int]]:
        """In order, from the first key that is not below `start`."""
        for number in range(max(bisect_right(self._firsts, start) - 1, 0), len(self._blocks)):
            packed, values = self._blocks[number]
            keys = packed[1:-1].split(b"\0")
            at = bisect_left(keys, start)
            yield from zip(keys[at:], values[at:], strict=True)

    def updated(self, edits: Mapping[bytes, int | None]) -> "Index":
        """A copy with these keys set, or removed where the value is None."""
        touched: dict[int, list[bytes]] = {}
        for key in edits:
            touched.setdefault(max(bisect_right(self._firsts, key) - 1, 0), []).append(key)
        new, done = Index(), 0
        for number in sorted(touched):
            new._firsts += self._firsts[done:number]
            new._blocks += self._blocks[done:number]
            done = number + 1
            merged: dict[bytes, int] = {}
            if self._blocks:
                packed, values = self._blocks[number]
                merged.update(zip(packed[1:-1].split(b"\0"), values, strict=True))
            for key in touched[number]:
                if (value := edits[key]) is None:
                    merged.pop(key, None)
                else:
                    merged[key] = value
            keys = sorted(merged)
            new._append(keys, [merged[key] for key in keys])
        new._firsts += self._firsts[done:]
        new._blocks += self._blocks[done:]
        return new
