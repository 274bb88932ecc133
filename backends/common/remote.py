"""Objects at s3://, gs:// and http(s):// addresses: retries, and errors fit to show.

obstore's own messages quote addresses and replies, which may hold keys and signatures, so only a
status and an error code are ever taken from them.
"""

import errno
import os
import random
import re
import time
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import IO, TYPE_CHECKING, TypeVar
from urllib.parse import urlsplit

from msgspec import Struct

from backends.errors import MissingExtra, NotAStore, Refused, StoreError
from backends.tree import Bytes
from backends.waiting import before_waiting

if TYPE_CHECKING:
    from obstore import GetOptions, ObjectMeta, PutMode, UpdateVersion
    from obstore.store import ClientConfig, GCSStore, HTTPStore, RetryConfig, S3Store

T = TypeVar("T")

RETRY_SECONDS = 60.0
# Until a service has answered once, a failure is more likely a wrong address than an outage.
_FIRST_RETRY_SECONDS = 3.0
_SENT_AS_TEXT = ("AWS_ACCESS_KEY_ID", "AWS_SESSION_TOKEN", "AWS_REGION", "AWS_DEFAULT_REGION")
_YES = ("1", "true", "on", "yes", "y")
_TRANSIENT_STATUSES = frozenset((408, 409, 429))
_TRANSIENT_CODES = frozenset(("RequestTimeout", "IncompleteBody"))


class Unreachable(StoreError):
    """The service did not answer, or kept failing. A write may or may not have happened."""


class Absent(NotAStore):
    """There is no such object."""

    errno = errno.ENOENT


class Changed(StoreError):
    """The object is not in the state that the request was conditional on."""


class Unchanged(StoreError):
    """The object still has the tag given as `if_none_match`."""


class PastEnd(StoreError):
    """The range starts at or after the end of the object."""


class Stamp(Struct, frozen=True):
    """Tells one version of an object from another. S3 goes by the tag, GCS by the version."""

    e_tag: str | None
    version: str | None = None


class Meta(Struct, frozen=True):
    name: str
    size: int  # of the whole object
    time_ns: int
    stamp: Stamp


def public_name(url: str) -> str:
    """The address without a password or a query."""
    scheme, _, rest = url.partition("://")
    host, slash, path = rest.partition("/")
    if scheme in ("http", "https"):
        host, path = (re.split("[?#]", part)[0] for part in (host.rpartition("@")[2], path))
    return f"{scheme}://{host.rpartition('@')[2]}{slash}{path}"


def setting(name: str, default: float) -> float:
    """A number from the environment."""
    text = os.environ.get(name)
    if not text:
        return default
    if not re.fullmatch(r"[0-9]{1,12}(\.[0-9]+)?", text):
        raise Refused(errno.EINVAL, f"{name} must be a number, not {text!r}")
    return float(text)


class Remote:
    """The objects below one address. The name "" is the object at the address itself.

    Safe from several threads, but not across a fork.
    """

    def __init__(self, url: str) -> None:
        self.name = public_name(url)
        self._retry_seconds = setting("FUSEFS_RETRY_SECONDS", RETRY_SECONDS)
        self._has_answered = False
        self._url = url
        try:
            self._client, self._prefix = _connect(url, {"read_timeout": "30s", "timeout": "20m"})
        except ImportError:
            raise MissingExtra(f"a store at {url.partition(':')[0]}://", "remote") from None

    @cached_property
    def _uploader(self) -> "S3Store | GCSStore | HTTPStore":
        # Uploads get a client with no read timeout. That timer starts with the upload, so a slow
        # line would always exceed it.
        return _connect(self._url, {"timeout": "20m"})[0]

    def head(self, name: str = "") -> Meta:
        return _meta(name, self._call(lambda: self._client.head(self._key(name))))

    def get(
        self,
        name: str = "",
        start: int | None = None,
        end: int | None = None,
        *,
        if_match: str | None = None,
        if_none_match: str | None = None,
    ) -> tuple[bytes, Meta]:
        """The object, or its bytes from `start` up to `end`; fewer if it ends before that.

        A negative `start` gives that many bytes from the end.
        """
        options: GetOptions = {}
        if start is not None and start < 0:
            options["range"] = {"suffix": -start}
        elif start is not None:
            options["range"] = {"offset": start} if end is None else (start, end)
        if if_match:
            options["if_match"] = if_match
        if if_none_match:
            options["if_none_match"] = if_none_match

        def request() -> tuple[bytes, Meta]:
            reply = self._client.get(self._key(name), options=options)
            meta = _meta(name, reply.meta)
            return bytes(reply.bytes()), meta

        return self._call(request)

    def put(self, name: str, data: Bytes | IO[bytes]) -> None:
        """Write an object. A file goes up in parts, from its start."""

        def request() -> None:
            if isinstance(data, bytes | bytearray | memoryview):
                client = self._uploader if len(data) > 256 << 10 else self._client
                client.put(self._key(name), data, use_multipart=False)
            else:
                data.seek(0)
                self._uploader.put(self._key(name), data, chunk_size=16 << 20, max_concurrency=3)

        self._call(request)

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
            reply = self._call(lambda: self._client.put(self._key(name), data, mode=mode))
        except Absent:
            raise Changed(f"{self.name}/{name} has been removed") from None
        return Stamp(reply["e_tag"], reply["version"])

    def delete(self, names: Sequence[str]) -> None:
        def request(keys: list[str]) -> None:
            try:
                self._call(lambda: self._client.delete(keys))
            except Absent:
                # GCS fails on an object that is gone already, and may have left the others.
                for key in keys if len(keys) > 1 else ():
                    request([key])

        for start in range(0, len(names), 1000):
            request([self._key(name) for name in names[start : start + 1000]])

    def list(self, folder: str = "", at_most: int | None = None) -> Sequence[Meta]:
        """The objects at any depth below `folder`, named from this address."""
        skip = len(self._prefix) + 1 if self._prefix else 0

        def request() -> Sequence[Meta]:
            found = []
            for page in self._client.list(self._key(folder) or None, chunk_size=at_most or 1000):
                # A web console makes a folder as an empty object, which has no name from here.
                found += [_meta(name, each) for each in page if (name := each["path"][skip:])]
                if at_most and len(found) >= at_most:
                    break
            return found

        return self._call(request)

    def stop_retrying(self) -> None:
        """For the last requests before closing, which are not worth waiting out an outage."""
        self._retry_seconds = min(self._retry_seconds, 1)

    def _key(self, name: str) -> str:
        return f"{self._prefix}/{name}".strip("/")

    def _call(self, request: Callable[[], T]) -> T:
        before_waiting()
        retry_seconds = self._retry_seconds
        if not self._has_answered:
            retry_seconds = min(retry_seconds, _FIRST_RETRY_SECONDS)
        deadline, pause = time.monotonic() + retry_seconds, 0.05
        while True:
            try:
                result = request()
            except _errors() as error:
                failure = _translate(error, self.name)
            else:
                self._has_answered = True
                return result
            if not isinstance(failure, Unreachable):
                self._has_answered = True
                raise failure
            if time.monotonic() + pause > deadline:
                raise failure
            time.sleep(random.uniform(pause / 2, pause))
            pause = min(2 * pause, 2)


def _meta(name: str, found: "ObjectMeta") -> Meta:
    stamp = Stamp(found["e_tag"], found["version"])
    return Meta(name, found["size"], int(found["last_modified"].timestamp() * 1e9), stamp)


def _errors() -> tuple[type[Exception], ...]:
    from obstore.exceptions import BaseError

    return BaseError, OSError, ValueError, NotImplementedError


def _connect(url: str, timeouts: "ClientConfig") -> "tuple[S3Store | GCSStore | HTTPStore, str]":
    from obstore.store import GCSStore, HTTPStore, S3Store

    # obstore does not try a write again if it may have happened, so all retries are made here.
    retry: RetryConfig = {"max_retries": 0}
    options: ClientConfig = {"connect_timeout": "3s", **timeouts}
    scheme, _, rest = url.partition("://")
    bucket, _, prefix = rest.partition("/")
    try:
        if scheme in ("http", "https") and urlsplit(url).hostname:
            options["allow_http"] = scheme == "http"
            return HTTPStore(url, client_options=options, retry_config=retry), ""
        parts = prefix.strip("/").split("/") if prefix.strip("/") else []
        is_valid = url.isprintable() and not {"", ".", ".."}.intersection(parts)
        if not is_valid or not re.fullmatch(r"[\w.-]+", bucket, re.ASCII):
            raise NotAStore(
                f"{public_name(url)!r} is not a valid address; use {scheme}://NAME/PATH"
            )
        for variable in _SENT_AS_TEXT:
            # obstore panics on one that cannot go in a header.
            if not re.fullmatch(r"[!-~]*", os.environ.get(variable, "")):
                raise NotAStore(f"{variable} holds a space or a character that it cannot have")
        if scheme == "gs":
            return GCSStore(bucket, client_options=options, retry_config=retry), "/".join(parts)
        endpoint = os.environ.get("AWS_ENDPOINT_URL") or os.environ.get("AWS_ENDPOINT") or ""
        options["allow_http"] = os.environ.get("AWS_ALLOW_HTTP", "").lower() in _YES
        if endpoint and not re.fullmatch(r"https?://[^\s/]+(/\S*)?", endpoint):
            raise NotAStore("AWS_ENDPOINT_URL must start with https:// or http://")
        if endpoint.startswith("http:") and not options["allow_http"]:
            raise NotAStore("AWS_ENDPOINT_URL is not encrypted; set AWS_ALLOW_HTTP=true to use it")
        return S3Store(bucket, client_options=options, retry_config=retry), "/".join(parts)
    except _errors():
        raise NotAStore(
            f"cannot use {public_name(url)}: the address, or a setting or credential for it in the "
            "environment, is incomplete or malformed"
        ) from None


def _translate(error: Exception, name: str) -> StoreError:
    from obstore import exceptions

    text = str(error)
    match = re.search(r"status(?: code)?: (\d{3})", text)
    status = int(match[1]) if match else None
    # The second form is for one key of a delete, which fails inside a reply of status 200.
    match = re.search(r"(?:<Code>|\(code: )([A-Za-z.]{1,64})[<)]", text)
    code = match[1] if match else ""
    reply = f"HTTP {status} {code}".strip() if status else code
    if code == "NoSuchBucket":
        return NotAStore(f"the bucket of {name} does not exist")
    if isinstance(error, FileNotFoundError | exceptions.NotFoundError):
        return Absent(f"{name} does not exist")
    if isinstance(error, exceptions.PreconditionError | exceptions.AlreadyExistsError):
        if status != 409:
            return Changed(f"{name} has changed")
    elif isinstance(error, exceptions.NotModifiedError):
        return Unchanged(f"{name} has not changed")
    denials = exceptions.PermissionDeniedError | exceptions.UnauthenticatedError
    is_denied = status in (401, 403) or code == "AccessDenied" or "Token" in code
    if is_denied or isinstance(error, denials):
        return Refused(
            errno.EACCES, f"{name} refused access ({reply or 'no reason'}); check the credentials"
        )
    if status == 416:
        return PastEnd(f"{name} is shorter than expected")
    if re.search(r"/latest/api/token|computeMetadata|token request", text):
        return Unreachable(f"found no credentials for {name}; set them in the environment")
    if re.search(r"[Rr]ange request not supported|non-partial response", text):
        return StoreError(f"{name} does not support ranged requests")
    if "redirect without LOCATION" in text or status == 301:
        return StoreError(f"{name} is in another region; set AWS_REGION")
    if isinstance(error, ValueError | NotImplementedError | exceptions.NotSupportedError):
        return StoreError(f"{name} cannot take that request")
    is_transient = status is None or status in _TRANSIENT_STATUSES or code in _TRANSIENT_CODES
    if is_transient or (status is not None and status >= 500 and status != 501):
        return Unreachable(f"cannot reach {name}: {reply or 'the connection failed'}")
    return StoreError(f"{name} refused a request ({reply})")
