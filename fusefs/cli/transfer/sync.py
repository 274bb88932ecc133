"""`sync`."""

import os
import shlex
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import click
from msgspec.structs import replace

from backends import formats
from backends.amounts import amount, listed
from backends.authors import own_author
from backends.common.urls import public_name
from backends.errors import StoreError, UnknownRevision, Unsupported
from backends.facets import Branches
from backends.merges import Selection
from fusefs.cli import arguments
from fusefs.cli.arguments import PATH, example
from fusefs.cli.output import progress, say, warn

if TYPE_CHECKING:
    from fusefs.commands.upkeep import Upkeep


@click.command(
    epilog=example(
        "fusefs sync demo.got s3://bucket/demo",
        "fusefs sync --branch main --snapshot v1 s3://bucket/demo demo.got",
    )
)
@click.argument("source", metavar="SRC", type=PATH)
@click.argument("destination", metavar="DST", type=PATH)
@click.option(
    "--branch", "branches", multiple=True, metavar="NAME", help="Send this one. May be repeated."
)
@click.option("--snapshot", "snapshots", multiple=True, metavar="NAME", help="Likewise.")
@arguments.password_option
@arguments.anonymous_option
@arguments.destination_options
def sync(
    source: str,
    destination: str,
    branches: tuple[str, ...],
    snapshots: tuple[str, ...],
    **flags: Any,
) -> int:
    """Bring a Got store's branches and snapshots to another: all, or only those named.

    A missing DST is made. A branch that has diverged is merged in DST, or if that clashes, arrives
    as a branch of its own.
    """
    from fusefs.cli.target import source_and_destination
    from fusefs.commands.upkeep import Upkeep

    if formats.is_vacant(destination) and formats.by_location(destination, "got").name != "got":
        name = public_name(destination)
        raise Unsupported(f"{name} would not be a Got store; use 'fusefs copy' to make it")
    sender, receiver = source_and_destination(source, destination, (), flags)
    for text, end in ((source, sender), (destination, receiver)):
        if end.path or end.at:
            raise Unsupported(
                f"{text} shows only a part of its store, and sync takes all; "
                "name the store, or use 'fusefs copy'"
            )
    # A mount point stands for the whole store, so the mounts of every branch are to commit.
    sender.options = replace(sender.options, branch=None)
    receiver.options = replace(receiver.options, branch=None, beside=True)
    with sender.open() as opened:
        origin = Branches.of(opened)  # These refusals come before DST is made.
        _require(origin, "branch", branches, origin.branches())
        _require(origin, "snapshot", snapshots, origin.snapshots())
        with receiver.open(True, create="got") as store, progress("sending") as advance:
            mounts = receiver.mounted_branches()
            pulled = Branches.of(store).pull(
                origin, advance, Selection(branches, snapshots, mounts)
            )
            left = list(pulled.left)
            for branch, incoming in pulled.incoming.items():
                if cause := _take_in(mounts.get(branch) or Upkeep(store), branch, incoming):
                    place = public_name(receiver.location)
                    into = ["--branch", branch] * (branch != "main")
                    left.append(
                        f"branch '{branch}' has arrived as '{incoming}', since {cause}; "
                        f"run: {shlex.join(['fusefs', 'merge', *into, place, incoming])}"
                    )
            store.require_in_place()
            notes = store.finish()
    if gone := pulled.stay_deleted:
        say(f"left out what was deleted in DST: {listed(gone)}")
    say(f"sent {amount(pulled.sent)}")
    for line in (*notes, *left):
        warn(line)
    return 1 if left else 0


def _require(store: Branches, kind: str, names: Collection[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise UnknownRevision(f"{store.location} has no {kind} '{name}'")


def _take_in(upkeep: "Upkeep", branch: str, incoming: str) -> str | None:
    """Returns why the work is not on `branch`, unless it is."""
    try:
        result = upkeep.take_in(branch, incoming, own_author())
    except StoreError as error:
        return str(error)
    if result["clashes"]:
        return f"both stores have changed {listed([x or os.curdir for x in result['clashes']])}"
    if not result["done"]:
        return "neither store has a root that both have come from, so a merge would undo deletions"
    if result["merged"]:
        say(f"merged branch '{branch}', which had diverged")
    return None


COMMANDS = (sync,)
