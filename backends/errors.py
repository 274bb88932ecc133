"""What a store raises. Each message is one line that names the cause and, if it can, the cure."""

import errno as codes
import os


class StoreError(Exception):
    """A failure that a user can be told about. A mount answers with its `errno`."""

    errno = codes.EIO

    def __reduce__(self) -> tuple[object, ...]:
        # So that it can leave a worker process, whatever a subclass's constructor takes.
        return _rebuilt, (type(self), self.args), self.__dict__


def _rebuilt(kind: type[StoreError], arguments: tuple[object, ...]) -> StoreError:
    return kind.__new__(kind, *arguments)


class NotAStore(StoreError):
    """The location is missing, or holds something else."""


class Damaged(StoreError):
    """Stored bytes are missing, fail their checksum or do not parse."""


class Unsupported(StoreError):
    """The format, or this release, cannot do that. Includes a newer format version."""

    errno = codes.ENOTSUP


class UnknownRevision(StoreError):
    errno = codes.ENOENT


class Busy(StoreError):
    """Another process is the store's writer."""

    errno = codes.EBUSY

    def __init__(self, location: str, pid: int | None) -> None:
        holder = f"process {pid}" if pid else "another process"
        super().__init__(f"{location} is being written by {holder}")
        self.pid = pid


class Refused(StoreError):
    """An operation that is wrong in POSIX terms, with the errno that says how."""

    def __init__(self, errno: int, message: str = "") -> None:
        super().__init__(message or os.strerror(errno))
        self.errno = errno


class MissingExtra(Unsupported):
    def __init__(self, purpose: str, extra: str) -> None:
        super().__init__(
            f"{purpose} needs the '{extra}' extra; install it with: pip install '.[{extra}]' "
            "in the fusefs checkout"
        )
