"""Tells a stalled upload from a slow one.

No timeout can: obstore's start with the request, so one that is short enough for a dead connection
cuts off a slow line. Nor does obstore report progress, or say which socket is whose. But the kernel
counts the bytes that each peer has acknowledged. So an upload has stalled when, for a while, no
socket of this process has moved data in bulk, or when later uploads have left it far behind.
"""

import asyncio
import ctypes
import os
import socket
import struct
import threading
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from typing import TypeVar

from backends.common.libc import libc

T = TypeVar("T")

# Of Linux's tcp_info: tcpi_unacked (in segments), tcpi_bytes_acked and tcpi_notsent_bytes.
_TCP_INFO = struct.Struct("=24xI92xQ16xI")
_BULK = 256 << 10
_OVERTAKEN = 8  # times its size
_lock = threading.Lock()
_running: list["_Watch"] = []  # the oldest first


class Stalled(Exception):
    pass


def _sockets() -> dict[str, tuple[int, bool]]:
    """For each TCP socket, the bytes acknowledged, and whether more than a request is waiting."""
    found, info = {}, ctypes.create_string_buffer(_TCP_INFO.size)
    for number in os.listdir("/proc/self/fd"):
        size = ctypes.c_uint32(len(info))
        # Through libc, since a Python socket would take the descriptor for its own.
        if not libc.getsockopt(
            int(number), socket.IPPROTO_TCP, socket.TCP_INFO, info, ctypes.byref(size)
        ):
            in_flight, acknowledged, unsent = _TCP_INFO.unpack(info.raw)
            # A kernel that does not count gives no reason to cut anything off.
            if size.value < len(info):
                acknowledged, unsent = time.monotonic_ns(), 1
            found[number] = acknowledged, unsent > 0 or in_flight > 2
    return found


class _Watch:
    def __init__(self, size: int, patience: float) -> None:
        self.overtaken_by = 0
        self._size, self._patience = size, patience
        self._began = self._moved = time.monotonic()
        self._seen: dict[str, tuple[int, bool]] | None = None

    def has_stalled(self) -> bool:
        before, self._seen, now = self._seen, _sockets(), time.monotonic()
        if before is None:
            return False
        for number, (acknowledged, is_busy) in self._seen.items():
            earlier, was_busy = before.get(number, (0, False))
            if acknowledged > earlier + (0 if is_busy or was_busy else _BULK):
                self._moved = now
        is_left_behind = self.overtaken_by > _OVERTAKEN * self._size
        return now - (self._began if is_left_behind else self._moved) > self._patience


async def _watched(upload: Callable[[], Awaitable[T]], size: int, patience: float) -> T:
    task, watch = asyncio.ensure_future(upload()), _Watch(size, patience)
    with _lock:
        _running.append(watch)
    try:
        while not (await asyncio.wait([task], timeout=patience / 10))[0]:
            if watch.has_stalled():
                raise Stalled
        result = task.result()
        with _lock:
            for older in _running[: _running.index(watch)]:
                older.overtaken_by += size
        return result
    finally:
        task.cancel()
        with _lock:
            _running.remove(watch)


def run_upload(upload: Callable[[], Awaitable[T]], size: int, patience: float) -> T:
    """Raises `Stalled`, and drops the connection, after `patience` seconds without progress."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(asyncio.run(_watched(upload, size, patience)))
        except BaseException as error:
            outcome.set_exception(error)

    # Only obstore's async calls can be cancelled, and the caller's thread may have a loop already.
    threading.Thread(target=run, name="upload", daemon=True).start()
    return outcome.result()
