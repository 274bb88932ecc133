"""Cold reads from a bucket: MinIO on loopback, behind a relay that makes it as far as a cloud's."""

import os
import random
import shlex
import shutil
import socket
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from queue import Queue

from bench.peers import READ_ONLY
from bench.rig import Contender, Mounted, Rig, timed
from bench.table import Table, costs_table, over

ROUND_TRIP, BYTES_A_SECOND = 0.04, 100e6
FILES, FOLDERS, SHUFFLED, READERS = 5000, 50, 400, 8
_TITLE = "Reading from a bucket, with no cache"

_KEY, _SECRET = "benchmark", "not-a-secret"
_METHODS = (b"GET /", b"HEAD /", b"PUT /", b"POST /", b"DELETE /")
_JUICEFS = (
    "juicefs mount --no-usage-report --no-agent --no-syslog --no-bgjob --backup-meta 0 "
    "--metrics 127.0.0.1:0 --cache-size 0"
)
# {store} is the address of the server. JuiceFS has its metadata on the local disk.
CONTENDERS = [
    Contender(
        "fusefs",
        READ_ONLY.replace("{store}", "s3://bench/got"),
        "fusefs init s3://bench/got && fusefs copy {source} s3://bench/got",
    ),
    Contender(
        "rclone",
        "rclone mount --read-only --no-modtime --vfs-read-chunk-streams 8 "
        "--vfs-read-chunk-size 8M :s3:bench/plain {point}",
        "rclone copy --transfers 16 {source} :s3:bench/plain",
        most_runs=1,
    ),
    Contender(
        "juicefs",
        _JUICEFS + " --read-only --bucket {store}/bench sqlite3://juice.db {point}",
        "juicefs format --no-agent --storage minio --bucket {store}/bench "
        f"--access-key {_KEY} --secret-key {_SECRET} sqlite3://juice.db juice",
        most_runs=1,
    ),
]


class Relay:
    """Delays what passes each way, and paces each connection."""

    def __init__(self, to_port: int) -> None:
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=256)
        self.port, self._to_port = self._listener.getsockname()[1], to_port
        self.requests: list[float] = []  # when each came
        self.sizes: list[int] = []  # of all that has passed
        _start(self._accept)

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                _start(self._join, self._listener.accept()[0])

    def _join(self, near: socket.socket) -> None:
        with near, socket.create_connection(("127.0.0.1", self._to_port)) as far:
            threads = []
            for source, sink in ((near, far), (far, near)):
                sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                wire = Queue[tuple[float, bytes]](32)
                threads += [_start(self._send_off, source, wire), _start(_deliver, wire, sink)]
            for thread in threads:
                thread.join()

    def _send_off(self, source: socket.socket, wire: Queue[tuple[float, bytes]]) -> None:
        arrival = 0.0
        with suppress(OSError):
            while data := source.recv(512 << 10):
                now = time.monotonic()
                if data.startswith(_METHODS):
                    self.requests.append(now)
                self.sizes.append(len(data))
                arrival = max(arrival, now + ROUND_TRIP / 2) + len(data) / BYTES_A_SECOND
                wire.put((arrival, data))
        wire.put((0, b""))


def _deliver(wire: Queue[tuple[float, bytes]], sink: socket.socket) -> None:
    for arrival, data in iter(wire.get, (0, b"")):
        time.sleep(max(arrival - time.monotonic(), 0))
        with suppress(OSError):
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)


def _start(work: Callable[..., None], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread


@dataclass(frozen=True)
class BucketRig(Rig):
    """Its programs see dummy keys, the server at `port`, and none of the user's own settings."""

    port: int = 0

    @property
    def endpoint(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    @property
    def env(self) -> dict[str, str]:
        env = {"PATH": os.environ["PATH"], "HOME": str(self.scratch), "LANG": "C.UTF-8"}
        env |= {"AWS_ENDPOINT_URL": self.endpoint, "RCLONE_S3_ENDPOINT": self.endpoint}
        env |= {"AWS_ALLOW_HTTP": "true", "AWS_EC2_METADATA_DISABLED": "true"}
        env |= {"AWS_REGION": "us-east-1", "RCLONE_S3_PROVIDER": "Minio"}
        for prefix in ("AWS", "RCLONE_S3"):
            env |= {f"{prefix}_ACCESS_KEY_ID": _KEY, f"{prefix}_SECRET_ACCESS_KEY": _SECRET}
        return env

    def spelled(self, command: str) -> str:
        database = shlex.quote(f"sqlite3://{self.scratch}/juice.db")
        return command.replace("{store}", self.endpoint).replace("sqlite3://juice.db", database)

    @contextmanager
    def cold(self, mount: str) -> Iterator[Mounted]:
        """With no cache. Unlike `mounted`, it lists nothing, as that is a part of the job."""
        self.fresh(".cache")
        with self.serving(self.spelled(mount)) as mounted:
            yield mounted


@contextmanager
def minio(rig: Rig, home: Path) -> Iterator[BucketRig]:
    """A server with the bucket `bench`, and a rig that reaches it directly."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    near = BucketRig(**vars(rig) | {"scratch": home, "corpus": home / "source", "port": port})
    env = near.env | {"MINIO_ROOT_USER": _KEY, "MINIO_ROOT_PASSWORD": _SECRET}
    env |= dict.fromkeys(("MINIO_UPDATE", "MINIO_BROWSER", "MINIO_CALLHOME_ENABLE"), "off")
    command = ["minio", "server", "--quiet", "--address", f"127.0.0.1:{near.port}", "objects"]
    with subprocess.Popen(command, cwd=home, env=env, stdout=subprocess.DEVNULL) as server:
        try:
            while not _is_ready(near.port):
                if server.poll() is not None:
                    raise SystemExit("minio did not start")
                time.sleep(0.1)
            (home / "objects/bench").mkdir(exist_ok=True)
            yield near
        finally:
            server.kill()


def _is_ready(port: int) -> bool:
    with suppress(OSError), socket.create_connection(("127.0.0.1", port)) as connection:
        connection.sendall(b"GET /minio/health/cluster HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n")
        return b" 200 " in connection.recv(100)
    return False


def _small_file(number: int) -> str:
    return f"small/d{number % FOLDERS}/f{number}"


def fill(near: BucketRig, contenders: list[Contender]) -> None:
    rng = random.Random(1)
    for number in range(min(near.files, FILES)):
        path = near.corpus / _small_file(number)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(rng.randbytes(min(int(rng.lognormvariate(9, 1)), 200_000)))
    with open(near.corpus / "big", "wb") as big:
        big.writelines(rng.randbytes(1 << 20) for _ in range(near.mib))
    for contender in contenders:
        near.shell(near.spelled(contender.create), source=near.corpus)
        if contender.name == "juicefs":
            writable = contender.mount.replace(" --read-only", "")
            with near.cold(writable) as mount:
                near.shell("cp -r {source}/. {top}", source=near.corpus, top=mount.root)
    os.sync()


def jobs(files: int) -> dict[str, str]:
    chosen = random.Random(2).sample(range(files), min(files, SHUFFLED))
    some = " ".join(map(_small_file, chosen))
    return {
        "walk": "find small -type f -printf '%s\\n' | wc -l",
        "read-folder": "tar cf - small/d7 small/d8 | wc -c",
        "read-shuffled": f"echo {some} | xargs -P{READERS} -n{len(chosen) // READERS} cat | wc -c",
        "read-big": "cat big | wc -c",
    }


def race(near: BucketRig, contenders: list[Contender]) -> list[Table]:
    files = min(near.files, FILES)
    note = (
        f"The data is {files:,} small files in {FOLDERS} folders, and the big file. read-folder is "
        f"`tar` of two folders, and in read-shuffled {READERS} readers take "
        f"{min(files, SHUFFLED)} files."
    )
    seconds, costs = Table(_TITLE, [over("rclone"), over("juicefs")], note=note), costs_table()
    scripts = {job: each for job, each in jobs(files).items() if not near.jobs or job in near.jobs}
    relay = Relay(near.port)
    far = replace(near, port=relay.port)
    for job, script in scripts.items():
        expected = near.shell("cd {top} && " + script, top=near.corpus).strip()
        checked = f'cd {{top}} && [ "$({script})" = {expected} ]'
        turns = [each for run in range(near.few_runs) for each in contenders if each.is_in(run)]
        for contender in turns:
            with far.cold(contender.mount) as mount:
                far.back_memory(job)
                relay.requests, relay.sizes = [], []
                took = timed(far.shell, checked, top=mount.root)
                seconds.add(job, contender.name, took)
                costs.add(f"{job}, requests", contender.name, len(relay.requests))
                costs.add(f"{job}, MiB fetched", contender.name, sum(relay.sizes) / (1 << 20))
                costs.add(f"{job}, peak MiB", contender.name, mount.memory_mib())
    relay.close()
    return [seconds, costs]


def cold_reads(rig: Rig) -> list[Table]:
    if not shutil.which("minio"):
        return [Table(_TITLE, note="MinIO was not installed.")]
    contenders = rig.present(CONTENDERS)
    with minio(rig, rig.fresh("stores")) as near:
        fill(near, contenders)
        return race(near, contenders)
