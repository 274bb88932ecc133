"""Recording, with strace, the system calls by which a process changes files."""

import os
import re
import subprocess
from pathlib import Path

from msgspec import Struct

from tests.mounting import wait_until

# With "?", since newer architectures have only the calls that end in "at".
_CALLS = (
    "openat,write,pwrite64,pwritev,pwritev2,lseek,ftruncate,copy_file_range,fsync,fdatasync,syncfs,"
    "renameat2,linkat,unlinkat,mkdirat,?renameat,?rename,?link,?unlink,?mkdir,?rmdir"
)
_LINE = re.compile(r"\d+ +(\w+)\((.*)\) += (\S+)")
_BETWEEN_PARTS = re.compile(r'", iov_len=\d+}, {iov_base="')
_AROUND_PARTS = re.compile(r"\[{iov_base=|, iov_len=\d+}\]")
_DESCRIPTOR = re.compile(r"(\w+)<((?:\\x..)*)>")


class Descriptor(Struct, frozen=True):
    number: str
    path: bytes
    is_deleted: bool


class Call(Struct, frozen=True):
    position: int  # in the trace
    name: str
    arguments: list
    result: object


class Trace:
    def __init__(self, pid, path):
        self._path = Path(path)
        options = ["-f", "-z", "-y", "-xx", "-qq", "-s", str(64 << 20), "-e", "signal=none"]
        self._strace = subprocess.Popen(
            ["strace", *options, "-e", f"trace={_CALLS}", "-o", path, "-p", str(pid)]
        )

        def is_attached():
            assert self._strace.poll() is None, "strace could not attach"
            threads = Path(f"/proc/{pid}/task").glob("*/status")
            try:
                return not any("TracerPid:\t0\n" in each.read_text() for each in threads)
            except (FileNotFoundError, ProcessLookupError):  # a thread has just ended
                return False

        wait_until(is_attached)

    @property
    def position(self):
        """strace writes a call down before its thread goes on, so all that returned is earlier."""
        return os.path.getsize(self._path)

    def calls(self):
        """Once the process has exited."""
        self._strace.wait(120)
        position = 0
        with open(self._path) as lines:
            for line in lines:
                if match := _LINE.match(line):
                    joined = _AROUND_PARTS.sub("", _BETWEEN_PARTS.sub("", match[2]))
                    arguments = [_value(each) for each in joined.split(", ")]
                    yield Call(position, match[1], arguments, _value(match[3]))
                position += len(line)
        self._path.unlink()


def _value(text):
    if text.startswith('"'):
        return _unescape(text[1:-1])
    if match := _DESCRIPTOR.match(text):
        return Descriptor(match[1], _unescape(match[2]), text.endswith("(deleted)"))
    number = text.strip("[]")
    return int(number) if number.isdigit() else text


def _unescape(text):
    return bytes.fromhex(text.replace("\\x", ""))
