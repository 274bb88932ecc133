"""A bounded cache whose hits take no lock."""

from typing import Generic, TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Cache(Generic[K, V]):
    """Two generations: when the young one holds half of `limit`, the old one is dropped.

    Threads may race, which at worst forgets an item or miscounts one until the next turn.
    """

    def __init__(self, limit: int) -> None:
        self._half = limit // 2
        self._young: dict[K, tuple[V, int]] = {}
        self._old: dict[K, tuple[V, int]] = {}
        self._used = 0

    def __contains__(self, key: K) -> bool:
        """Unlike `get`, it does not make the item last longer."""
        return key in self._young or key in self._old

    def get(self, key: K) -> V | None:
        item = self._young.get(key)
        if item is None:
            item = self._old.get(key)
            if item is None:
                return None
            self.put(key, *item)
        return item[0]

    def put(self, key: K, value: V, cost: int) -> None:
        if self._used + cost > self._half:
            self._old, self._young, self._used = self._young, {}, 0
        self._young[key] = value, cost
        self._used += cost

    def discard(self, key: K) -> None:
        self._young.pop(key, None)
        self._old.pop(key, None)

    def clear(self) -> None:
        self._old, self._young, self._used = {}, {}, 0
