"""`diff`: what changed between two revisions."""

import os
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

from backends.amounts import amount
from backends.errors import StoreError
from backends.tree import Difference
from fusefs.cli import arguments
from fusefs.cli.arguments import PATH, complete_revision, example
from fusefs.cli.output import say, say_bytes, say_json
from fusefs.common.failures import printable

if TYPE_CHECKING:
    from fusefs.commands.comparing.patch import Patches
    from fusefs.commands.comparing.renames import Rename
    from fusefs.commands.comparing.totals import Totals

_KINDS = {"A": "added", "M": "modified", "D": "deleted", "R": "renamed"}


@click.command(epilog=example("fusefs diff mnt before", "fusefs diff --patch demo.got v1 v2"))
@click.argument("target", type=PATH)
@click.argument("old", metavar="REV", shell_complete=complete_revision)
@click.argument("new", metavar="[REV]", required=False, shell_complete=complete_revision)
@click.option("--path", metavar="PATH", help="Only what is at or below that path.")
@click.option("--patch", "with_patch", is_flag=True, help="Show the changed lines of text files.")
@click.option("--renames", is_flag=True, help="Show a moved file or folder as one line (R).")
@click.option("--stat", is_flag=True, help="Count the files and bytes by folder instead.")
@click.option("--depth", type=click.IntRange(0), metavar="N", help="Add up folders N names deep.")
@arguments.json_option
@arguments.store_options
def diff(
    target: str,
    old: str,
    new: str | None,
    path: str | None,
    with_patch: bool,
    renames: bool,
    stat: bool,
    depth: int | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """List the paths added (A), modified (M) and deleted (D), by default up to the head."""
    from fusefs.cli.target import Target
    from fusefs.commands.comparing.patch import Patches
    from fusefs.commands.comparing.renames import with_renames
    from fusefs.commands.comparing.totals import by_folder
    from fusefs.commands.diff import differences
    from fusefs.commands.revisions import at_revision, resolve

    if stat and with_patch:
        raise click.UsageError("give --stat or --patch, not both")
    if depth is not None and not stat:
        raise click.UsageError("--depth is for --stat")
    found = Target(target, may_be_inside=True, **flags)
    top = found.path_of(path)
    with found.open(latest=new is None) as store:
        trees = resolve(store, old), at_revision(store, new).head
        if not any(tree.stat(top) for tree in trees):
            raise StoreError(f"neither revision has '{os.fsdecode(top)}'; see 'fusefs ls'")
        plain = differences(*trees, top)
        changes = with_renames(*trees, plain) if renames else plain
        if stat:
            _say_totals(by_folder(*trees, changes, depth), as_json)
        else:
            _say_changes(changes, Patches(*trees, changes) if with_patch else None, as_json)


def _say_changes(
    changes: Sequence["Difference | Rename"], patches: "Patches | None", as_json: bool
) -> None:
    rows = []
    for each in changes:
        name = os.fsdecode(each.path)
        source = None if isinstance(each, Difference) else os.fsdecode(each.source)
        if as_json:
            text = {"patch": os.fsdecode(patches.of(each))} if patches else {}
            moved = {"from": source} if source else {}
            rows.append({"change": each.kind, "path": name} | moved | text)
            continue
        say(f"R {source} -> {name}" if source else f"{each.kind} {name}")
        if patches:
            _say_patch(patches.of(each))
    if as_json:
        say_json(rows)


def _say_patch(text: bytes) -> None:
    """Exact for a program, and with no control codes but tabs for a terminal."""
    if sys.stdout.isatty():
        safe = ("\t".join(map(printable, line.split(b"\t"))) for line in text.split(b"\n"))
        text = os.fsencode("\n".join(safe))
    say_bytes(text)


def _say_totals(folders: Mapping[bytes, "Totals"], as_json: bool) -> None:
    rows = {os.fsdecode(folder) or ".": totals for folder, totals in folders.items()}
    if as_json:
        say_json(
            [
                {"path": folder}
                | {word: totals.files[kind] for kind, word in _KINDS.items()}
                | {f"{word}_bytes": totals.sizes[kind] for kind, word in _KINDS.items()}
                for folder, totals in rows.items()
            ]
        )
        return
    files, sizes = Counter[str](), Counter[str]()
    for folder, totals in rows.items():
        say(f"{folder}/  {_summary(totals.files, totals.sizes)}")
        files.update(totals.files)
        sizes.update(totals.sizes)
    if len(rows) > 1:
        say(f"in all  {_summary(files, sizes)}")


def _summary(files: Counter[str], sizes: Counter[str]) -> str:
    kinds = (kind for kind in _KINDS if files[kind])
    return ", ".join(f"{files[kind]} {_KINDS[kind]} ({amount(sizes[kind])})" for kind in kinds)


COMMANDS = (diff,)
