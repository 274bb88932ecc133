"""`init`, `check`, `gc` and `passwd`."""

import os
from itertools import filterfalse
from typing import Any

import click

from backends.amounts import amount
from backends.errors import Unsupported
from backends.facets import Keys, Recovery
from fusefs.cli import arguments
from fusefs.cli.arguments import PATH, example
from fusefs.cli.output import problem_line, progress, say, say_json, warn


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
        unverified = opened.unverified
        is_sound = all(problem.repaired for problem in problems)
        recovery = Recovery.find(opened)
        advice = recovery.advice(problems) if recovery and not is_sound else ""
        notes = opened.notes() if recovery and recovery.has_lost_roots() else []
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
        report = {"ok": is_sound, "problems": rows, "unverified": unverified}
        say_json(report | ({"notes": notes} if notes else {}))
    else:
        for problem in problems:
            say(f"{'repaired' if problem.repaired else 'damaged'}: {problem_line(problem)}")
        if is_sound:
            say(f"no damage, but {'; '.join(notes)}" if notes else "ok")
        else:
            said = {problem.reason for problem in problems}
            for note in filterfalse(said.__contains__, notes):
                say(f"note: {note}")
            first = "" if repair else "try --repair, or "
            advice = advice or f"{first}save what can be read with 'fusefs copy'"
            warn(f"the check failed; {advice}")
        if unverified:
            say(f"{unverified} file{'s' * (unverified > 1)} had no checksum to verify")
    return 0 if is_sound else 1


@click.command(epilog=example("fusefs gc --keep 0 demo.got"))
@click.argument("store", type=PATH)
@click.option(
    "--keep",
    default="7d",
    show_default=True,
    metavar="AGE",
    callback=arguments.parse_age,
    help="Also keep the roots that were a head within this time.",
)
@click.option("--drop-lost", is_flag=True, help="Also free the roots that 'log --lost' lists.")
@arguments.dry_run_option
@arguments.store_options
def gc(store: str, keep: int, drop_lost: bool, dry_run: bool, **flags: Any) -> None:
    """Free what no head, snapshot or recent root needs."""
    from fusefs.cli.target import Target

    with (
        # Only a mount can tell that its own lease holds nothing back.
        Target(store, **flags).upkeep(dry_run, latest=False, asks_mount=not drop_lost) as upkeep,
        progress("measuring" if dry_run else "collecting") as upkeep.progress,
    ):
        if dry_run:
            freed, moved = upkeep.forecast_gc(keep, drop_lost)
        else:
            freed, moved = upkeep.gc(keep, drop_lost), None
        holders = upkeep.holders()
    say(f"{'would free about' if dry_run else 'freed'} {amount(max(freed, 0))}")
    if moved is not None:
        say(f"would move about {amount(moved)}")
    for holder in holders:
        say(f"still held by {holder}")


@click.command(epilog=example("fusefs passwd demo.got"))
@click.argument("store", type=PATH)
@arguments.password_option
@click.option("--new-password-file", type=PATH, help="Read the new password from this file.")
def passwd(store: str, new_password_file: str | None, **flags: Any) -> None:
    """Change the password of an encrypted Got store. No data is rewritten."""
    from fusefs.cli.target import Target
    from fusefs.common.password import Password

    with Target(store, **flags).open(writable=True) as opened:
        if not opened.traits.is_encrypted:
            raise Unsupported(f"{opened.location} {Keys.lacking}")
        Keys.of(opened).change_password(Password(new_password_file, "new").choose())


COMMANDS = (init, check, gc, passwd)
