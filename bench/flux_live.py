"""An archive of a running Flux instance's jobs: `tar` through a mount, beside `flux dump`."""

import os
import shutil
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bench.rig import Contender, Rig, timed
from bench.table import Table, over

_WARM, _COLD = "flux dump --quiet -", "flux content dropcache"
_OUTER = ("FLUX_", "PMI", "SLURM")  # what would make the broker join an instance that we run in


@contextmanager
def instance(state: Path, *attributes: str) -> Iterator[str]:
    """Gives the URI of a broker that listens only on a socket in a private folder."""
    env = {name: value for name, value in os.environ.items() if not name.startswith(_OUTER)}
    with tempfile.TemporaryDirectory(prefix="flux-") as run:  # a socket's path must be short
        settings = [f"-S{each}" for each in (f"statedir={state}", f"rundir={run}", *attributes)]
        command = ["flux", "broker", *settings, "sh", "-c", "echo; exec cat"]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, env=env, stdin=pipe, stdout=pipe) as broker:
            if not (broker.stdout and broker.stdout.readline()):
                raise SystemExit("the Flux broker did not start")
            yield f"local://{run}/local-0"


def _jobs(rig: Rig) -> int:
    return min(rig.files // 20, 300)


def _values(archive: Path) -> dict[str, bytes]:
    """Those of the jobs, since the rest may change between two archives."""
    with tarfile.open(archive) as tar:
        files = ((each.name.removeprefix("./"), tar.extractfile(each)) for each in tar)
        return {name: file.read() for name, file in files if file and name.startswith("job/")}


def tar_of_jobs(rig: Rig) -> list[Table]:
    title = f"Archiving {_jobs(rig)} jobs of a running Flux instance"
    if not shutil.which("flux"):
        return [Table(title, note="Flux was not installed.")]
    note = (
        "Ours is `tar` of a mount. In the cold rows the broker's cache is dropped first. In those "
        "from afar the broker has another host's name, so that every blob comes through it."
    )
    table = Table(title, [over("flux dump")], note=note)
    state = rig.fresh("flux-jobs")
    with instance(state) as uri:
        rig.shell(f"FLUX_URI={uri} flux submit --quiet --wait --cc=1-{_jobs(rig)} echo hello")
        _race(rig, table, uri, "tar", _WARM)
        _race(rig, table, uri, "tar-cold", _COLD)
    # The mount then takes the broker for another host's, and asks it for every blob.
    with instance(state, "hostname=elsewhere") as uri:
        _race(rig, table, uri, "tar-afar", _WARM)
        _race(rig, table, uri, "tar-afar-cold", _COLD)
    return [table]


def _race(rig: Rig, table: Table, uri: str, job: str, before: str) -> None:
    out = rig.fresh("stores")
    ours = Contender("fusefs", f"fusefs mount --foreground --read-only flux:{uri} {{point}}")
    dump = f"FLUX_URI={uri} flux dump --quiet {{to}}"
    prepare = f"export FLUX_URI={uri}; flux content flush && {before} >/dev/null"
    for _ in range(rig.few_runs):
        rig.shell(prepare)
        table.add(job, "flux dump", timed(rig.shell, dump, to=out / "dump.tar"))
        rig.shell(prepare)
        with rig.mounted(ours, out) as mount:
            paths = {"to": out / "ours.tar", "top": mount.root}
            table.add(job, ours.name, timed(rig.shell, "tar cf {to} -C {top} .", **paths))
        expected = _values(out / "dump.tar")
        if len(expected) < _jobs(rig) or _values(out / "ours.tar") != expected:
            raise SystemExit("the two archives do not hold the same jobs")
