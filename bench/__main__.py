import os
import shlex
import shutil
import signal
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import click
import msgspec

from bench import bucket, flux_live, formats, growth, objects, page, peers, tar, work
from bench.corpus import make_corpus
from bench.machine import machine, versions
from bench.page import Run, Setting
from bench.rig import Rig
from bench.table import Table

SCRATCH = Path(tempfile.gettempdir(), "fusefs-bench")
SAVED = SCRATCH / "run.json"  # the finished races of the last run with --page
RACES: dict[str, Callable[[Rig], list[Table]]] = {
    "got-read": peers.got_read,
    "zip-read": peers.zip_read,
    "encrypted": peers.encrypted,
    "write": work.write,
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


@click.command(context_settings={"show_default": True})
@click.argument("races", nargs=-1, type=click.Choice(list(RACES)))
@click.option("--files", type=click.IntRange(100), default=20_000, help="How many small files.")
@click.option("--mib", type=click.IntRange(2), default=512, help="The big file; the text is half.")
@click.option("--runs", type=click.IntRange(1), default=5, help="Slow peers and races get fewer.")
@click.option("--only", default="", help="Contenders, with commas between.")
@click.option("--jobs", default="", help="Of the reads and writes, with commas between.")
@click.option("--memory", type=int, help="MiB for our mounts, whose caches must stay within it.")
@click.option("--pin", is_flag=True, help="Put client and daemon on one core.")
@click.option("--unbacked", is_flag=True, help="Do not touch free memory before each job.")
@click.option(
    "--baseline",
    default="",
    metavar="COMMAND",
    help="Another fusefs, to race in got-read, zip-read, write and work. It stays off the page.",
)
@click.option(
    "--page",
    "path",
    type=click.Path(dir_okay=False, path_type=Path),
    help=f"Write the performance page to this file, and {page.CHART} beside it.",
)
@click.option("--resume", is_flag=True, help="Keep the races that the last --page run finished.")
def main(
    races: tuple[str, ...],
    files: int,
    mib: int,
    runs: int,
    only: str,
    jobs: str,
    memory: int | None,
    pin: bool,
    unbacked: bool,
    baseline: str,
    path: Path | None,
    resume: bool,
) -> None:
    """Run the races named, or those of the page. Data is kept in fusefs-bench under TMPDIR."""
    if path:
        # Before the races, so that a missing matplotlib is not found out after them.
        from bench.chart import draw

        if only or jobs or memory or set(races) - set(page.RACES):
            raise click.UsageError(
                f"--page takes no --only, --jobs or --memory, and only {', '.join(page.RACES)}"
            )
        if not path.parent.is_dir():
            raise click.UsageError(f"{path.parent} is not a directory")
    elif resume:
        raise click.UsageError("--resume needs --page")
    if baseline.strip() and not shutil.which(shlex.split(baseline)[0]):
        raise click.UsageError(f"--baseline: {baseline} is not a command")
    if pin:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    SCRATCH.mkdir(parents=True, exist_ok=True)
    setting = Setting(machine(SCRATCH), versions(), files, mib, runs, not unbacked, baseline)
    run = _resumed(setting) if resume else Run(setting)
    if path:
        _save(run)
    corpus = make_corpus(SCRATCH, files, mib)
    chosen = _listed(only), _listed(jobs)
    rig = Rig(SCRATCH, corpus, runs, *chosen, not unbacked, memory, files, mib, baseline.strip())
    # An interrupted race unmounts on its way out, but one that was killed could not.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    rig.shell("fusermount3 -uz {point} || true", point=SCRATCH / "point")
    failed = []
    for name in races or page.RACES:
        start = time.monotonic()
        if name not in run.races:
            try:
                run.races[name] = RACES[name](rig)
            except (SystemExit, OSError) as error:
                click.echo(f"{name} failed: {error}", err=True)
                failed.append(name)
                continue
            if path:
                _save(run)
        click.echo(f"\n## {name} ({time.monotonic() - start:.0f} s)")
        for table in run.races[name]:
            click.echo(f"\n{table.markdown()}")
    rig.fresh("stores")
    if failed:
        advice = " No page was written; --resume keeps the other races." if path else ""
        raise SystemExit(f"Failed: {', '.join(failed)}.{advice}")
    if path:
        draw(run.shown(*page.RACES), path.with_name(page.CHART))
        path.write_text(page.text(run))


def _resumed(setting: Setting) -> Run:
    if not SAVED.exists():
        raise SystemExit(f"there is no run to resume in {SCRATCH}")
    run = msgspec.json.decode(SAVED.read_bytes(), type=Run)
    for name, before in msgspec.structs.asdict(run.setting).items():
        if before != getattr(setting, name):
            raise SystemExit(f"cannot resume a run whose {name} differed: {before!r}")
    return run


def _save(run: Run) -> None:
    draft = SAVED.with_suffix(".draft")
    draft.write_bytes(msgspec.json.encode(run))
    draft.replace(SAVED)


def _listed(names: str) -> tuple[str, ...]:
    return tuple(filter(None, names.split(",")))


main(prog_name="scripts/bench")
