"""`copy`."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from msgspec import Struct
from msgspec.structs import replace

from backends import formats
from backends.common.urls import public_name
from backends.errors import NotAStore, Refused, Unsupported
from backends.facets import Views
from backends.store import Problem, Progress, Store
from backends.tree import Tree
from fusefs.cli import arguments
from fusefs.cli.arguments import PATH, example
from fusefs.cli.output import problem_line, progress, say, warn

if TYPE_CHECKING:
    from fusefs.cli.target import Target
    from fusefs.commands.destination import Rules


@click.command(
    epilog=example(
        "fusefs copy --exclude '*.tmp' results/ demo.got",
        "fusefs copy --at v1 demo.got v1.zip",
        "fusefs copy results.tar.gz demo.got",
    )
)
@click.argument("store", metavar="SRC", type=PATH)
@click.argument("destination", metavar="DST", type=PATH)
@arguments.at_option
@click.option("--delete", is_flag=True, help="Remove from DST what SRC does not have.")
@click.option("--force", is_flag=True, help="Replace a tar, or let --delete empty DST.")
@click.option(
    "--exclude",
    multiple=True,
    metavar="PATTERN",
    help="Neither copy nor remove what matches, as in .gitignore. May be repeated.",
)
@arguments.dry_run_option
@arguments.store_options
@arguments.layout_option
@arguments.maxdirent_option
@arguments.destination_options
def copy(
    store: str,
    destination: str,
    at: str | None,
    delete: bool,
    force: bool,
    exclude: tuple[str, ...],
    dry_run: bool,
    **flags: Any,
) -> int:
    """Copy a store, folder or tar into another, skipping unchanged files.

    A missing DST is made by --format, else by its suffix, else as a plain folder. --format,
    --branch, --layout, --maxdirent, --compress and --encrypt are for DST. The password is for
    whichever is encrypted. As SRC, - is a tar on standard input, and a rescue folder is applied
    to a DST that exists, with its renames and deletions. A DST of -, .tar, .tar.gz, .tgz,
    .tar.bz2, .tar.xz or .tar.zst is written as a tar.
    """
    from fusefs.cli.archives import NewTar, names_tar, open_to_write
    from fusefs.cli.target import source_and_destination
    from fusefs.commands.destination import Rules
    from fusefs.common.permissions import Defaults, Wrapper, ceiling_of

    changes: dict[bytes, str] = {}

    def report(kind: str, path: bytes) -> None:
        changes.setdefault(path, kind)

    excludes = None
    if exclude:
        from fusefs.commands.exclude import matcher

        excludes = matcher(exclude)
    own = ("format", "branch", "layout", "maxdirent")
    origin, target = source_and_destination(store, destination, own, flags)
    target.options = replace(target.options, private=True, piecemeal=True)
    is_local = not formats.scheme_of(target.location)
    is_new = is_local and not os.path.lexists(target.location)
    defaults = Defaults(ceiling_of(origin.location), is_new)
    rules = Rules(delete, excludes, report if dry_run else None, force=force, defaults=defaults)
    if names_tar(destination, target):
        tar = NewTar(destination, target, rules)
        with _source(origin, target, at, rules) as source:
            if isinstance(source, _FromTree):
                return tar.from_tree(source.tree, source.leave_out)
            return tar.from_stream(source)
    with (
        _source(origin, target, at, rules) as copy_into,
        _rehearsal(target) if dry_run else open_to_write(target) as opened,
        progress("comparing" if dry_run else "copying") as advance,
    ):
        wrapper = None
        if is_local and not dry_run and formats.recognise(target.location).is_open_file:
            wrapper = Wrapper(target.location, is_new)
            rules = replace(rules, admit=wrapper.admit)
        problems = copy_into(rules, opened, advance)
        # Not only ours, or a second try would skip such a file as unchanged, and succeed.
        problems += [] if dry_run else opened.rejected(only_ours=False)
        notes = [] if dry_run else [*opened.guesses(), *opened.finish()]
        notes += wrapper.finish() if wrapper else []
    for path in sorted(changes):
        say(f"{changes[path]} {os.fsdecode(path)}")
    for note in notes:
        warn(note)
    for each in problems:
        warn(f"{'copied in part' if each.repaired else 'not copied'}: {problem_line(each)}")
    return 1 if problems else 0


class _FromTree(Struct, frozen=True):
    tree: Tree
    leave_out: bytes | None

    def __call__(self, rules: "Rules", store: Store, advance: Progress) -> list[Problem]:
        from fusefs.commands.copy import CopyJob, copy_tree

        return copy_tree(CopyJob(self.tree, rules, self.leave_out, salvages=True), store, advance)


@contextmanager
def _source(
    origin: "Target", target: "Target", at: str | None, rules: "Rules"
) -> Iterator[Callable[["Rules", Store, Progress], list[Problem]]]:
    """Opens SRC, so that a bad one is refused before DST is made."""
    from fusefs.commands.paths import Subtree
    from fusefs.commands.rescued.apply import apply_rescue
    from fusefs.commands.rescued.folder import RescueFolder
    from fusefs.commands.revisions import at_revision
    from fusefs.commands.tars.read import is_tar, open_tar
    from fusefs.commands.tars.unpack import copy_tar
    from fusefs.worktree.commit.rescue_list import RECORD

    location = origin.location
    outer, inner = (Path(formats.canonical(each.location)) for each in (origin, target))
    is_there = location != "-" or os.path.lexists(location)
    if is_there and outer.is_relative_to(inner) and (rules.delete or (outer == inner and not at)):
        one, other = public_name(location), public_name(target.location)
        raise Refused(errno.EINVAL, f"{one} is, or lies in, {other}; copy it elsewhere")
    if is_tar(location):
        if at is not None or origin.options.encoding or origin.options.namespace:
            raise Unsupported(f"{location} is a tar; leave out --at, --encoding and --namespace")
        with open_tar(location) as tar:
            yield partial(copy_tar, tar)
        if tar.lacks_end:
            warn(f"{tar.name} has no end blocks, so it may have been cut short between members")
        return
    outer /= os.fsdecode(origin.path)
    is_within = inner != outer and inner.is_relative_to(outer)
    at = origin.at if at is None else at
    has_list = not origin.daemon and os.path.isfile(os.path.join(location, RECORD.decode()))
    if has_list:
        origin.format = "dir"  # whatever store its files may be pieces of
    with origin.open(latest=at is None) as source:
        tree = at_revision(source, at).head
        tree = Subtree(tree, origin.path) if origin.path else tree
        is_rescue = (has_list or source.traits.is_encrypted) and tree.stat(RECORD)
        if is_rescue and not (rules.excludes and rules.excludes(RECORD, False)) and _exists(target):
            if rules.delete or rules.excludes:
                raise Unsupported(
                    f"{location} is a rescue folder, which is applied whole; "
                    "leave out --delete and --exclude"
                )
            yield partial(apply_rescue, RescueFolder(tree))
            return
        leave_out = bytes(inner.relative_to(outer)) if is_within else None
        notes = views.left_out() if (views := Views.find(source)) and not source.origin else []
        notes += source.guesses()
        yield _FromTree(tree, leave_out)
    for note in notes:
        warn(note)


def _exists(target: "Target") -> bool:
    if not formats.scheme_of(target.location):
        return os.path.lexists(target.location)
    with suppress(NotAStore), target.open():
        return True
    return False


@contextmanager
def _rehearsal(target: "Target") -> Iterator[Store]:
    from fusefs.commands.rehearsal import Rehearsal, stand_in
    from fusefs.mount.daemon import encryption
    from fusefs.mount.daemon.access import check_new

    location, options = target.location, target.options
    with ExitStack() as stack:
        store = None
        if formats.scheme_of(location):
            with suppress(NotAStore):
                store = stack.enter_context(target.open())
        elif not formats.is_vacant(location):
            store = stack.enter_context(target.open())
        if store is None:
            format = target.format or formats.by_location(location, "dir").name
            check_new(location, options, format)
            store = stack.enter_context(stand_in(format, options.layout))
        else:
            encryption.check(location, replace(options, writable=True), store)
        yield Rehearsal(store)


COMMANDS = (copy,)
