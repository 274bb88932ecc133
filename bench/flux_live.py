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
from bench.table import Table

JOBS = 300
_OUTER = ("FLUX_", "PMI", "SLURM")  # what would make the broker join an instance that we run in


@contextmanager
def instance(state: Path) -> Iterator[str]:
    """Gives the URI of a broker that listens only on a socket in a private folder."""
    env = {name: value for name, value in os.environ.items() if not name.startswith(_OUTER)}
    with tempfile.TemporaryDirectory(prefix="flux-") as run:  # a socket's path must be short
        settings = [f"-Sstatedir={state}", f"-Srundir={run}"]
        command = ["flux", "broker", *settings, "sh", "-c", "echo; exec cat"]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, env=env, stdin=pipe, stdout=pipe) as broker:
            if not (broker.stdout and broker.stdout.readline()):
                raise SystemExit("the Flux broker did not start")
            yield f"local://{run}/local-0"


def _values(archive: Path) -> dict[str, bytes]:
    """Those of the jobs, since the rest may change between two archives."""
    with tarfile.open(archive) as tar:
        files = ((each.name.removeprefix("./"), tar.extractfile(each)) for each in tar)
        return {name: file.read() for name, file in files if file and name.startswith("job/")}


def tar_of_jobs(rig: Rig) -> None:
    if not shutil.which("flux"):
        print("flux is not on PATH, so there is no race with a running instance.")
        return
    state, out = rig.scratch / f"flux-{JOBS}-jobs", rig.fresh("stores")
    if not state.exists():
        with instance(rig.fresh("flux-jobs")) as uri:
            rig.shell(f"FLUX_URI={uri} flux submit --quiet --wait --cc=1-{JOBS} echo hello")
        (rig.scratch / "flux-jobs").rename(state)
    table = Table(f"Archiving {JOBS} jobs of a running Flux instance, in seconds", "Live Flux")
    with instance(state) as uri:
        ours = Contender("fusefs", f"fusefs mount --foreground --read-only flux:{uri} {{point}}")
        dump = f"FLUX_URI={uri} flux dump --quiet {{to}}"
        for job, before in (("tar-cold", "flux content dropcache"), ("tar", "flux dump --quiet -")):
            prepare = f"export FLUX_URI={uri}; flux content flush && {before} >/dev/null"
            for _ in range(rig.runs):
                rig.shell(prepare)
                table.add(job, "flux dump", timed(rig.shell, dump, to=out / "dump.tar"))
                rig.shell(prepare)
                with rig.mounted(ours, state) as mount:
                    paths = {"to": out / "ours.tar", "top": mount.root}
                    table.add(job, ours.name, timed(rig.shell, "tar cf {to} -C {top} .", **paths))
                    table.add("peak MiB", ours.name, mount.memory_mib())
                expected = _values(out / "dump.tar")
                if len(expected) < JOBS or _values(out / "ours.tar") != expected:
                    raise SystemExit("the two archives do not hold the same jobs")
    table.show([ours.name], ["flux dump"], {"tar-cold": 1.0, "tar": 1.0})
