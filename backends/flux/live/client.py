"""Requests to a running instance, through Flux's own client library."""

import ctypes
import errno
import glob
import os
import shutil
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from ctypes import POINTER, byref, c_char_p, c_double, c_int, c_size_t, c_uint32, c_void_p
from functools import cache
from typing import TypeVar

from backends.errors import NotAStore, StoreError, Unsupported
from backends.waiting import before_waiting

T = TypeVar("T")

TIMEOUT = 15.0
# Once the broker has let one request wait in vain, the next ones do not each wait as long.
_STALLED_TIMEOUT = 1.0
# A socket takes this much without waiting for the broker, counting the overhead of each message.
_BUFFERED, _OVERHEAD = 64 << 10, 1 << 10
_LIBRARY = "libflux-core.so.2"
_ANY_RANK = 0xFFFFFFFF
_GONE = (errno.ECONNRESET, errno.EPIPE, errno.ENOTCONN, errno.ECONNREFUSED)
_READ_ONLY = 0x100
_memory_at: Callable[[c_void_p, int, int], memoryview] = ctypes.PYFUNCTYPE(
    ctypes.py_object, c_void_p, ctypes.c_ssize_t, c_int
)(("PyMemoryView_FromMemory", ctypes.pythonapi))


class Unreachable(StoreError):
    """No answer came, so the request may or may not have been carried out."""


class Rejected(StoreError):
    """The instance answered with an error."""

    def __init__(self, topic: str, code: int, text: str) -> None:
        super().__init__(f"Flux refused {topic}: {text or os.strerror(code)}")
        self.code = code
        if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EPERM):
            self.errno = code


def _candidates() -> list[str]:
    """The library that belongs to the `flux` on PATH comes before the loader's."""
    command = shutil.which("flux")
    if command is None:
        return [_LIBRARY]
    prefix = glob.escape(os.path.dirname(os.path.dirname(os.path.realpath(command))))
    found = [glob.glob(f"{prefix}/{folder}/{_LIBRARY}") for folder in ("lib*", "lib/*-linux-*")]
    return [*found[0], *found[1], _LIBRARY]


@cache
def _library() -> ctypes.CDLL:
    for path in _candidates():
        try:
            # Connectors are plug-ins that look for the library's symbols.
            library = ctypes.CDLL(path, ctypes.RTLD_GLOBAL, use_errno=True)
        except OSError:
            continue
        for name, result, *arguments in (
            ("open", c_void_p, c_char_p, c_int),
            ("close", None, c_void_p),
            ("rpc_raw", c_void_p, c_void_p, c_char_p, c_char_p, c_size_t, c_uint32, c_int),
            ("rpc_get_raw", c_int, c_void_p, POINTER(c_void_p), POINTER(c_size_t)),
            ("future_wait_for", c_int, c_void_p, c_double),
            ("future_error_string", c_char_p, c_void_p),
            ("future_destroy", None, c_void_p),
        ):
            function = getattr(library, f"flux_{name}")
            function.restype, function.argtypes = result, arguments
        return library
    raise Unsupported(f"a running instance needs Flux's {_LIBRARY}; put 'flux' on PATH")


class Client:
    """One connection, which threads take turns at."""

    def __init__(self, uri: str) -> None:
        self._flux = _library()
        self._uri = uri
        self._name = f"the Flux instance at {uri}" if uri else "the current Flux instance"
        self._lock = threading.Lock()
        self._futures = deque[int]()
        self._sending: Future[None] | None = None  # while it runs, it alone may use the handle
        self.trouble: str | None = None  # why the last request had no answer
        try:
            self._handle: int | None = self._connect()
        except Unreachable as error:
            hint = "check the URI" if uri else "run inside one, set FLUX_URI or use flux:URI"
            raise NotAStore(f"{error}; {hint}") from None

    def request(self, topic: str, payload: bytes, rank: int = _ANY_RANK) -> bytes:
        (answer,) = self.exchange(topic, [payload], lambda _, data: bytes(data), rank)
        if isinstance(answer, Rejected):
            raise answer
        return answer

    def requests(self, topic: str, payloads: Sequence[bytes]) -> list[bytes | Rejected]:
        return self.exchange(topic, payloads, lambda _, data: bytes(data))

    def exchange(
        self,
        topic: str,
        payloads: Sequence[bytes],
        take: Callable[[int, memoryview], T],
        rank: int = _ANY_RANK,
    ) -> list[T | Rejected]:
        """All are sent before the first answer is awaited.

        `take` gets each answer with its index. The memory is freed when it returns.
        """
        before_waiting()
        with self._lock:
            if self._handle is None:
                raise Unreachable(self.trouble or f"the connection to {self._name} is closed")
            try:
                self._finish_sending()
                self._drop_futures()
                self._start_sending(topic, payloads, rank)
                self._finish_sending()
                found: list[T | Rejected] = []
                while self._futures:
                    answer = self._answer(topic, self._futures[0])
                    found.append(
                        answer if isinstance(answer, Rejected) else take(len(found), answer)
                    )
                    self._flux.flux_future_destroy(self._futures.popleft())
                return found
            except OSError as error:
                code = errno.ETIMEDOUT if self._sending else error.errno or errno.EIO
            finally:
                if not self._sending:
                    self._drop_futures()
            if code == errno.ETIMEDOUT:
                self.trouble = f"{self._name} does not answer"
            else:
                self.trouble = f"{self._name} has gone away: {os.strerror(code)}"
                self._flux.flux_close(self._handle)
                self._handle = None
            raise Unreachable(self.trouble)

    def reconnect(self) -> None:
        """After a lost connection, look for an instance that has come back at the same address."""
        if self._handle is None and self.trouble:
            self._handle = self._connect()

    def close(self) -> None:
        with self._lock:
            if self._handle is not None and (not self._sending or self._sending.done()):
                self._drop_futures()
                self._flux.flux_close(self._handle)
            self._handle = self.trouble = None

    @property
    def _timeout(self) -> float:
        return _STALLED_TIMEOUT if self.trouble else TIMEOUT

    def _start_sending(self, topic: str, payloads: Sequence[bytes], rank: int) -> None:
        """Sending has no time limit, so it takes a thread whenever the socket may fill."""
        handle = self._handle

        def send() -> None:
            for payload in payloads:
                future = self._flux.flux_rpc_raw(
                    handle, topic.encode(), payload or None, len(payload), rank, 0
                )
                if not future:
                    raise OSError(ctypes.get_errno(), "")
                self._futures.append(future)

        if self.trouble or sum(len(each) + _OVERHEAD for each in payloads) > _BUFFERED:
            self._sending = _in_background(send)
        else:
            send()

    def _finish_sending(self) -> None:
        if self._sending:
            error = self._sending.exception(self._timeout)
            self._sending = None
            if error:
                raise error

    def _drop_futures(self) -> None:
        while self._futures:
            self._flux.flux_future_destroy(self._futures.pop())

    def _answer(self, topic: str, future: int) -> memoryview | Rejected:
        flux = self._flux
        if flux.flux_future_wait_for(future, self._timeout) < 0:
            raise OSError(ctypes.get_errno(), "")
        data, size = c_void_p(), c_size_t()
        code = ctypes.get_errno() if flux.flux_rpc_get_raw(future, byref(data), byref(size)) else 0
        if code in _GONE:
            raise OSError(code, "")
        self.trouble = None
        if code:
            text = flux.flux_future_error_string(future) or b""
            return Rejected(topic, code, " ".join(text.decode(errors="replace").split()))
        return _memory_at(data, size.value, _READ_ONLY) if size.value else memoryview(b"")

    def _connect(self) -> int:
        before_waiting()

        def open_handle() -> int:
            handle: int | None = self._flux.flux_open(os.fsencode(self._uri) or None, 0)
            if not handle:
                raise OSError(ctypes.get_errno(), "")
            return handle

        # flux_open has no time limit, and waits for ever on a broker that has been stopped.
        opening = _in_background(open_handle)
        try:
            return opening.result(TIMEOUT)
        except OSError as error:
            reason = os.strerror(errno.ETIMEDOUT if error.errno is None else error.errno)
        opening.add_done_callback(
            lambda late: late.exception() or self._flux.flux_close(late.result())
        )
        raise Unreachable(f"cannot connect to {self._name}: {reason}")


def _in_background(call: Callable[[], T]) -> Future[T]:
    """Not an executor, whose threads would keep the process from exiting."""
    outcome = Future[T]()

    def run() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="flux-client", daemon=True).start()
    return outcome
