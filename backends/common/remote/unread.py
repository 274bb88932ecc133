"""What has been fetched early, until it is read."""

from threading import Lock
from typing import Generic, TypeVar

from backends.common.forks import freed_in_child
from backends.tree import Bytes

K = TypeVar("K")

_LEAST_COST = 16 << 10


class Unread(Generic[K]):
    """Drops the oldest replies when it is full. Safe from several threads.

    Not a `Cache`, where a quick reader would push out what a slow one has yet to read. The parts of
    a reply share its memory, so it counts whole until the last of them has gone.
    """

    def __init__(self, limit: int) -> None:
        self._room = limit
        self._lock = freed_in_child(Lock())
        self._reply_of: dict[K, dict[K, Bytes]] = {}
        self._replies: dict[int, tuple[dict[K, Bytes], int]] = {}  # with their costs, oldest first

    def __contains__(self, key: K) -> bool:
        return key in self._reply_of

    def add(self, parts: dict[K, Bytes]) -> None:
        cost = max(sum(map(len, parts.values())), _LEAST_COST)
        with self._lock:
            if reply := {key: data for key, data in parts.items() if data and key not in self}:
                self._replies[id(reply)] = reply, cost
                self._reply_of |= dict.fromkeys(reply, reply)
                self._room -= cost
            while self._room < 0:
                self._drop(next(iter(self._replies)))

    def take(self, key: K) -> Bytes | None:
        with self._lock:
            if (reply := self._reply_of.pop(key, None)) is None:
                return None
            data = reply.pop(key)
            if not reply:
                self._drop(id(reply))
            return data

    def clear(self) -> None:
        with self._lock:
            for each in list(self._replies):
                self._drop(each)

    def _drop(self, identity: int) -> None:
        reply, cost = self._replies.pop(identity)
        self._room += cost
        for key in reply:
            del self._reply_of[key]
