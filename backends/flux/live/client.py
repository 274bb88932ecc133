"""Requests to a running instance, through Flux's own client library.

They go as plain messages, and not through its futures. Waiting for a future builds an event loop,
which costs more than the broker takes to answer, and sending one has no time limit.
"""

import ctypes
import errno
import glob
import os
import select
import shutil
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from ctypes import POINTER, byref, c_char_p, c_int, c_size_t, c_uint32, c_void_p
from functools import cache
from typing import TypeVar

from backends.errors import NotAStore, StoreError, Unsupported
from backends.waiting import before_waiting

T = TypeVar("T")

TIMEOUT = 15.0
# Once the broker has let one request wait in vain, the next ones do not each wait as long.
_STALLED_TIMEOUT = 1.0
_LIBRARY = "libflux-core.so.2"
_ANY_RANK = 0xFFFFFFFF
_TAGS = 0xFFFFFFFF  # a request's tag comes back with its answer; 0 stands for none
_NONBLOCK = 4
_READABLE, _WRITABLE, _BROKEN = 1, 2, 4
_GONE = (errno.ECONNRESET, errno.EPIPE, errno.ENOTCONN, errno.ECONNREFUSED)
_READ_ONLY = 0x100
_memory_at: Callable[[c_void_p, int, int], memoryview] = ctypes.PYFUNCTYPE(
    ctypes.py_object, c_void_p, ctypes.c_ssize_t, c_int
)(("PyMemoryView_FromMemory", ctypes.pythonapi))


class _Match(ctypes.Structure):
    _fields_ = (("types", c_int), ("tag", c_uint32), ("topic", c_char_p))


_ANY_ANSWER = _Match(2, 0, None)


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
            ("request_encode_raw", c_void_p, c_char_p, c_char_p, c_size_t),
            ("msg_set_matchtag", c_int, c_void_p, c_uint32),
            ("msg_set_nodeid", c_int, c_void_p, c_uint32),
            ("send", c_int, c_void_p, c_void_p, c_int),
            ("recv", c_void_p, c_void_p, _Match, c_int),
            ("msg_get_matchtag", c_int, c_void_p, POINTER(c_uint32)),
            ("response_decode_raw", c_int, *[c_void_p] * 2, POINTER(c_void_p), POINTER(c_size_t)),
            ("response_decode_error", c_int, c_void_p, POINTER(c_char_p)),
            ("msg_destroy", None, c_void_p),
            ("pollevents", c_int, c_void_p),
            ("pollfd", c_int, c_void_p),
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
        self._sent = 0  # how many requests there have been
        self._unsent: int | None = None  # a message of which the socket may have taken a part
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
                first = self._sent
                for payload in payloads:
                    self._send(topic, payload, rank)
                return self._answers(topic, first, take)
            except OSError as error:
                code = error.errno or errno.EIO
            if code == errno.ETIMEDOUT:
                self.trouble = f"{self._name} does not answer"
            else:
                self.trouble = f"{self._name} has gone away: {os.strerror(code)}"
                self._disconnect()
            raise Unreachable(self.trouble)

    def reconnect(self) -> None:
        """After a lost connection, look for an instance that has come back at the same address."""
        if self._handle is None and self.trouble:
            self._handle = self._connect()

    def close(self) -> None:
        with self._lock:
            self._disconnect()
            self.trouble = None

    def _disconnect(self) -> None:
        if self._handle is not None:
            self._flux.flux_msg_destroy(self._unsent)
            self._flux.flux_close(self._handle)
        self._handle = self._unsent = None

    def _send(self, topic: str, payload: bytes, rank: int) -> None:
        flux = self._flux
        message = flux.flux_request_encode_raw(topic.encode(), payload or None, len(payload))
        if not message:
            raise OSError(ctypes.get_errno(), "")
        flux.flux_msg_set_matchtag(message, self._sent % _TAGS + 1)
        if rank != _ANY_RANK:
            flux.flux_msg_set_nodeid(message, rank)
        self._sent, self._unsent = self._sent + 1, message
        self._finish_sending()

    def _finish_sending(self) -> None:
        if message := self._unsent:
            began = time.monotonic()
            while self._flux.flux_send(self._handle, message, _NONBLOCK) < 0:
                self._wait_until(_WRITABLE, began)
            self._unsent = None
            self._flux.flux_msg_destroy(message)

    def _answers(
        self, topic: str, first: int, take: Callable[[int, memoryview], T]
    ) -> list[T | Rejected]:
        """They come in any order, and among them those to requests that we have given up."""
        flux, count, tag = self._flux, self._sent - first, c_uint32()
        found: dict[int, T | Rejected] = {}
        while len(found) < count:
            began = time.monotonic()
            while not (message := flux.flux_recv(self._handle, _ANY_ANSWER, _NONBLOCK)):
                self._wait_until(_READABLE, began)
            try:
                flux.flux_msg_get_matchtag(message, byref(tag))
                if (index := (tag.value - 1 - first) % _TAGS) < count:
                    answer = self._content(topic, message)
                    found[index] = answer if isinstance(answer, Rejected) else take(index, answer)
            finally:
                flux.flux_msg_destroy(message)
        return [found[index] for index in range(count)]

    def _content(self, topic: str, message: int) -> memoryview | Rejected:
        flux, data, size = self._flux, c_void_p(), c_size_t()
        failed = flux.flux_response_decode_raw(message, None, byref(data), byref(size))
        code = ctypes.get_errno() if failed else 0
        if code in _GONE:
            raise OSError(code, "")
        self.trouble = None
        if code:
            text = c_char_p()
            flux.flux_response_decode_error(message, byref(text))
            words = (text.value or b"").decode(errors="replace").split()
            return Rejected(topic, code, " ".join(words))
        return _memory_at(data, size.value, _READ_ONLY) if size.value else memoryview(b"")

    def _wait_until(self, wanted: int, began: float) -> None:
        """After a send or a receive has failed: raise its error, or wait to try it again."""
        if (code := ctypes.get_errno()) != errno.EAGAIN:
            raise OSError(code, "")
        deadline = began + (_STALLED_TIMEOUT if self.trouble else TIMEOUT)
        # The descriptor tells only of changes since the last `flux_pollevents`.
        while not (events := self._flux.flux_pollevents(self._handle)) & (wanted | _BROKEN):
            poll = select.poll()
            poll.register(self._flux.flux_pollfd(self._handle), select.POLLIN)
            if not poll.poll(max(deadline - time.monotonic(), 0) * 1000):
                raise OSError(errno.ETIMEDOUT, "")
        if events < 0 or not events & wanted:
            raise OSError(errno.ECONNRESET, "")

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
