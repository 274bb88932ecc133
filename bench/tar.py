"""Reading small files from a mounted tar, beside ratarmount."""

from bench.peers import READ_ONLY, race_reads
from bench.rig import Contender, Rig
from bench.table import Table

READERS = [
    Contender("fusefs", READ_ONLY),
    Contender("ratarmount", "ratarmount -f {store} {point}"),
]
MOST_MIB = 400


def small_files(rig: Rig) -> None:
    """Each keeps its index, so only the first run's mount makes one."""
    for suffix in (".tar", ".tar.gz"):
        archive = rig.fresh("stores") / f"small{suffix}"
        rig.shell("tar caf {store} -C {source} small", source=rig.corpus, store=archive)
        table = Table(f"Reading a {suffix}, in seconds", f"Reading a {suffix}")
        race_reads(rig, table, dict.fromkeys(rig.present(READERS), archive), "read-small")
        table.show(["fusefs"], ["ratarmount"], {"read-small": 0.5})
        if peak := table.largest("peak MiB", "fusefs"):
            missed = " **missed**" if peak >= MOST_MIB else ""
            print(f"\nfusefs took up to {peak:.0f} MiB; the target is under {MOST_MIB}.{missed}")
