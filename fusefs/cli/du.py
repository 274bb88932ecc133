"""`du`: what holds a store's space."""

import os
import sys
from collections import Counter
from collections.abc import Mapping
from typing import Any

import click

from backends.amounts import amount
from backends.errors import StoreError
from backends.facets import Accounting, Usage
from fusefs.cli import arguments
from fusefs.cli.arguments import PATH, example
from fusefs.cli.output import say, say_json_list

_HISTORY = "(history)"
_MOST_PATHS = 20


@click.command(epilog=example("fusefs du demo.got", "fusefs du --paths --depth 1 mnt"))
@click.argument("target", type=PATH)
@click.option("--paths", "by_path", is_flag=True, help="List files, with all their versions.")
@click.option("--depth", type=click.IntRange(1), metavar="N", help="Add up paths N names deep.")
@click.option(
    "-n",
    "most",
    type=click.IntRange(0, sys.maxsize),
    metavar="N",
    help=f"List the N largest; for --paths without --json, {_MOST_PATHS} by default.",
)
@arguments.json_option
@arguments.store_options
def du(
    target: str, by_path: bool, depth: int | None, most: int | None, as_json: bool, **flags: Any
) -> None:
    """Show what only each snapshot, each branch and the unnamed history holds in a Got store."""
    from fusefs.cli.target import Target

    if depth and not by_path:
        raise click.UsageError("--depth is for --paths")
    found = Target(target, may_be_inside=True, **flags)
    if not by_path:
        found.require_whole()
    with found.open(latest=False) as store:
        usage = Accounting.of(store).usage()
    if by_path:
        _say_paths(_below(usage.paths, found.path), depth, most, as_json)
    else:
        _say_holders(usage, most, as_json)


def _below(paths: Mapping[bytes, int], top: bytes) -> Mapping[bytes, int]:
    if not top:
        return paths
    found = {path: size for path, size in paths.items() if (path + b"/").startswith(top + b"/")}
    if not found:
        raise StoreError(f"no data counts under '{os.fsdecode(top)}'; see 'fusefs ls'")
    return found


def _say_holders(usage: Usage, most: int | None, as_json: bool) -> None:
    rows = sorted(usage.own.items(), key=lambda row: (-row[1], row[0].kind, row[0].name))[:most]
    if as_json:
        say_json_list(
            {"name": holder.name or _HISTORY, "kind": holder.kind, "own_bytes": size}
            for holder, size in rows
        )
        return
    for holder, size in rows:
        _say_row(size, f"{holder.kind} {holder.name}" if holder.name else "unnamed history")
    _say_row(usage.shared, "shared, which deleting one name does not free")


def _say_paths(
    paths: Mapping[bytes, int], depth: int | None, most: int | None, as_json: bool
) -> None:
    sizes = Counter[bytes]()
    for path, size in paths.items():
        sizes[b"/".join(path.split(b"/")[:depth])] += size
    rows = sorted(sizes.items(), key=lambda row: (-row[1], row[0]))
    if as_json:
        say_json_list({"path": os.fsdecode(path), "bytes": size} for path, size in rows[:most])
        return
    most = _MOST_PATHS if most is None else most
    for path, size in rows[:most]:
        _say_row(size, os.fsdecode(path))
    if rest := rows[most:]:
        _say_row(sum(size for _, size in rest), f"in {len(rest)} more")


def _say_row(size: int, what: str) -> None:
    say(f"{amount(size):>10}  {what}")


COMMANDS = (du,)
