"""Importing and exporting plain objects, in a bucket that is as far as a cloud's."""

import random
import shutil
from dataclasses import replace

from bench.bucket import FILES, FOLDERS, BucketRig, Relay, minio
from bench.rig import Contender, Rig
from bench.table import Table, costs_table, over

# By contender and job. Both read and write a plain folder, so that only the transfer differs.
_COMMANDS = {
    "fusefs": {
        "export": "fusefs copy --format dir {source} s3://bench/{prefix}",
        "import": "fusefs copy s3://bench/{prefix} {back}",
    },
    "rclone": {
        "export": "rclone copy --transfers 16 {source} :s3:bench/{prefix}",
        "import": "rclone copy --transfers 16 :s3:bench/{prefix} {back}",
    },
}
# A small parent, since a child's peak starts at what its parent had.
_MEASURE = (
    "python -S -c 'import resource, subprocess, sys, time; start = time.perf_counter(); "
    "subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr); "
    "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)' "
)


def _fill(near: BucketRig, count: int) -> None:
    rng = random.Random(1)
    for number in range(count):
        path = near.corpus / f"d{number % FOLDERS}/f{number}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(rng.randbytes(min(int(rng.lognormvariate(9, 1)), 200_000)))


def import_and_export(rig: Rig) -> list[Table]:
    if not shutil.which("minio"):
        return [Table("Copying plain objects", note="MinIO was not installed.")]
    contenders = rig.present([Contender(name, name) for name in _COMMANDS])
    count = min(rig.files, FILES)
    seconds = Table(f"Copying {count:,} plain objects", [over("rclone")])
    costs = costs_table()
    with minio(rig, rig.fresh("stores")) as near:
        _fill(near, count)
        relay = Relay(near.port)
        far = replace(near, port=relay.port)
        for run, name in enumerate(each.name for each in contenders * rig.few_runs):
            paths = {"source": near.corpus, "back": near.fresh("back")}
            for job, command in _COMMANDS[name].items():
                far.back_memory(job)
                relay.requests = []
                measured = _MEASURE + command.replace("{prefix}", f"run{run}")
                took, kib = map(float, far.shell(measured, **paths).split())
                seconds.add(job, name, took)
                costs.add(f"{job}, requests", name, len(relay.requests))
                costs.add(f"{job}, peak MiB", name, kib / 1024)
            near.shell("diff -rq {source} {back} >&2", **paths)
        relay.close()
    return [seconds, costs]
