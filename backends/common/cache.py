"""A bounded cache that takes no lock, and so is safe in a forked child."""

from collections import OrderedDict
from typing import Generic, TypeVar

K = TypeVar("K")
V = TypeVar("V")

_FEWEST = 2  # however large, since one read may cross from an item into the next


class Cache(Generic[K, V]):
    """Drops what was used longest ago. Threads may race, which at worst forgets an item.

    An item's cost is counted by the one thread that put it in, and by the one that took it out.
    That stays exact under the GIL, as long as no call comes between reading the sum and writing it.
    """

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._items = OrderedDict[K, tuple[V, int]]()
        self._used = 0

    def __contains__(self, key: K) -> bool:
        """Unlike `get`, it does not make the item last longer."""
        return key in self._items

    def get(self, key: K) -> V | None:
        item = self._items.get(key)
        if item is None:
            return None
        try:  # noqa: SIM105, since `suppress` would cost more than the rest of a hit
            self._items.move_to_end(key)
        except KeyError:
            pass
        return item[0]

    def put(self, key: K, value: V, cost: int) -> None:
        self.discard(key)
        item = value, cost
        if self._items.setdefault(key, item) is item:
            self._used += cost
        while self._used > self._limit and len(self._items) > _FEWEST:
            self._drop_oldest()

    def discard(self, key: K) -> None:
        if item := self._items.pop(key, None):
            self._used -= item[1]

    def clear(self) -> None:
        while self._items:
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        try:
            _, (_, cost) = self._items.popitem(last=False)
        except KeyError:
            return
        self._used -= cost
