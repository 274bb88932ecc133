"""fusefs beside other programs that do the same job."""

import os
import random
import shlex
import time
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from statistics import mean, median

from bench.rig import Contender, Rig, timed
from bench.table import BASELINE, Table, costs_table, over

LOADERS, SEEKS = 4, 100
AGAIN_SECONDS = 0.5  # One pass from the kernel's caches is too short to time.
REPEATED = ("walk", "read-small", "read-shuffled")

READ_ONLY = "fusefs mount --foreground --read-only {store} {point}"
WRITABLE = "fusefs mount --foreground --no-xattr {store} {point}"

GOT = Contender("fusefs", READ_ONLY, "fusefs copy --format got {source} {store}")
ZIP_READERS = [
    Contender("fusefs", READ_ONLY),
    Contender("mount-zip", "mount-zip -f -o notrim {store} {point}", most_runs=3),
    Contender("fuse-zip", "fuse-zip -f -r {store} {point}", shuffles=False, most_runs=1),
]
RESTIC = Contender(
    "restic",
    "restic -q -r {store} mount {point}",
    "restic -q -r {store} init && cd {source} && restic -q -r {store} backup .",
    inside="snapshots/latest",
    shuffles=False,
    most_runs=1,
)
BORG = Contender(
    "borg",
    "borg mount -f {store}::one {point}",
    "borg init -e none {store} && cd {source} && borg create -C zstd {store}::one .",
    shuffles=False,
    most_runs=1,
)
SQUASHFUSE = Contender(
    "squashfuse",
    "squashfuse_ll -f {store} {point}",
    "mksquashfs {source} {store} -comp zstd -Xcompression-level 3 -quiet -no-progress",
    most_runs=3,
)


def read_jobs(rig: Rig) -> dict[str, Callable[[Path], object]]:
    """Each returns something that shows that it did the work, to compare with the corpus's."""

    def stream(name: str) -> Callable[[Path], str]:
        return lambda root: rig.shell(
            "LC_ALL=C dd if={file} of=/dev/null bs=1M 2>&1 | tail -1 | cut -d' ' -f1",
            file=root / name,
        )

    def seek(root: Path) -> list[bytes]:
        rng = random.Random(2)
        with open(root / "text/log", "rb", buffering=0) as file:
            last = os.fstat(file.fileno()).st_size - 4096
            return [os.pread(file.fileno(), 4096, rng.randrange(last)) for _ in range(SEEKS)]

    names = sorted(rig.shell("cd {top} && find small -type f", top=rig.corpus).split())
    random.Random(3).shuffle(names)
    order = rig.scratch / "order"
    order.write_text("\n".join(names))

    def shuffled(root: Path) -> str:
        """Several loaders, as a training job has."""
        loaders = f"xargs -a {{order}} -P {LOADERS} -n {-(-len(names) // LOADERS)} cat"
        return rig.shell(f"cd {{top}} && {loaders} | wc -c", top=root, order=order)

    return {
        "walk": lambda root: rig.shell(
            "find {top}/small -type f -printf '%s\\n' | wc -l", top=root
        ),
        "read-small": lambda root: rig.shell("tar cf - -C {top} small | wc -c", top=root),
        "read-shuffled": shuffled,
        "read-big": stream("big/noise"),
        "read-text": stream("text/log"),
        "seek-text": seek,
    }


def race_reads(rig: Rig, table: Table, stores: dict[Contender, Path], *only: str) -> list[Table]:
    """Gives the table and its costs. Second passes are run if the table has a ratio over `host`."""
    wanted = only or rig.jobs
    jobs = {name: job for name, job in read_jobs(rig).items() if not wanted or name in wanted}
    expected = {name: job(rig.corpus) for name, job in jobs.items()}
    repeated = [name for name in jobs if name in REPEATED and over("host") in table.ratios]
    costs = costs_table()

    def once(who: str, name: str, root: Path) -> float:
        start = time.perf_counter()
        if jobs[name](root) != expected[name]:
            raise SystemExit(f"{who} gave a wrong result for {name}")
        return time.perf_counter() - start

    def again(who: str, name: str, root: Path) -> None:
        passes: list[float] = []
        while sum(passes) < AGAIN_SECONDS:
            passes.append(once(who, name, root))
        table.add(f"{name}, again", who, mean(passes))

    def takes_part(contender: Contender, name: str, run: int) -> bool:
        # A shuffled read varies most, so a peer that does it gets every run.
        return contender.shuffles if name == "read-shuffled" else contender.is_in(run)

    os.sync()
    for run in range(rig.runs):
        for contender, store in stores.items():
            names = [name for name in jobs if takes_part(contender, name, run)]
            ready, peak = [], 0.0
            if names:
                rig.warm(store)
            for name in names:
                with rig.mounted(contender, store) as mount:
                    rig.back_memory(name)
                    table.add(name, contender.name, once(contender.name, name, mount.root))
                    if name in repeated and contender.name in ("fusefs", BASELINE):
                        again(contender.name, name, mount.root)
                    ready.append(mount.seconds_to_mount)
                    peak = max(peak, mount.memory_mib())
                if name in repeated and contender.name == "fusefs":
                    # Straight after ours, so that both meet the machine in the same state.
                    once("host", name, rig.corpus)
                    again("host", name, rig.corpus)
            if names and contender.is_in(run):
                costs.add("seconds to mount", contender.name, median(ready))
                costs.add("the daemon's peak MiB", contender.name, peak)
    return [table, costs]


def zip_read(rig: Rig) -> list[Table]:
    archive = rig.corpus.with_suffix(".zip")
    if not archive.exists():
        draft = rig.fresh("stores") / "draft.zip"
        command = "cd {source} && zip -qr1 {store} small text && zip -qr0 {store} big"
        rig.shell(command, source=rig.corpus, store=draft)
        draft.rename(archive)
    ratios = [over("mount-zip", "fuse-zip"), over("host"), over(BASELINE)]
    ours, *others = ZIP_READERS
    contenders = rig.present([ours, *rig.as_baseline(ours), *others])
    return race_reads(rig, Table("Reading a ZIP", ratios), dict.fromkeys(contenders, archive))


def filled(rig: Rig, contenders: list[Contender], source: Path) -> dict[Contender, Path]:
    folder = rig.fresh("stores")
    stores = {each: folder / each.name for each in contenders}
    for contender, store in stores.items():
        rig.shell(contender.create, source=source, store=store)
    return stores


def got_read(rig: Rig) -> list[Table]:
    ratios = [over("restic", "borg"), over("squashfuse"), over("host"), over(BASELINE)]
    contenders = rig.present([GOT, *rig.as_baseline(GOT), RESTIC, BORG, SQUASHFUSE])
    stores = filled(rig, contenders, rig.corpus)
    return race_reads(rig, Table("Reading a Got store", ratios), stores)


def encrypted(rig: Rig) -> list[Table]:
    table = Table("Reading an encrypted Got store", [over("plain", ours="encrypted")])
    password = rig.scratch / "password"
    password.write_text("benchmark")
    given = f" --password-file {shlex.quote(str(password))}"
    sealed = Contender("encrypted", GOT.mount + given, f"{GOT.create} --encrypt{given}")
    return race_reads(rig, table, filled(rig, [sealed, replace(GOT, name="plain")], rig.corpus))


def copy(rig: Rig) -> list[Table]:
    table = Table("Storing the small files without a mount", [over("restic", "borg")])
    ours = replace(GOT, create="fusefs init {store} && fusefs copy {source} {store}")
    contenders = rig.present([ours, RESTIC, BORG])
    for _ in range(rig.few_runs):
        for contender in contenders:
            paths = {"source": rig.corpus / "small", "store": rig.fresh("stores") / "store"}
            rig.fresh("cache"), rig.fresh("borg")
            make, fill = contender.create.split(" && ", 1)
            rig.shell(make + " && sync", **paths)
            rig.warm(paths["source"])
            rig.back_memory("copy")
            table.add("copy", contender.name, timed(rig.shell, fill, **paths))
    return [table]


def zip_open(rig: Rig) -> list[Table]:
    entries, folder = 10 * rig.files, rig.fresh("stores")
    for name, count in (("few.zip", 1), ("many.zip", entries)):
        with zipfile.ZipFile(folder / name, "w") as archive:
            for number in range(count):
                archive.writestr(f"d{number % 20}/e{number // 2000}/f{number}.txt", b"%d" % number)
    table = Table(f"Mounting a ZIP of {entries:,} entries", [over("mount-zip")], unit="")
    for _ in range(rig.runs):
        for contender in rig.present(ZIP_READERS[:2]):
            with rig.mounted(contender, folder / "few.zip") as mount:
                floor = mount.memory_mib("VmRSS")
            with rig.mounted(contender, folder / "many.zip") as mount:
                table.add("seconds until ready", contender.name, mount.seconds_to_mount)
                cost = (mount.memory_mib("VmRSS") - floor) * (1 << 20) / entries
                table.add("bytes an entry", contender.name, cost)
    return [table]
