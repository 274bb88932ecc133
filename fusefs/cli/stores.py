"""`init`, `copy`, `check`, `gc` and `passwd`."""

import errno
import os
from pathlib import Path
from typing import Any

import click

from backends import formats
from backends.errors import Refused, Unsupported
from backends.store import Problem
from fusefs.cli import arguments
from fusefs.cli.arguments import PATH, example
from fusefs.cli.output import amount, progress, say, say_json, warn


@click.command(epilog=example("fusefs init demo.got", "fusefs init --format zip results"))
@click.argument("store", type=PATH)
@arguments.format_option
@arguments.layout_option
@arguments.encrypt_option
@arguments.password_option
def init(store: str, format: str | None, **flags: Any) -> None:
    """Make an empty store: by its suffix (.zip, .sqlite, .bcolz, .zarr), or else Got."""
    from fusefs.cli.target import make_options
    from fusefs.mount.daemon.access import create_store

    create_store(store, make_options(**flags), format)


@click.command(
    epilog=example("fusefs copy results/ demo.got", "fusefs copy --at v1 demo.got v1.zip")
)
@click.argument("store", metavar="SRC", type=PATH)
@click.argument("destination", metavar="DST", type=PATH)
@click.option(
    "--at", metavar="REV", shell_complete=arguments.complete_revision, help="Copy that revision."
)
@click.option("--delete", is_flag=True, help="Remove from DST what SRC does not have.")
@arguments.store_options
@arguments.layout_option
@arguments.maxdirent_option
@arguments.destination_options
def copy(store: str, destination: str, at: str | None, delete: bool, **flags: Any) -> int:
    """Copy the tree of one store or folder into another, skipping unchanged files.

    A missing DST is made by --format, else by its suffix, else as a plain folder. --format,
    --branch, --layout, --maxdirent, --compress and --encrypt are for DST. The password is for
    whichever is encrypted.
    """
    from fusefs.cli.target import source_and_destination
    from fusefs.commands.copy import Plan, copy_tree
    from fusefs.commands.destination import Rules
    from fusefs.commands.revisions import at_revision

    own = ("format", "branch", "layout", "maxdirent")
    origin, target = source_and_destination(store, destination, own, flags)
    outer, inner = (Path(formats.canonical(each.location)) for each in (origin, target))
    if outer.is_relative_to(inner) and (delete or (outer == inner and not at)):
        raise Refused(errno.EINVAL, f"{store} is, or lies in, {destination}; copy it elsewhere")
    is_within = inner != outer and inner.is_relative_to(outer)
    at = origin.at if at is None else at
    with origin.open(latest=at is None) as source:
        tree = at_revision(source, at).head
        plan = Plan(tree, Rules(delete), bytes(inner.relative_to(outer)) if is_within else None)
        with target.open(True, create="dir") as opened, progress("copying") as advance:
            problems = copy_tree(plan, opened, advance)
            notes = opened.finish()
    for note in notes:
        warn(note)
    for problem in problems:
        warn(f"not copied: {_line(problem)}")
    return 1 if problems else 0


@click.command(epilog=example("fusefs check demo.got"))
@click.argument("store", type=PATH)
@click.option("--repair", is_flag=True, help="Rebuild what can be derived. Destroys nothing.")
@arguments.json_option
@arguments.store_options
def check(store: str, repair: bool, as_json: bool, **flags: Any) -> int:
    """Read and verify everything, and name each damaged path."""
    from fusefs.cli.target import Target

    with (
        Target(store, **flags).open(writable=repair, latest=False) as opened,
        progress("checking") as advance,
    ):
        problems = list(opened.check(repair, advance))
    is_sound = all(problem.repaired for problem in problems)
    if as_json:
        rows = [
            {
                "path": None if each.path is None else os.fsdecode(each.path),
                "reason": each.reason,
                "revision": each.revision,
                "repaired": each.repaired,
            }
            for each in problems
        ]
        say_json({"ok": is_sound, "problems": rows})
    else:
        for problem in problems:
            say(f"{'repaired' if problem.repaired else 'damaged'}: {_line(problem)}")
        if is_sound:
            say("ok")
        else:
            first = "" if repair else "try --repair, or "
            warn(f"the check failed; {first}save what can be read with 'fusefs copy'")
    return 0 if is_sound else 1


def _line(problem: Problem) -> str:
    where = "" if problem.path is None else f"{os.fsdecode(problem.path) or '.'}: "
    return where + problem.reason + (f" (in {problem.revision})" if problem.revision else "")


@click.command(epilog=example("fusefs gc --keep 0 demo.got"))
@click.argument("store", type=PATH)
@click.option(
    "--keep",
    default="7d",
    show_default=True,
    metavar="AGE",
    callback=arguments.parse_age,
    help="Also keep the roots younger than this.",
)
@arguments.store_options
def gc(store: str, keep: int, **flags: Any) -> None:
    """Free what no head, snapshot or recent root needs."""
    from fusefs.cli.target import Target

    target = Target(store, **flags)
    if daemon := target.upkeeper():
        with progress("collecting"):
            freed = daemon.call("gc", keep)
    else:
        with target.open(writable=True) as opened, progress("collecting") as advance:
            freed = opened.gc(keep, advance)
    say(f"freed {amount(max(freed, 0))}")


@click.command(epilog=example("fusefs passwd demo.got"))
@click.argument("store", type=PATH)
@arguments.password_option
@click.option("--new-password-file", type=PATH, help="Read the new password from this file.")
def passwd(store: str, new_password_file: str | None, **flags: Any) -> None:
    """Change the password of an encrypted Got store. No data is rewritten."""
    from fusefs.cli.target import Target
    from fusefs.common.password import Password

    with Target(store, **flags).open(writable=True) as opened:
        if not opened.is_encrypted:
            raise Unsupported(
                f"{store} is not an encrypted Got store; 'fusefs copy --encrypt' makes one"
            )
        opened.change_password(Password(new_password_file, "new").choose())


COMMANDS = (init, copy, check, gc, passwd)
