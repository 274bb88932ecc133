"""Bounded dictionaries that take no lock, and so are safe in a forked child."""

from collections import OrderedDict
from typing import Generic, TypeVar

from backends.common.budget import BUDGET, Claim

K = TypeVar("K")
V = TypeVar("V")

_FEWEST = 2  # however large, since one read may cross from an item into the next


class Recent(Generic[K, V]):
    """Drops what was used longest ago. Threads may race, which at worst forgets an item.

    An item's cost is counted by the one thread that put it in, and by the one that took it out.
    """

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._items = OrderedDict[K, tuple[V, int]]()
        self._used = 0

    def __len__(self) -> int:
        return len(self._items)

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

    def put(self, key: K, value: V, cost: int = 1) -> None:
        self.discard(key)
        self._trim(self._room() - cost, _FEWEST - 1)
        item = value, cost
        if self._items.setdefault(key, item) is item:
            self._count(cost)

    def discard(self, key: K) -> V | None:
        if item := self._items.pop(key, None):
            self._count(-item[1])
        return item[0] if item else None

    def clear(self) -> None:
        while self._items:
            self._drop_oldest()

    def _room(self) -> int:
        return self._limit

    def _count(self, change: int) -> None:
        self._used += change

    def _trim(self, room: int, fewest: int) -> None:
        while self._used > room and len(self._items) > fewest:
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        try:
            _, (_, cost) = self._items.popitem(last=False)
        except KeyError:
            return
        self._count(-cost)


class Cache(Recent[K, V]):
    """Costs are bytes, and draw on the budget. The limit grows with a budget above the default."""

    def __init__(self, limit: int) -> None:
        super().__init__(limit)
        self._claim = Claim()
        BUDGET.register(self)

    def fullness(self) -> float:
        return max(self._used, 0) / self._limit if len(self._items) > _FEWEST else 0

    def shrink(self) -> None:
        # A sixteenth at a time, so that the budget need not choose again at each put.
        self._trim(self._used * 15 // 16, _FEWEST)

    def _room(self) -> int:
        return max(self._limit, BUDGET.scaled(self._limit))

    def _count(self, change: int) -> None:
        self._used += change
        self._claim.add(change)
