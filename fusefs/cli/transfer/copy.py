"""`copy`."""

import os
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import click
from msgspec import Struct
from msgspec.structs import asdict, replace

from backends import formats
from backends.authors import own_author
from backends.common.urls import public_name
from backends.errors import NotAStore, Unsupported
from backends.facets import Views
from backends.store import Problem, Progress, Store
from backends.tree import Tree
from fusefs.cli import arguments
from fusefs.cli.arguments import PATH, example
from fusefs.cli.output import problem_line, progress, say, warn

if TYPE_CHECKING:
    from fusefs.cli.target import Target
    from fusefs.cli.transfer.ends import Ends
    from fusefs.commands.destination import Counts, Rules


@click.command(
    epilog=example(
        "fusefs copy --exclude '*.tmp' results/ demo.got",
        "fusefs copy run42 demo.got/runs/42",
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
@click.option("-L", "--dereference", is_flag=True, help="Copy what each symlink leads to.")
@click.option("--no-unpack", is_flag=True, help="Copy an archive as the file that it is.")
@arguments.message_option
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
    dereference: bool,
    no_unpack: bool,
    message: str,
    dry_run: bool,
    **flags: Any,
) -> int:
    """Copy a file, folder, store or tar into another, skipping unchanged files.

    Either may be a path in a store or a mount.
    A missing DST is made by --format, else by its suffix, else as a plain folder. --format,
    --branch, --layout, --maxdirent, --compress and --encrypt are for DST. The password is for
    whichever is encrypted. As SRC, - is a tar on standard input, and a rescue folder is applied
    to a DST that exists, with its renames and deletions. A DST of -, .tar, .tar.gz, .tgz,
    .tar.bz2, .tar.xz or .tar.zst is written as a tar.
    """
    from fusefs.cli.transfer.archives import NewTar, names_tar
    from fusefs.cli.transfer.ends import Ends
    from fusefs.commands.destination import Rules
    from fusefs.commands.messages import no_messages
    from fusefs.common.permissions import Defaults, ceiling_of

    changes: dict[bytes, str] = {}

    def report(kind: str, path: bytes) -> None:
        changes.setdefault(path, kind)

    excludes = None
    if exclude:
        from fusefs.commands.exclude import matcher

        excludes = matcher(exclude)
    ends = Ends(store, destination, at, dereference, not no_unpack, flags)
    leave_out = ends.check_overlap(delete)
    defaults = Defaults(ceiling_of(ends.source_location), False)
    rules = Rules(delete, excludes, report if dry_run else None, force=force, defaults=defaults)
    counts, problems = rules.counts, list[Problem]()
    if names_tar(destination, ends.named_target):
        if message:
            raise no_messages("a tar")
        tar = NewTar(destination, ends.named_target, rules)
        with _source(ends, rules, leave_out) as source:
            if isinstance(source, _FromTree):
                tar.from_tree(source.tree, leave_out)
                problems = [*source.known]
            elif tar.from_stream(source):
                return 1
    elif not dry_run and (target := ends.within_store()):
        counts, problems = _copy_within(ends, target, rules, exclude, leave_out, message)
    else:
        with _source(ends, rules, leave_out) as source:
            problems = _copy_across(ends, source, rules, message)
    for path in sorted(changes):
        say(f"{changes[path]} {os.fsdecode(path)}")
    for each in problems:
        warn(f"{'copied in part' if each.repaired else 'not copied'}: {problem_line(each)}")
    if dry_run or destination == "-":  # Programs read the list, or the tar.
        print(f"{counts}{' (dry run)' * dry_run}", file=sys.stderr)
    else:
        say(str(counts))
    return 1 if problems else 0


_Source = Callable[["Rules", Store, Progress], list[Problem]]


def _copy_within(
    ends: "Ends",
    target: "Target",
    rules: "Rules",
    exclude: tuple[str, ...],
    leave_out: Collection[bytes],
    message: str,
) -> tuple["Counts", list[Problem]]:
    from fusefs.commands.copying.within import Request
    from fusefs.commands.destination import Counts
    from fusefs.commands.revisions import at_revision

    origin, revision = ends.origin, ends.at
    if origin.options.branch != target.options.branch:
        with origin.open(latest=revision is None) as source:
            revision = at_revision(source, revision).head.id
    assert rules.defaults
    request = Request(
        revision,
        os.fsdecode(origin.path),
        os.fsdecode(target.path),
        os.fsdecode(ends.name),
        ends.wants_folder,
        list(map(os.fsdecode, leave_out)),
        list(exclude),
        rules.delete,
        rules.force,
        ends.follows,
        rules.defaults.ceiling,
    )
    with target.upkeep() as upkeep:
        done = upkeep.copy(asdict(request), message, own_author())
    problems = [Problem(os.fsencode(path), reason) for path, reason in done["problems"]]
    return Counts(**done["counts"]), problems


def _copy_across(ends: "Ends", source: _Source, rules: "Rules", message: str) -> list[Problem]:
    from fusefs.cli.transfer.archives import open_to_write
    from fusefs.commands.copying.in_use import guard
    from fusefs.commands.copying.sources import OneFile, place_of_file
    from fusefs.commands.messages import recorded
    from fusefs.common.permissions import Wrapper
    from fusefs.mount.daemon import mountpoints

    file = source.tree if isinstance(source, _FromTree) else None
    if isinstance(file, OneFile):
        ends.aim_at_one_file()
    ends.check_mount_is_encrypted_enough()
    target, mount, dry_run = ends.target, ends.target_mount, rules.report is not None
    # A copy that goes through a mount is committed by that mount.
    daemon = mount.daemon if mount and mount is not target else None
    if message and daemon:
        daemon.call("check_message", message)
    elif message:
        _require_kept(target, message)
    is_local = not formats.scheme_of(target.location)
    is_new = is_local and not os.path.lexists(target.location)
    assert rules.defaults
    rules = replace(rules, defaults=replace(rules.defaults, is_new=is_new), into=target.path)
    is_folder = is_local and os.path.isdir(target.location) and not target.path
    if is_folder and (target.format or formats.recognise(target.location).name) == "dir":
        rules = replace(rules, guard=guard(os.path.realpath(target.location), mountpoints.TYPE))
    with (
        _rehearsal(target) if dry_run else open_to_write(target) as opened,
        progress("comparing" if dry_run else "copying") as advance,
    ):
        if isinstance(file, OneFile):
            into, file.name = place_of_file(opened.head, target.path, file.name, ends.wants_folder)
            rules = replace(rules, into=into)
        wrapper, holder = None, (mount or target).location
        if not dry_run and os.path.isfile(holder) and formats.recognise(holder).is_open_file:
            wrapper = Wrapper(holder, is_new and not mount)
            rules = replace(rules, admit=wrapper.admit)
        with recorded(opened, "" if dry_run or daemon else message):
            problems = source(rules, opened, advance)
        if dry_run:
            return problems
        # Not only ours, or a second try would skip such a file as unchanged, and succeed.
        problems += opened.rejected(only_ours=False)
        notes = [*opened.guesses(), *opened.finish()]
        if daemon:
            daemon.call("commit", message, own_author())
        elif mount and mount.daemon:
            mount.daemon.call("commit")
        notes += wrapper.finish() if wrapper else []
    for note in notes:
        warn(note)
    return problems


def _require_kept(target: "Target", message: str) -> None:
    """Refuses a message that DST could not keep, before DST is made."""
    from fusefs.commands import messages, revisions

    location = target.location
    revisions.check_message(message)
    if _exists(target) if formats.scheme_of(location) else not formats.is_vacant(location):
        with target.open(latest=False) as store:
            messages.require_kept(store, message)
    else:
        format = target.format or formats.by_location(location, "dir").name
        if "branch" not in formats.by_name(format).options:
            raise messages.no_messages(public_name(location))


class _FromTree(Struct, frozen=True):
    tree: Tree
    leave_out: Collection[bytes]
    known: tuple[Problem, ...] = ()  # of files that can be read, but are not whole

    def __call__(self, rules: "Rules", store: Store, advance: Progress) -> list[Problem]:
        from fusefs.commands.copy import CopyJob, copy_tree

        job = CopyJob(self.tree, rules, self.leave_out, salvages=True)
        return [*copy_tree(job, store, advance), *self.known]


@contextmanager
def _source(ends: "Ends", rules: "Rules", leave_out: Collection[bytes]) -> Iterator[_Source]:
    """Opens SRC, so that a bad one is refused before DST is made."""
    from fusefs.commands.copying.sources import source_tree
    from fusefs.commands.rescued.apply import apply_rescue
    from fusefs.commands.rescued.folder import RescueFolder, incomplete_files
    from fusefs.commands.revisions import at_revision
    from fusefs.commands.tars.read import is_tar, open_tar
    from fusefs.commands.tars.unpack import copy_tar
    from fusefs.worktree.commit.rescue_list import RECORD

    origin, target, at = ends.origin, ends.target, ends.at
    location = origin.location
    if is_tar(location) and not (origin.path or origin.daemon):
        if at is not None or origin.options.encoding or origin.options.namespace:
            raise Unsupported(f"{location} is a tar; leave out --at, --encoding and --namespace")
        if ends.follows:
            raise Unsupported(f"{location} is a tar, which is read only once; leave out -L")
        with open_tar(location) as tar:
            yield partial(copy_tar, tar)
        if tar.lacks_end:
            warn(f"{tar.name} has no end blocks, so it may have been cut short between members")
        return
    has_list = not (origin.daemon or origin.path) and os.path.isfile(
        os.path.join(location, RECORD.decode())
    )
    if has_list:
        origin.format = "dir"  # whatever store its files may be pieces of
    with origin.open(latest=at is None) as source:
        tree = at_revision(source, at).head
        is_rescue = (has_list or source.traits.is_encrypted) and not origin.path
        is_rescue = is_rescue and tree.stat(RECORD) is not None
        if is_rescue and not (rules.excludes and rules.excludes(RECORD, False)) and _exists(target):
            if rules.delete or rules.excludes or target.path:
                raise Unsupported(
                    f"{location} is a rescue folder, which is applied whole; "
                    "leave out --delete and --exclude, and name all of the store"
                )
            yield partial(apply_rescue, RescueFolder(tree))
            return
        notes = views.left_out() if (views := Views.find(source)) and not source.origin else []
        notes += source.guesses()
        known = tuple(incomplete_files(tree)) if is_rescue else ()
        tree = source_tree(tree, origin.path, ends.name, ends.follows, ends.is_host)
        yield _FromTree(tree, leave_out, known)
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
