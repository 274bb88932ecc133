"""Having the kernel send us what programs have stored in shared mappings.

Whoever asks for that waits, beyond the reach of signals, for requests that we must answer. A thread
of ours that was killed there would never end, and would keep the connection and the store's lock.
So another process asks, and the kernel frees that one when we die.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

import pyfuse3

from backends.common.mounts import mounts
from fusefs.mount.fuse import flush
from fusefs.worktree.node import Node

_LOOK_UP = "import os, sys; [*map(os.path.lexists, sys.stdin.buffer.read().split(bytes(1)))]"


class Writeback:
    def __init__(self, mappable: Callable[[], set[Node]], root: Node) -> None:
        self._mappable, self._root = mappable, root
        self._lock = threading.Lock()
        # `run` may hold the first while it waits for a file that `run_for`'s caller has locked.
        self._lock_for_one = threading.Lock()
        self._point: str | None = None
        self._device = 0

    def start(self, point: str) -> None:
        """Once it is mounted."""
        devices = {each.point: each.device for each in mounts()}
        self._point = point
        self._device = os.makedev(*map(int, devices.get(point, "0:0").split(":")))

    def end(self) -> None:
        """Before the session is closed, after which pyfuse3 must not be called."""
        with self._lock, self._lock_for_one:
            self._point = None

    def while_mounted(self, notify: Callable[..., object], *arguments: object) -> None:
        """Send the kernel other notices, under the same rules as `run`."""
        with self._lock:
            if self._point:
                notify(*arguments)

    def look_up(self, paths: list[bytes]) -> None:
        """Have the kernel find that these lapsed names are gone, and so drop all below them.

        This waits for their directory's lock. A request that has that may be in `run`, so ours is
        not taken.
        """
        if paths and (point := self._point):
            with suppress(OSError):
                subprocess.run(
                    [sys.executable, "-I", "-S", "-c", _LOOK_UP],
                    input=b"\0".join(os.path.join(os.fsencode(point), path) for path in paths),
                    capture_output=True,
                )

    def run(self, for_the_last_time: bool = False) -> None:
        """This waits for requests, so the event loop must be free, and must not end meanwhile."""
        with self._lock:
            if self._point and (nodes := self._mappable()):
                done = self._flush(os.fsencode(self._point), nodes)
                # Where no path reaches a file we ask ourselves, or a snapshot would miss it.
                for number in {node.number for node in nodes} - done:
                    with suppress(OSError):
                        pyfuse3.invalidate_inode(pyfuse3.InodeT(number))
            if for_the_last_time:
                with self._lock_for_one:
                    self._point = None

    def run_for(self, inode: pyfuse3.InodeT) -> None:
        """For one file, during a request that has it locked, so that no process could close it."""
        with self._lock_for_one, suppress(OSError):
            if self._point:
                pyfuse3.invalidate_inode(inode)

    def _flush(self, point: bytes, nodes: set[Node]) -> set[int]:
        above = len(self._root.path())
        files = b"".join(
            b"%d\0%b/%b\0" % (each.number, point, each.path()[above:]) for each in nodes
        )
        try:
            program = subprocess.run(
                [sys.executable, "-I", "-S", flush.__file__],
                input=b"%d\0%b" % (self._device, files),
                capture_output=True,
                start_new_session=True,  # or Ctrl-C would end it
            )
        except OSError:
            return set()
        return set(map(int, program.stdout.split())) if program.returncode == 0 else set()
