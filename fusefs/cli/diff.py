"""`diff`: what changed between two revisions."""

import os
import sys
from collections.abc import Iterable
from typing import Any

import click

from backends.errors import StoreError
from fusefs.cli import arguments
from fusefs.cli.arguments import PATH, complete_revision, example
from fusefs.cli.output import say, say_bytes, say_json
from fusefs.common.failures import printable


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


COMMANDS = (diff,)
