import os
from pathlib import Path

import click

from bench import bucket, flux_live, formats, growth, objects, peers, tar, work
from bench.chart import draw
from bench.corpus import make_corpus
from bench.rig import Rig
from bench.table import SCRATCH

RACES = {
    "zip-read": peers.zip_read,
    "got-read": peers.got_read,
    "encrypted": peers.encrypted,
    "write": peers.write,
    "work": work.work,
    "bucket": bucket.cold_reads,
    "objects": objects.import_and_export,
    "copy": peers.copy,
    "zip-open": peers.zip_open,
    "tar": tar.small_files,
    "flux": formats.flux,
    "flux-live": flux_live.tar_of_jobs,
    "bcolz": formats.bcolz,
    "zarr": formats.zarr,
    "icechunk": formats.icechunk,
    "growth": growth.store_growth,
    "directory": growth.directory_growth,
}


@click.command()
@click.argument("races", nargs=-1, type=click.Choice(list(RACES)))
@click.option("--files", default=20_000, show_default=True, help="How many small files.")
@click.option("--mib", default=512, show_default=True, help="The big file; the text is half that.")
@click.option("--runs", default=3, show_default=True, help="Figures are medians of this many.")
@click.option("--only", default="", help="Contenders, with commas between.")
@click.option("--jobs", default="", help="Of the reads and writes, with commas between.")
@click.option("--memory", type=int, help="MiB for our mounts, whose caches must stay within it.")
@click.option("--pin", is_flag=True, help="Put client and daemon on one core.")
@click.option("--unbacked", is_flag=True, help="Do not touch free memory before each job.")
@click.option(
    "--chart",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Draw each race's last ratios into this file, after running only the races named.",
)
def main(
    races: list[str],
    files: int,
    mib: int,
    runs: int,
    only: str,
    jobs: str,
    memory: int | None,
    pin: bool,
    unbacked: bool,
    chart: Path,
) -> None:
    """Run the races named, or all of them. Data is kept in fusefs-bench under TMPDIR."""
    if pin:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    SCRATCH.mkdir(exist_ok=True)
    if races or not chart:
        corpus = make_corpus(SCRATCH, files, mib)
        rig = Rig(SCRATCH, corpus, runs, _listed(only), _listed(jobs), not unbacked, memory, files)
        for name in races or RACES:
            RACES[name](rig)
        rig.fresh("stores")
    if chart:
        draw(chart)


def _listed(names: str) -> tuple[str, ...]:
    return tuple(filter(None, names.split(",")))


main(prog_name="scripts/bench")
