"""The one place that turns an exception into an errno, or into a line for a person."""

import errno
import os

from backends.errors import Damaged, Refused, StoreError

# Any other errno from the host, such as ENOENT for a piece of the store, would mislead a program.
_TRUE_OF_THE_MOUNT = frozenset(
    (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EACCES, errno.EPERM, errno.EROFS, errno.EMFILE)
)
_ADVICE = {
    **dict.fromkeys((errno.ENOENT, errno.ENOTDIR), "check the path, and that its folder exists"),
    **dict.fromkeys((errno.EACCES, errno.EPERM), "check the permissions, or use another path"),
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT), "make room and try again"),
    errno.EROFS: "use a path that can be written",
    errno.ENOTCONN: "a mount on that path has died; mount it again, or unmount it",
}


def is_expected(error: BaseException) -> bool:
    return isinstance(error, StoreError | OSError)


def errno_of(error: BaseException) -> int:
    if isinstance(error, StoreError):
        return error.errno
    if isinstance(error, OSError) and error.errno in _TRUE_OF_THE_MOUNT:
        return error.errno
    return errno.ENOMEM if isinstance(error, MemoryError) else errno.EIO


def describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        name = error.filename
        where = f"{os.fsdecode(name)}: " if isinstance(name, str | bytes | os.PathLike) else ""
        return printable(where + error.strerror)
    if is_expected(error):
        return printable(str(error))
    return printable(f"internal error ({type(error).__name__}: {error}); please report it")


def plain(error: BaseException, prefix: str = "") -> StoreError:
    """A copy to keep. The traceback holds the batch, and with it the spool of removed files."""
    text = prefix + describe(error)
    return Damaged(text) if isinstance(error, Damaged) else Refused(errno_of(error), text)


def advise(error: BaseException) -> str:
    """The line that a command fails with: the cause, then after a semicolon what to do."""
    line = describe(error)
    if isinstance(error, OSError) and error.errno in _ADVICE:
        return f"{line}; {_ADVICE[error.errno]}"
    if isinstance(error, Damaged) and "; " not in line:
        return f"{line}; if 'fusefs check --repair' cannot mend the store, use a backup"
    return line


def printable(text: str | bytes) -> str:
    """`text` on one line, with nothing that a terminal would act on."""
    text = os.fsdecode(text)
    return text if text.isprintable() else "".join(map(_escape, text))


def _escape(character: str) -> str:
    if character.isprintable():
        return character
    is_raw_byte = "\udc80" <= character <= "\udcff"
    data = character.encode(errors="surrogateescape" if is_raw_byte else "surrogatepass")
    return "".join(f"\\x{byte:02x}" for byte in data)
