"""What /proc says of the thread that has made a request."""

from contextlib import suppress
from pathlib import Path
from signal import SIGHUP, SIGINT, SIGKILL, SIGQUIT, SIGTERM

# Linux adds SIGKILL to what is pending for any other signal that simply ends the program.
_ENDING = sum(1 << number - 1 for number in (SIGHUP, SIGINT, SIGKILL, SIGQUIT, SIGTERM))
_CAP_FSETID = 1 << 4


def is_asked_to_end(thread: int) -> bool:
    own, shared, blocked = _masks(thread, b"SigPnd", b"ShdPnd", b"SigBlk")
    return bool((own | shared) & ~blocked & _ENDING)


def keeps_set_id(user: int, thread: int) -> bool:
    """Whether set-id bits stay on a file that this caller writes to."""
    # Another user may have the capability in a namespace of its own, where it does not count.
    return user == 0 and bool(_masks(thread, b"CapEff")[0] & _CAP_FSETID)


def _masks(thread: int, *names: bytes) -> list[int]:
    """They are empty for a thread that we cannot see."""
    with suppress(OSError):
        lines = Path(f"/proc/{thread}/status").read_bytes().split(b"\n")
        fields = dict(line.partition(b":")[::2] for line in lines)
        return [int(fields[name], 16) for name in names]
    return [0] * len(names)
