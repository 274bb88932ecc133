"""Running and timing programs."""

import math
import os
import shlex
import shutil
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

from bench.memory import back_memory
from bench.table import BASELINE
from fusefs.mount.daemon import control


@dataclass(frozen=True)
class Contender:
    """Commands are for the shell, with {source}, {store} and {point} filled in."""

    name: str
    mount: str  # in the foreground; its first word is the program
    create: str = "true"
    inside: str = ""  # where in the mount the tree is
    suffix: str = ""
    shuffles: bool = True  # False for a peer that would take minutes over a shuffled read
    most_runs: int | None = None  # for a slow peer

    def is_in(self, run: int) -> bool:
        return self.most_runs is None or run < self.most_runs

    @property
    def is_installed(self) -> bool:
        return shutil.which(shlex.split(self.mount)[0]) is not None


@dataclass(frozen=True)
class Mounted:
    root: Path
    pid: int
    seconds_to_mount: float

    def memory_mib(self, field: str = "VmHWM") -> float:
        """Of the largest process, since JuiceFS leaves the work to a child."""
        tasks = Path(f"/proc/{self.pid}/task").glob("*/children")
        pids = [self.pid, *(pid for each in tasks for pid in _text(each).split())]
        lines = (line for pid in pids for line in _text(Path(f"/proc/{pid}/status")).splitlines())
        return max(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


@dataclass(frozen=True)
class Rig:
    scratch: Path
    corpus: Path
    runs: int
    only: tuple[str, ...]
    jobs: tuple[str, ...] = ()
    backs_memory: bool = True
    memory_mib: int | None = None
    files: int = 20_000
    mib: int = 512
    baseline: str = ""  # the command of another fusefs

    @property
    def few_runs(self) -> int:
        """For the races that tell a user less."""
        return min(self.runs, 3)

    @property
    def env(self) -> dict[str, str]:
        return os.environ | {
            "XDG_CACHE_HOME": str(self.scratch / "cache"),
            "XDG_STATE_HOME": str(self.scratch / "state"),
            "BORG_BASE_DIR": str(self.scratch / "borg"),
            "BORG_UNKNOWN_UNENCRYPTED_REPO_ACCESS_IS_OK": "yes",
            "RESTIC_PASSWORD": "benchmark",
        }

    def present(self, contenders: list[Contender]) -> list[Contender]:
        wanted = [each for each in contenders if not self.only or each.name in self.only]
        return [each for each in wanted if each.is_installed]

    def as_baseline(self, ours: Contender) -> list[Contender]:
        """The same commands for the other fusefs, if there is one."""
        if not self.baseline:
            return []
        mount, create = (
            each.replace("fusefs ", f"{self.baseline} ") for each in (ours.mount, ours.create)
        )
        # A version without this flag has no extended attributes unless it is asked for them.
        if "--no-xattr" not in self.shell(f"{self.baseline} mount --help"):
            mount = mount.replace(" --no-xattr", "")
        return [replace(ours, name=BASELINE, mount=mount, create=create)]

    def shell(self, command: str, **paths: Path) -> str:
        done = subprocess.run(
            ["bash", "-o", "pipefail", "-c", _filled(command, paths)],
            env=self.env,
            capture_output=True,
            text=True,
        )
        if done.returncode:
            raise SystemExit(f"{done.args[-1]}: {done.stderr}")
        return done.stdout

    def warm(self, path: Path) -> None:
        """Into the page cache, or whoever comes first would pay for the disk."""
        self.shell("find {path} -type f -exec cat {{}} + >/dev/null", path=path)

    def back_memory(self, job: str) -> None:
        if self.backs_memory:
            # More than the job fills, in multiples of the big file.
            shares = {"write-big": 3, "read-big": 1.5, "read-text": 1}
            shares |= {"walk": 0.1, "fsync-small": 0.1}
            back_memory(math.ceil(shares.get(job, 0.5) * self.mib))

    def fresh(self, name: str) -> Path:
        """An empty folder."""
        shutil.rmtree(self.scratch / name, ignore_errors=True)
        (self.scratch / name).mkdir()
        return self.scratch / name

    @contextmanager
    def mounted(self, contender: Contender, store: Path) -> Iterator[Mounted]:
        with self.serving(contender.mount, store=store) as mount:
            root = mount.root / contender.inside
            yield Mounted(root, mount.pid, mount.seconds_to_mount + timed(os.listdir, root))

    @contextmanager
    def serving(self, mount: str, **paths: Path) -> Iterator[Mounted]:
        """Lists nothing, and leaves only when the daemon has exited."""
        point = self.fresh("point")
        command = shlex.split(_filled(mount, paths | {"point": point}))
        limit = self.memory_mib if command[:2] == ["fusefs", "mount"] else None
        command += ["--memory", str(limit)] if limit else []
        start = time.perf_counter()
        quiet = subprocess.DEVNULL
        with subprocess.Popen(command, env=self.env, stdout=quiet, stderr=quiet) as daemon:
            while not point.is_mount():
                if daemon.poll() is not None:
                    raise SystemExit(f"did not mount: {shlex.join(command)}")
                time.sleep(0.002)
            try:
                mounted = Mounted(point, daemon.pid, time.perf_counter() - start)
                with _caches_within(point, limit) if limit else nullcontext():
                    yield mounted
            finally:
                self.shell("fusermount3 -u {point} || fusermount3 -uz {point}", point=point)


@contextmanager
def _caches_within(point: Path, mib: int) -> Iterator[None]:
    """Asks for the mount's status while the job runs, and once more at its end."""
    os.statvfs(point)  # which is answered once the daemon listens
    daemon, has_ended = control.daemon_at(os.path.realpath(point)), threading.Event()
    assert daemon

    def watch() -> int:
        most = 0
        while not has_ended.wait(0.05):
            most = max(most, daemon.status().memory_bytes)
        return max(most, daemon.status().memory_bytes)

    with ThreadPoolExecutor(1) as pool:
        watching = pool.submit(watch)
        try:
            yield
        finally:
            has_ended.set()
    report = f"The caches took up to {watching.result() / 2**20:.1f} MiB of {mib}."
    if watching.result() > mib << 20:
        raise SystemExit(report)
    print(report)


def _text(path: Path) -> str:
    """Nothing, for a thread or process that has ended."""
    try:
        return path.read_text()
    except (FileNotFoundError, ProcessLookupError):
        return ""


def _filled(command: str, paths: dict[str, Path]) -> str:
    return command.format(**{name: shlex.quote(str(path)) for name, path in paths.items()})


def timed(work: Callable[..., object], *arguments: object, **keywords: object) -> float:
    start = time.perf_counter()
    work(*arguments, **keywords)
    return time.perf_counter() - start
