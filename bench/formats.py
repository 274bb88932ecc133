"""The jobs that have no peer mount, each beside its nearest yardstick."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np

from bench.peers import GOT, READ_ONLY, filled, race_reads
from bench.rig import Contender, Rig, timed
from bench.table import Table


def flux(rig: Rig) -> None:
    source = rig.fresh("small-only")
    rig.shell("cp -al {small} {source}", small=rig.corpus / "small", source=source)
    into = "fusefs copy --format %s {source} {store}"
    contenders = [Contender(name, READ_ONLY, into % name) for name in ("flux", "got")]
    table = Table("Reading the small files as Flux keys, in seconds")
    race_reads(rig, table, filled(rig, contenders, source), "read-small")
    table.show(["flux"], ["got"], {"read-small": 2.0})


def bcolz(rig: Rig) -> None:
    import bcolz as oracle

    path = rig.fresh("stores") / "prices.bcolz"
    count = (rig.corpus / "big/noise").stat().st_size // 8
    prices = np.random.default_rng(0).integers(-5, 6, count).cumsum() / 100
    oracle.carray(prices, rootdir=str(path)).flush()
    table = Table(f"Reading a bcolz array of {prices.nbytes >> 20} MiB, in seconds")
    for _ in range(rig.runs):
        with rig.mounted(GOT, path) as mount:
            rig.back_memory("read-big")
            table.add("load", "fusefs", timed(np.load, mount.root / "array.npy"))
            if not np.array_equal(np.load(mount.root / "array.npy"), prices):
                raise SystemExit("fusefs gave a wrong array")
        rig.back_memory("read-big")
        table.add("load", "bcolz-zipline", timed(lambda: oracle.open(str(path), "r")[:]))
    table.show(["fusefs"], ["bcolz-zipline"], {"load": 3.0})


def zarr(rig: Rig) -> None:
    import zarr
    from zarr.abc.store import Store
    from zarr.storage import LocalStore

    from fusefs.zarr import ZarrStore

    data = np.random.default_rng(0).random((1000, 1000))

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
    table = Table("10,000 small Zarr chunks with no mount, in seconds")
    for _ in range(rig.runs):
        for name, opened in stores.items():
            path = rig.fresh("stores") / "store"
            rig.shell("sync")
            table.add("write", name, timed(lambda: write(opened(path, "w"))))  # noqa: B023
            table.add("read", name, timed(lambda: read(opened(path, "r"))))  # noqa: B023
    table.show(["got", "zip"], ["LocalStore"], {"write": 1.0, "read": 1.0})


def icechunk(rig: Rig) -> None:
    pythons = {"fusefs": sys.executable, "icechunk": shutil.which("icechunk-python")}
    if not pythons["icechunk"]:
        print("icechunk-python is not on PATH, and is left out.")
    table = Table(
        "Zarr chunks in a transaction, 10,000 of 1 KiB and 256 of 1 MiB, in seconds",
        "Zarr transactions",
    )
    targets, memory = {}, "backed" if rig.backs_memory else "unbacked"
    for _ in range(rig.runs):
        for name, python in pythons.items():
            if python and (not rig.only or name in rig.only):
                printed = rig.shell(
                    f"{{python}} -m bench.chunks {name} {{folder}} {memory}",
                    python=Path(python),
                    folder=rig.fresh("stores"),
                )
                for job, seconds in json.loads(printed.splitlines()[-1]).items():
                    table.add(job, name, seconds)
                    targets[job] = 0.8 if "small" in job else 1.25
    table.show(["fusefs"], ["icechunk"], targets)
