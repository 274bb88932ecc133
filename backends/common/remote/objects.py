"""`Remote`: the requests that stores make, each tried again until its time runs out."""

import os
import random
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import IO, TYPE_CHECKING, Any, TypeVar

from backends.common.counts import COUNTS
from backends.common.remote.contact import CONTACT
from backends.common.remote.environment import anchor_paths, setting
from backends.common.remote.replies import Absent, Changed, Failing, Meta, Stamp, Unreachable
from backends.common.urls import public_name
from backends.errors import MissingExtra, StoreError, Unsupported
from backends.tree import Bytes
from backends.waiting import before_waiting

if TYPE_CHECKING:
    from obstore import GetOptions, ObjectMeta, PutMode, PutResult, UpdateVersion

    from backends.common.remote.bucket import Clients

T = TypeVar("T")

RETRY_SECONDS = 60.0
# Until a service has answered once, a failure is more likely a wrong address than an outage.
_FIRST_RETRY_SECONDS = 3.0
# A silent request is given up after half of the time for retries, within these bounds.
SILENCE_SECONDS = (5.0, 30.0)
_SMALL = 256 << 10  # so quick to send that a plain timeout will do
_PART = 16 << 20
UPLOAD_RATE, _SLOWEST_RATE = 128 << 10, 1 << 10  # the bytes a second that an upload is allowed
_PAGE = 1000  # the objects in a page of a listing, and in a request to delete
_NOT_CACHED = {"Cache-Control": "no-store"}


class Remote:
    """The objects below one address. The name "" is the object at the address itself.

    A web address has only that one, and only to read. Safe from several threads.
    """

    def __init__(self, url: str, anonymous: bool = False) -> None:
        self.name = public_name(url)
        anchor_paths()
        self._retry_seconds = setting("FUSEFS_RETRY_SECONDS", RETRY_SECONDS)
        shortest, longest = SILENCE_SECONDS
        self._patience = min(max(self._retry_seconds / 2, shortest), longest)
        self._has_answered = False
        self._upload_rate: float = UPLOAD_RATE
        self._web = None
        self._bucket = None
        try:
            if url.startswith(("http:", "https:")):
                from backends.common.remote.web import Web

                self._web = Web(url, self._patience)
            else:
                from backends.common.remote.bucket import Bucket

                self._bucket = Bucket(url, anonymous, self._patience)
        except ImportError:
            raise MissingExtra(f"a store at {url.partition(':')[0]}://", "remote") from None
        self._prefix = self._bucket.prefix if self._bucket else ""

    def head(self, name: str = "") -> Meta:
        return _meta(name, self._call(lambda clients: clients.quick.head(self._key(name))))

    def get(self, name: str = "", *, if_none_match: str | None = None) -> tuple[bytes, Meta]:
        options: GetOptions = {"if_none_match": if_none_match} if if_none_match else {}
        data, meta = self._call(partial(self._get, name, options), name=name)
        return bytes(data), meta

    def view(self, name: str, start: int, end: int, tries_once: bool = False) -> tuple[Bytes, Meta]:
        """The bytes from `start` up to `end`, and fewer if the object ends before that."""
        request: Callable[[], tuple[Bytes, Meta]]
        if self._web:
            request = partial(self._web.get, start, end)
        else:
            assert self._bucket
            get = partial(self._get, name, {"range": (start, end)})
            request = partial(self._bucket.call, get, name=name)
        return request() if tries_once else self._retry(request)

    def _get(self, name: str, options: "GetOptions", clients: "Clients") -> tuple[Bytes, Meta]:
        reply = clients.quick.get(self._key(name), options=options)
        meta = _meta(name, reply.meta)
        data = memoryview(reply.bytes())
        COUNTS.bytes_received += data.nbytes
        return data, meta

    def put(self, name: str, data: Bytes | IO[bytes], is_immutable: bool = False) -> Stamp:
        """Write an object. A large file goes up in parts, from its start.

        No cache on the way may keep an object that can change. GCS would keep a public one an hour.
        """
        how: dict[str, Any] = {} if is_immutable else {"attributes": _NOT_CACHED}
        if isinstance(data, bytes | bytearray | memoryview):
            return _stamp(self._send(name, data, **how))

        def parts() -> Iterator[bytes]:
            data.seek(0)
            COUNTS.requests += 1  # to complete the upload
            for part in iter(lambda: data.read(_PART), b""):
                size = len(part)
                COUNTS.requests += 1
                COUNTS.bytes_sent += size
                yield part

        if data.seek(0, os.SEEK_END) <= _PART:
            data.seek(0)
            return _stamp(self._send(name, data.read(), **how))
        how |= {"use_multipart": True, "chunk_size": _PART, "max_concurrency": 3}
        return _stamp(self._send(name, parts, **how))

    def _send(
        self, name: str, body: Bytes | Callable[[], Iterator[bytes]], **how: Any
    ) -> "PutResult":
        """`body` is the object, or gives its parts.

        obstore reports no progress, so only its time tells a stalled upload from a slow one. After
        one has run out of time, all get longer, until one shows that the line is quick again.
        """
        key, how = self._key(name), {"use_multipart": False, **how}
        whole, size = (None, _PART) if callable(body) else (body, len(body))

        def put(clients: "Clients", seconds: int | None) -> "PutResult":
            COUNTS.bytes_sent += 0 if whole is None else size
            client = clients.for_put(whole, seconds)
            return client.put(key, body() if callable(body) else body, **how)

        def request(clients: "Clients") -> "PutResult":
            if size <= _SMALL:
                return put(clients, None)
            began, rate = time.monotonic(), self._upload_rate
            # Each timeout needs a client of its own, so they are rounded up to powers of two.
            seconds = 1 << int(self._patience + size / rate).bit_length()
            try:
                reply = put(clients, seconds)
            except Exception:
                if time.monotonic() - began < seconds:
                    raise
                self._upload_rate = max(rate / 8, _SLOWEST_RATE)
                raise Unreachable(f"cannot reach {self.name}: an upload stalled") from None
            self._upload_rate = min(size / (time.monotonic() - began) / 2, UPLOAD_RATE)
            return reply

        return self._call(request, writes=True)

    def swap(self, name: str, data: bytes, old: Stamp | None) -> Stamp:
        """Write an object if it is still `old`, or absent for None, else raise `Changed`.

        `Changed` may also be about this very write, when the reply to its first try was lost.
        """
        expected: UpdateVersion = {}
        if old and old.e_tag:
            expected["e_tag"] = old.e_tag
        if old and old.version:
            expected["version"] = old.version
        if old and not expected:
            raise StoreError(f"{self.name} gives its objects no version, so it cannot be written")
        mode: PutMode = expected or "create"
        try:
            reply = self._send(name, data, mode=mode, attributes=_NOT_CACHED)
        except Absent:
            raise Changed(f"{self.name}/{name} has been removed") from None
        return _stamp(reply)

    def delete(self, names: Sequence[str]) -> None:
        def send(keys: list[str], clients: "Clients") -> None:
            further = clients.requests_to_delete(len(keys)) - 1
            COUNTS.requests += further
            clients.quick.delete(keys)

        def request(keys: list[str]) -> None:
            try:
                self._call(partial(send, keys), writes=True)
            except Absent:
                # GCS fails on an object that is gone already, and may have left the others.
                for key in keys if len(keys) > 1 else ():
                    request([key])

        for start in range(0, len(names), _PAGE):
            request([self._key(name) for name in names[start : start + _PAGE]])

    def list(self, folder: str = "", at_most: int | None = None) -> Sequence[Meta]:
        """The objects at any depth below `folder`, named from this address."""
        skip = len(self._prefix) + 1 if self._prefix else 0
        found: dict[str, Meta] = {}
        pages: Iterator[Sequence[ObjectMeta]] | None = None
        last: str | None = None

        def next_page(clients: "Clients") -> Sequence["ObjectMeta"]:
            """A stream ends at its first failure. The next starts after the last that it gave."""
            nonlocal pages
            stream, pages = pages, None
            if stream is None:
                prefix, size = self._key(folder) or None, at_most or _PAGE
                stream = iter(clients.for_listing().list(prefix, offset=last, chunk_size=size))
            page, pages = next(stream, ()), stream
            return page

        while True:
            page = self._call(next_page)
            for each in page:
                # A web console makes a folder as an empty object, whose slash obstore drops. So it
                # has no name from here, or perhaps that of a real object.
                if (name := each["path"][skip:]) and (each["size"] or name not in found):
                    found[name] = _meta(name, each)
            if len(page) < (at_most or _PAGE) or (at_most and len(found) >= at_most):
                return [*found.values()]
            last = page[-1]["path"]

    def stop_retrying(self) -> None:
        """For the last requests before closing, which are not worth waiting out an outage."""
        self._retry_seconds = min(self._retry_seconds, 1)

    def _key(self, name: str) -> str:
        return f"{self._prefix}/{name}".strip("/")

    def _call(self, request: Callable[["Clients"], T], writes: bool = False, name: str = "") -> T:
        if (bucket := self._bucket) is None:
            raise Unsupported(f"{self.name} can only be read by plain ranges")
        return self._retry(lambda: bucket.call(request, writes, name))

    def _retry(self, request: Callable[[], T]) -> T:
        before_waiting()
        began, pause = time.monotonic(), 0.05
        failing_since: float | None = None
        while True:
            if CONTACT.given_up:
                raise Unreachable(CONTACT.given_up)
            try:
                result = request()
            except Unreachable as error:
                self._has_answered |= isinstance(error, Failing)
                now, seconds = time.monotonic(), self._retry_seconds
                if not self._has_answered:
                    seconds = min(seconds, _FIRST_RETRY_SECONDS)
                # The time that a long upload spent moving is no part of the outage.
                failing_since = failing_since or max(began, now - self._patience)
                is_last_try = now + pause > failing_since + seconds
                CONTACT.note_failure(error, began, is_last_try=is_last_try)
                if is_last_try:
                    raise
            except StoreError:
                self._has_answered = True
                CONTACT.note_answer()
                raise
            else:
                self._has_answered = True
                CONTACT.note_answer()
                return result
            time.sleep(random.uniform(pause / 2, pause))
            pause = min(2 * pause, 2)


def _stamp(reply: "PutResult") -> Stamp:
    return Stamp(reply["e_tag"], reply["version"])


def _meta(name: str, found: "ObjectMeta") -> Meta:
    stamp = Stamp(found["e_tag"], found["version"])
    return Meta(name, found["size"], int(found["last_modified"].timestamp() * 1e9), stamp)
