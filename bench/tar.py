"""Reading small files from a mounted tar, beside ratarmount."""

from bench.peers import READ_ONLY, race_reads
from bench.rig import Contender, Rig
from bench.table import Table, over

READERS = [
    Contender("fusefs", READ_ONLY),
    Contender("ratarmount", "ratarmount -f {store} {point}", most_runs=3),
]


def small_files(rig: Rig) -> list[Table]:
    """Each keeps its index, so only the first run's mount makes one."""
    tables = []
    for suffix in (".tar", ".tar.gz"):
        archive = rig.fresh("stores") / f"small{suffix}"
        rig.shell("tar caf {store} -C {source} small", source=rig.corpus, store=archive)
        table = Table(f"Reading a {suffix}", [over("ratarmount")])
        tables += race_reads(rig, table, dict.fromkeys(rig.present(READERS), archive), "read-small")
    return tables
