"""`ls` and `cat`: looking into a store without a mount."""

import errno
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from backends.errors import Refused, StoreError
from backends.tree import Info, Tree, join
from fusefs.cli import arguments
from fusefs.cli.arguments import PATH, example
from fusefs.cli.output import local_time, say, say_bytes, say_json_list, warn
from fusefs.common.failures import describe

_TYPES = {
    stat.S_IFREG: "file",
    stat.S_IFDIR: "directory",
    stat.S_IFLNK: "symlink",
    stat.S_IFIFO: "fifo",
    stat.S_IFSOCK: "socket",
    stat.S_IFCHR: "character device",
    stat.S_IFBLK: "block device",
}


@contextmanager
def _opened(
    text: str, path: str | None, at: str | None, **flags: Any
) -> Iterator[tuple[Tree, bytes]]:
    from fusefs.cli.target import Target
    from fusefs.commands.revisions import at_revision

    target = Target(text, may_be_inside=True, unless_store=True, takes_scratch=at is None, **flags)
    at = target.at if at is None else at
    with target.open(latest=at is None) as store:
        yield at_revision(store, at).head, target.path_of(path)


@click.command(epilog=example("fusefs ls demo.got", "fusefs ls -l --at before demo.got results"))
@click.argument("target", type=PATH)
@click.argument("path", required=False)
@click.option("-l", "long", is_flag=True, help="Also show mode, owner, size and time.")
@click.option("-R", "recursive", is_flag=True, help="List all that is below it.")
@arguments.at_option
@arguments.json_option
@arguments.store_options
def ls(target: str, long: bool, recursive: bool, as_json: bool, **flags: Any) -> int:
    """List a directory of a store, by default its root."""
    from fusefs.commands.paths import find

    failures = []

    def fail(path: bytes, error: Exception) -> None:
        failures.append(path)
        warn(f"cannot list all of {os.fsdecode(path) or '.'}: {describe(error)}")

    with _opened(target, **flags) as (tree, path):
        top, info = find(tree, path, follow_last=(flags["path"] or "").endswith("/"))
        entries = _below(tree, top, recursive, fail) if info.is_dir else iter([(top, info)])
        skip = len(top) + bool(top) if info.is_dir else top.rfind(b"/") + 1
        if as_json:
            say_json_list(_row(path, path[skip:], info) for path, info in entries)
        else:
            for path, info in entries:
                name = os.fsdecode(path[skip:])
                say(_long_line(name, info) if long else name)
    return 1 if failures else 0


def _below(
    tree: Tree, top: bytes, recursive: bool, fail: Callable[[bytes, Exception], None]
) -> Iterator[tuple[bytes, Info]]:
    """By name, and each directory just before its entries."""

    def listing(directory: bytes) -> list[tuple[bytes, Info]]:
        found = []
        try:
            for name, info in tree.list(directory):
                found.append((join(directory, name), info))
        except (StoreError, OSError) as error:
            fail(directory, error)
        return sorted(found, key=lambda entry: entry[0], reverse=True)

    pending = listing(top)
    while pending:
        path, info = pending.pop()
        yield path, info
        if recursive and info.is_dir:
            pending += listing(path)


def _long_line(name: str, info: Info) -> str:
    target = f" -> {os.fsdecode(info.target)}" if info.is_symlink else ""
    numbers = f"{info.uid:>5} {info.gid:>5} {info.size:>12}"
    return f"{stat.filemode(info.mode)} {numbers} {local_time(info.mtime_ns)} {name}{target}"


def _row(path: bytes, name: bytes, info: Info) -> dict[str, object]:
    return {
        "name": os.fsdecode(name),
        "path": os.fsdecode(path),
        "type": _TYPES.get(stat.S_IFMT(info.mode)),
        "mode": stat.S_IMODE(info.mode),
        "uid": info.uid,
        "gid": info.gid,
        "size": info.size,
        "mtime": local_time(info.mtime_ns),
        "mtime_ns": info.mtime_ns,
        "target": os.fsdecode(info.target) if info.is_symlink else None,
    }


@click.command(epilog=example("fusefs cat --at before demo.got results/table.csv"))
@click.argument("target", type=PATH)
@click.argument("path", required=False)
@arguments.at_option
@arguments.store_options
def cat(target: str, **flags: Any) -> None:
    """Print a file of a store. PATH may be left out if TARGET leads to that file."""
    from fusefs.commands.paths import find

    with _opened(target, **flags) as (tree, path):
        if not path and flags["path"] is None:
            raise click.UsageError("Missing argument 'PATH'")
        found, info = find(tree, path, follow_last=True)
        if not info.is_file:
            kind = _TYPES.get(stat.S_IFMT(info.mode))
            raise Refused(errno.EINVAL, f"'{os.fsdecode(path)}' is a {kind}; see 'fusefs ls'")
        for block in tree.open(found).blocks():
            say_bytes(block)


COMMANDS = (ls, cat)
