"""`log` and `diff`: reading a store's history."""

import os
import sys
from collections.abc import Iterable
from itertools import islice
from typing import Any

import click

from backends.errors import StoreError
from fusefs.cli import arguments
from fusefs.cli.arguments import PATH, complete_revision, example
from fusefs.cli.output import local_time, say, say_bytes, say_json, short_id
from fusefs.common.failures import printable


@click.command(epilog=example("fusefs log demo.got", "fusefs log -n 5 mnt/results/table.csv"))
@click.argument("target", type=PATH)
@click.argument("path", required=False)
@click.option("-n", "most", type=click.IntRange(0, sys.maxsize), metavar="N", help="Stop after N.")
@click.option("--snapshots", is_flag=True, help="List the snapshots alone.")
@click.option("--lost", is_flag=True, help="List the roots that a crash left out of the log.")
@arguments.json_option
@arguments.store_options
def log(
    target: str,
    path: str | None,
    most: int | None,
    snapshots: bool,
    lost: bool,
    as_json: bool,
    **flags: Any,
) -> None:
    """List the roots, or those that changed PATH: newest first, with their times and names."""
    from fusefs.cli.target import Target
    from fusefs.commands.log import lost_rows, rows

    if lost and snapshots:
        raise click.UsageError("give --lost or --snapshots, not both")
    found = Target(target, may_be_inside=True, **flags)
    with found.open(latest=False) as store:
        inner = found.path_of(path)
        listed = islice(lost_rows(store, inner) if lost else rows(store, inner, snapshots), most)
        if as_json:
            say_json(
                [
                    {
                        "id": row.id,
                        "time": local_time(row.time_ns),
                        "time_ns": row.time_ns,
                        "snapshots": row.snapshots,
                        "branches": row.branches,
                        "message": row.message or None,
                    }
                    for row in listed
                ]
            )
            return
        for row in listed:
            labels = [*(f"[{name}]" for name in row.branches), *row.snapshots]
            if row.message:
                labels.append(f"({'; '.join(filter(None, row.message.splitlines()))})")
            say("  ".join([short_id(row.id), local_time(row.time_ns), *labels]))


@click.command(epilog=example("fusefs diff mnt before", "fusefs diff --patch demo.got v1 v2"))
@click.argument("target", type=PATH)
@click.argument("old", metavar="REV", shell_complete=complete_revision)
@click.argument("new", metavar="[REV]", required=False, shell_complete=complete_revision)
@click.option("--path", metavar="PATH", help="Only what is at or below that path.")
@click.option("--patch", "with_patch", is_flag=True, help="Show the changed lines of text files.")
@arguments.json_option
@arguments.store_options
def diff(
    target: str,
    old: str,
    new: str | None,
    path: str | None,
    with_patch: bool,
    as_json: bool,
    **flags: Any,
) -> None:
    """List the paths added (A), modified (M) and deleted (D), by default up to the head."""
    from fusefs.cli.target import Target
    from fusefs.commands.diff import differences
    from fusefs.commands.patch import patch
    from fusefs.commands.revisions import at_revision, resolve

    found = Target(target, may_be_inside=True, **flags)
    top, rows = found.path_of(path), []
    with found.open(latest=new is None) as store:
        trees = resolve(store, old), at_revision(store, new).head
        if not any(tree.stat(top) for tree in trees):
            raise StoreError(f"neither revision has '{os.fsdecode(top)}'; see 'fusefs ls'")
        for each in differences(*trees, top):
            name, lines = os.fsdecode(each.path), patch(*trees, each.path) if with_patch else ()
            if as_json:
                text = {"patch": os.fsdecode(b"".join(lines))} if with_patch else {}
                rows.append({"change": each.kind, "path": name} | text)
                continue
            say(f"{each.kind} {name}")
            if with_patch:
                _say_patch(lines)
    if as_json:
        say_json(rows)


def _say_patch(lines: Iterable[bytes]) -> None:
    """Exact for a program, and with no control codes but tabs for a terminal."""
    if sys.stdout.isatty():
        safe = ("\t".join(map(printable, line[:-1].split(b"\t"))) for line in lines)
        lines = (os.fsencode(f"{line}\n") for line in safe)
    say_bytes(b"".join(lines))


COMMANDS = (log, diff)
