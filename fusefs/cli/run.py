"""`run`."""

import signal
from typing import Any

import click
from msgspec.structs import replace

from fusefs.cli.arguments import example
from fusefs.cli.mounts import make_settings, mount_parameters
from fusefs.cli.output import die_of, warn


@click.command(
    epilog=example(
        "fusefs run demo.got mnt -- ls mnt",
        "fusefs run --atomic -m 'Fit the model' demo.got mnt -- python fit.py mnt",
    )
)
@click.option(
    "--atomic", is_flag=True, help="Got: commit all writes as one if COMMAND exits 0, else none."
)
@click.option("--snapshot", metavar="NAME", help="Give the result this name if COMMAND exits 0.")
@click.option("-m", "--message", help="Say why, in the atomic commit and in the snapshot.")
@mount_parameters
@click.argument("words", metavar="-- COMMAND...", nargs=-1, required=True)
@click.pass_context
def run(
    context: click.Context,
    /,
    words: tuple[str, ...],
    atomic: bool,
    snapshot: str | None,
    message: str | None,
    **flags: Any,
) -> None:
    """Mount STORE at DIR, run COMMAND, and unmount. Exits as COMMAND did, or 1 if not committed."""
    from fusefs.commands.revisions import check_message
    from fusefs.mount.daemon import command

    settings = make_settings(context, **flags)
    asked = "--atomic" if atomic else None if snapshot is None else "--snapshot"
    if asked and not settings.options.writable:
        raise click.UsageError(f"{asked} needs a mount that writes to its store")
    if atomic and settings.snapshot_every_ns is not None:
        raise click.UsageError("an atomic job is one commit; leave out --snapshot-every")
    if atomic and flags["on_conflict"] == "keep-both":
        raise click.UsageError("an atomic job that clashes gets a branch; leave out --on-conflict")
    if message is not None and not asked:
        raise click.UsageError("-m needs --atomic or --snapshot")
    check_message(message or "")
    settings = replace(settings, options=replace(settings.options, atomic=atomic))
    status = command.run(settings, words, snapshot, message or "", warn)
    if status == -signal.SIGINT:
        # A shell stops its script only for a command that has died of this.
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
        die_of(signal.SIGINT)
    context.exit(status if status >= 0 else 128 - status)


COMMANDS = (run,)
