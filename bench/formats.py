"""The jobs that have no peer mount, each beside its nearest yardstick."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np

from bench.peers import GOT, READ_ONLY, filled, race_reads
from bench.rig import Contender, Rig, timed
from bench.table import Table, over


def flux(rig: Rig) -> list[Table]:
    source = rig.fresh("small-only")
    rig.shell("cp -al {small} {source}", small=rig.corpus / "small", source=source)
    into = "fusefs copy --format %s {source} {store}"
    contenders = [Contender(name, READ_ONLY, into % name) for name in ("flux", "got")]
    table = Table("Reading the small files as Flux keys", [over("got", ours="flux")])
    return race_reads(rig, table, filled(rig, contenders, source), "read-small")


def bcolz(rig: Rig) -> list[Table]:
    import bcolz as oracle

    path = rig.fresh("stores") / "prices.bcolz"
    count = (rig.corpus / "big/noise").stat().st_size // 8
    prices = np.random.default_rng(0).integers(-5, 6, count).cumsum() / 100
    oracle.carray(prices, rootdir=str(path)).flush()
    table = Table(f"Reading a bcolz array of {prices.nbytes >> 20} MiB", [over("bcolz-zipline")])
    for _ in range(rig.runs):
        with rig.mounted(GOT, path) as mount:
            rig.back_memory("read-big")
            table.add("load", "fusefs", timed(np.load, mount.root / "array.npy"))
            if not np.array_equal(np.load(mount.root / "array.npy"), prices):
                raise SystemExit("fusefs gave a wrong array")
        rig.back_memory("read-big")
        table.add("load", "bcolz-zipline", timed(lambda: oracle.open(str(path), "r")[:]))
    return [table]


def zarr(rig: Rig) -> list[Table]:
    import zarr
    from zarr.abc.store import Store
    from zarr.storage import LocalStore

    from fusefs.zarr import ZarrStore

    data = np.random.default_rng(0).random((rig.files // 200 * 10 or 10, 1000))

    def write(store: Store) -> None:
        with store:
            zarr.create_array(store, shape=data.shape, chunks=(10, 10), dtype="f8")[:] = data

    def read(store: Store) -> None:
        with store:
            if not np.array_equal(zarr.open_array(store, mode="r")[:], data):
                raise SystemExit(f"{store} gave a wrong array")

    stores = {
        "got": lambda path, mode: ZarrStore(path, mode, format="got"),
        "zip": lambda path, mode: ZarrStore(path, mode, format="zip"),
        "LocalStore": lambda path, mode: LocalStore(path, read_only=mode == "r"),
    }
    ratios = [over("LocalStore", ours=name) for name in ("got", "zip")]
    table = Table(f"{data.size // 100:,} small Zarr chunks with no mount", ratios)
    for _ in range(rig.runs):
        for name, opened in stores.items():
            path = rig.fresh("stores") / "store"
            rig.shell("sync")
            table.add("write", name, timed(lambda: write(opened(path, "w"))))  # noqa: B023
            table.add("read", name, timed(lambda: read(opened(path, "r"))))  # noqa: B023
    return [table]


def icechunk(rig: Rig) -> list[Table]:
    pythons = {"fusefs": sys.executable, "icechunk": shutil.which("icechunk-python")}
    small, large = rig.files // 2, rig.mib // 2
    note = (
        f"There are {small:,} small chunks of 1 KiB, or {large:,} large ones of 1 MiB, whose "
        "figure is the median of three tries. The cluster has two worker processes. Icechunk's "
        "writes are timed to the end of a `sync`."
    )
    table = Table("Zarr chunks in a transaction", [over("icechunk")], note=note)
    sizes = f"{small} {large} {2 * rig.mib if rig.backs_memory else 0}"
    for name, python in pythons.items():
        if python and (not rig.only or name in rig.only):
            command = f"{{python}} -m bench.chunks {name} {{folder}} {sizes}"
            printed = rig.shell(command, python=Path(python), folder=rig.fresh("stores"))
            for job, seconds in json.loads(printed.splitlines()[-1]).items():
                table.add(job, name, seconds)
    return [table]
