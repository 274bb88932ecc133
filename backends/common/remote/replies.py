"""What a request gives, and what it raises."""

import errno

from msgspec import Struct

from backends.errors import NotAStore, Refused, StoreError

_TRANSIENT_STATUSES = frozenset((408, 409, 429))
_TRANSIENT_CODES = frozenset(
    (
        *("RequestTimeout", "IncompleteBody"),
        *("BadDigest", "XAmzContentChecksumMismatch", "XAmzContentSHA256Mismatch"),
    )
)


class Unreachable(StoreError):
    """The service did not answer, or kept failing. A write may or may not have happened."""


class Failing(Unreachable):
    """The service did answer, with a failure that may pass."""


class NoCredentials(Refused):
    """None were found, so no request was made."""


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

    def is_same_version(self, other: "Meta") -> bool:
        # Mirrors behind one address may agree on the tag and not on the time.
        is_as_old = bool(self.stamp.e_tag) or self.time_ns == other.time_ns
        # A listing gives no version.
        theirs = other.stamp if self.stamp.version else Stamp(other.stamp.e_tag)
        return (self.size, self.stamp) == (other.size, theirs) and is_as_old


def describe_reply(status: int | None, code: str = "") -> str:
    return f"HTTP {status} {code}".strip() if status else code


def failure_of(name: str, status: int | None, code: str = "") -> StoreError:
    """What a status, and an error code of S3's kind, mean. None is for no reply at all."""
    reply = describe_reply(status, code)
    if status in (401, 403):
        return Refused(errno.EACCES, f"{name} refused access ({reply}); check the credentials")
    if status == 404:
        return Absent(f"{name} does not exist")
    if status == 412:
        return Changed(f"{name} has changed")
    if status == 304:
        return Unchanged(f"{name} has not changed")
    if status == 416:
        return PastEnd(f"{name} is shorter than expected")
    if not reply:
        return Unreachable(f"cannot reach {name}: the connection failed")
    is_transient = status in _TRANSIENT_STATUSES or code in _TRANSIENT_CODES
    # S3 reports a late failure of its own inside a reply of status 200.
    if is_transient or status is None or (status == 200 and code) or 500 <= status != 501:
        return Failing(f"cannot reach {name}: {reply}")
    return StoreError(f"{name} refused a request ({reply})")
