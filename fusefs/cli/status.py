"""`status`."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import click
from msgspec.structs import asdict

from backends import formats
from backends.amounts import amount
from backends.errors import StoreError
from fusefs.cli import arguments
from fusefs.cli.arguments import PATH, example
from fusefs.cli.output import say, say_json
from fusefs.common.failures import describe


@click.command(epilog=example("fusefs status", "fusefs status --json mnt"))
@click.argument("target", required=False, type=PATH)
@arguments.json_option
@arguments.store_options
def status(target: str | None, as_json: bool, **flags: Any) -> None:
    """Show your mounts, or one store or mount point with its sizes. Commits nothing."""
    report = _gather(target, flags)
    if as_json:
        say_json(report)
        return
    for line in _lines(report):
        say(line)


def _gather(text: str | None, flags: dict[str, Any]) -> dict[str, Any]:
    from fusefs.cli.target import Target
    from fusefs.commands.sizes import sizes
    from fusefs.common.folders import state_folder
    from fusefs.mount.daemon import access, control

    store: dict[str, Any] | None = None
    if text is None:
        daemons = control.daemons()
    elif (target := Target(text, may_be_inside=True, **flags)).daemon:
        daemons = [target.daemon]
        found, failure = _sizes(lambda: daemons[0].call("sizes"))
        mount = target.daemon.status()  # afterwards, since measuring may have met damage
        store = {"location": mount.store, "format": mount.format, "head": mount.head}
        store |= {"notes": [*mount.notes, *failure], **found}
    else:
        daemons = control.daemons_of(formats.canonical(text))
        with access.open_as_it_is(text, target.options, target.format) as opened:
            format = target.format or formats.recognise(text).name
            store = {"location": opened.location, "format": format, "head": opened.head.id or None}
            found, failure = _sizes(lambda: sizes(opened))
            store |= {"notes": [*failure, *opened.notes()], **found}
    mounts = []
    for daemon in daemons:
        with suppress(control.Gone):
            mounts.append(asdict(daemon.status()))
    rescued = sorted(map(str, state_folder().glob("rescued-*")))
    return {"store": store, "mounts": mounts, "rescued": rescued}


def _sizes(measure: Callable[[], dict[str, int]]) -> tuple[Mapping[str, int | None], list[str]]:
    """The sizes, or else a note: `status` is wanted most when the store is damaged or away."""
    try:
        return measure(), []
    except (StoreError, OSError) as error:
        unknown = dict.fromkeys(("files", "logical_bytes", "stored_bytes"))
        return unknown, [f"sizes unknown: {describe(error)}"]


def _lines(report: dict[str, Any]) -> Iterator[str]:
    store = report["store"]
    if store:
        yield f"{store['location']} ({store['format']})"
        rows = {"head": store["head"]}
        if store["files"] is not None:
            rows["logical size"] = _amount_in(
                store["logical_bytes"], store["files"], "file", "files"
            )
            rows["stored size"] = amount(store["stored_bytes"])
        yield from _rows(rows, store["notes"])
    for mount in report["mounts"]:
        how = "read-only" if mount["read_only"] else "writable"
        if not mount["mounted"]:
            how = "unmounted, but still trying to commit"
        yield f"{mount['mount_point']} ({how}, process {mount['pid']})"
        pending = _amount_in(
            mount["uncommitted_bytes"], mount["uncommitted_entries"], "entry", "entries"
        )
        rows = {
            "store": None if store else f"{mount['store']} ({mount['format']})",
            **{key: mount[key] for key in ("subdir", "at", "branch", "namespace", "head")},
            "uncommitted": None if mount["read_only"] else pending,
            "spool": mount["spool_bytes"] and amount(mount["spool_bytes"]),
            "memory": mount["memory_limit_bytes"]
            and f"{amount(mount['memory_bytes'])} of {amount(mount['memory_limit_bytes'])}",
            "last error": mount["last_error"],
            "if stopped": mount["last_error"]
            and f"saves changed files in {mount['rescue_folder']}",
            "log": mount["log"],
        }
        told = store["notes"] if store else ()
        yield from _rows(rows, [note for note in mount["notes"] if note not in told])
        for each in mount["set_beside"]:
            yield from _rows({"set beside": f"{each['path']}: theirs is {each['kept_as']}"}, [])
        for kind in ("set_aside", "waiting"):
            for each in mount[kind]:
                yield from _rows({kind.replace("_", " "): f"{each['path']}: {each['reason']}"}, [])
    if not report["mounts"]:
        yield "not mounted" if store else "no mounts"
    for folder in report["rescued"]:
        yield f"files that could not be committed are in {folder}; delete it when you have them"


def _amount_in(size: int, count: int, one: str, many: str) -> str:
    return f"{amount(size)} in {count} {one if count == 1 else many}"


def _rows(rows: dict[str, Any], notes: list[str]) -> Iterator[str]:
    for label, value in (*rows.items(), *(("note", note) for note in notes)):
        if value:
            yield f"  {label:<13}{value}"


COMMANDS = (status,)
