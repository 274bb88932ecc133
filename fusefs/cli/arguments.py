"""The arguments and options that several commands share."""

import os
import re
import shlex
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import click

from backends import formats
from backends.facets import History
from backends.store import Options
from fusefs.common.failures import printable

F = TypeVar("F", bound=Callable[..., Any])

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}


class _Path(click.Path):
    """For completion; each command says itself what is wrong with a path."""

    def __init__(self, needs_answer: bool) -> None:
        super().__init__()
        self._needs_answer = needs_answer

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        # An unset shell variable would otherwise stand for the working directory.
        if value == "":
            self.fail("the path is empty", param, ctx)
        if self._needs_answer and not (ctx and ctx.resilient_parsing):
            from fusefs.mount.daemon import control

            control.require_answer(value)
        return value


PATH = _Path(needs_answer=True)
# For a command that deals with a stopped daemon itself.
UNASKED_PATH = _Path(needs_answer=False)


def example(*lines: str) -> str:
    return "\b\nExample:\n" + "\n".join(f"  {line}" for line in lines)


format_option = click.option(
    "--format",
    type=click.Choice(list(formats.BY_NAME)),
    help="The store's format, if not the usual guess.",
)
layout_option = click.option(
    "--layout",
    type=click.Choice(["shipped", "superchunk"]),
    help="bcolz: how a new store lays out its datasets.",
)
maxdirent_option = click.option(
    "--maxdirent",
    type=click.IntRange(1),
    metavar="N",
    help="Flux: write larger directories as hdir, which Flux itself cannot read.",
)
compress_option = click.option(
    "--compress",
    metavar="METHOD[:LEVEL]",
    help="For new data. Got: zstd (the default), lz4 or none. ZIP: deflate, zstd or none.",
)
encrypt_option = click.option(
    "--encrypt/--no-encrypt",
    default=None,
    help="Got: encrypt the new store. Or write plain text where encryption would be expected.",
)
password_option = click.option(
    "--password-file", type=PATH, help="Got, ZIP: read the password from this file."
)
anonymous_option = click.option(
    "--anonymous", is_flag=True, help="Read a public bucket, with no credentials."
)
message_option = click.option(
    "-m", "--message", default="", help="Got: say why, for 'log' to show with the root."
)
dry_run_option = click.option("--dry-run", is_flag=True, help="Say what it would do, and no more.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def store_options(function: F) -> F:
    """How to open a store. They reach the command as keywords, to pass on to `Target`."""
    options = (
        format_option,
        click.option("--branch", metavar="NAME", help="Got: use this branch."),
        click.option("--namespace", metavar="NAME", help="Flux: use this KVS namespace."),
        click.option("--encoding", metavar="NAME", help="ZIP: the encoding of entry names."),
        password_option,
        anonymous_option,
    )
    for option in reversed(options):
        function = option(function)
    return function


def destination_options(function: F) -> F:
    """How `copy` and `sync` write to DST."""
    second = click.option(
        "--dst-password-file", type=PATH, help="DST's password, if it is not that of SRC."
    )
    return compress_option(encrypt_option(second(function)))


def parse_age(context: click.Context, parameter: click.Parameter, text: str | None) -> int | None:
    """In nanoseconds."""
    if text in (None, "0"):
        return None if text is None else 0
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?)([smhdw])", text or "")
    if match is None:
        raise click.BadParameter(f"'{text}' is no age; write 0, 90s, 30m, 12h, 7d or 2w")
    return int(float(match[1]) * _SECONDS[match[2]] * 10**9)


def complete_revision(context: click.Context, parameter: click.Parameter, start: str) -> list[str]:
    words = [context.params.get("target"), context.params.get("store"), *context.args]
    # The shell hands over the words as they were typed.
    location = next(filter(os.path.exists, map(os.path.expanduser, filter(None, words))), None)
    if location is None:
        return []
    # Completion must never print an error, prompt or commit.
    with suppress(Exception):
        from fusefs.cli.target import Target
        from fusefs.commands import revisions

        means_the_mount = context.command.name in ("snapshot", "diff", "restore")
        target = Target(location, context.params.get("format"), True, not means_the_mount)
        with formats.open_store(target.location, Options(), target.format) as store:
            names = [*History.of(store).snapshots(), *revisions.branches(store)]
        # A name with control codes is left out, since its escaped form would name nothing.
        found = sorted(name for name in names if name.startswith(start) and printable(name) == name)
        # zsh and fish quote what they insert, and bash does not.
        is_bash = os.environ.get("_FUSEFS_COMPLETE") == "bash_complete"
        return list(map(shlex.quote, found)) if is_bash else found
    return []


at_option = click.option(
    "--at", metavar="REV", shell_complete=complete_revision, help="Use that revision."
)
