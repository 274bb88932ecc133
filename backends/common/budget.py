"""The one limit on the memory that the process's caches and read-ahead take.

Nothing here takes a lock, so it is safe in a forked child. Sums stay exact under the GIL, as long
as no call comes between reading one and writing it.
"""

from typing import Protocol
from weakref import WeakValueDictionary

DEFAULT_LIMIT = 256 << 20


class Shrinkable(Protocol):
    def fullness(self) -> float:
        """What it holds, over what it would like to. 0 if it can give nothing up."""

    def shrink(self) -> None: ...


class Budget:
    """Over the limit, the fullest cache gives way. So a cache may use what the others do not."""

    def __init__(self) -> None:
        self.limit, self.used = DEFAULT_LIMIT, 0
        self._caches = WeakValueDictionary[int, Shrinkable]()

    def set_limit(self, limit: int) -> None:
        """In bytes. Call it before a store is opened, which fixes how many requests it sends."""
        self.limit = limit
        self.make_room()

    def scaled(self, usual: int) -> int:
        """What an amount that suits the default limit comes to under this one."""
        return usual * self.limit // DEFAULT_LIMIT

    def register(self, cache: Shrinkable) -> None:
        self._caches[id(cache)] = cache

    def make_room(self, wanted: int = 0) -> None:
        while self.used + wanted > self.limit:
            caches = [cache for ref in self._caches.valuerefs() if (cache := ref()) is not None]
            fullest = max(caches, key=lambda cache: cache.fullness(), default=None)
            if fullest is None or not fullest.fullness():
                return
            fullest.shrink()


BUDGET = Budget()


class Claim:
    """Memory that counts against the budget until it is given back, or the claim has gone."""

    def __init__(self) -> None:
        self._budget, self.size = BUDGET, 0

    def add(self, change: int) -> None:
        if change > 0:
            self._budget.make_room(change)
        self.size += change
        self._budget.used += change

    def __del__(self) -> None:
        self._budget.used -= self.size
