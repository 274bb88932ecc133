"""`status`."""

import os
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import click
from msgspec.structs import asdict

from backends import formats
from backends.amounts import amount
from backends.common.mounts import mounts
from backends.common.urls import public_name
from backends.errors import StoreError
from fusefs.cli import arguments
from fusefs.cli.arguments import UNASKED_PATH, example
from fusefs.cli.output import say, say_json
from fusefs.common.failures import describe

if TYPE_CHECKING:
    from fusefs.mount.daemon.control import Client

# For a daemon that is alive, but whose answer waits behind a request to its store.
_STATUS_SECONDS = 15.0


@click.command(epilog=example("fusefs status", "fusefs status --json mnt", "fusefs status --check"))
@click.argument("target", required=False, type=UNASKED_PATH)
@click.option("--check", is_flag=True, help="Print only what is wrong, and exit with 1 if any is.")
@click.option("--metrics", "as_metrics", is_flag=True, help="Print in Prometheus's text format.")
@arguments.json_option
@arguments.store_options
def status(target: str | None, check: bool, as_metrics: bool, as_json: bool, **flags: Any) -> int:
    """Show your mounts, or one store or mount point with its sizes. Commits nothing."""
    from fusefs.mount.daemon.control import Silent

    if as_metrics and as_json:
        raise click.UsageError("give --metrics or --json, not both")
    try:
        is_light = check or as_metrics
        report = _with_sizes(target, flags) if target and not is_light else _health(target)
    except Silent:
        if as_json:
            say_json(_health(target))
        raise
    problems = list(_problems(report))
    if as_json:
        say_json(report)
    elif as_metrics:
        from fusefs.mount.daemon.metrics import metrics

        click.echo(metrics(report), nl=False)
    else:
        for line in problems if check else _lines(report):
            say(line)
    return 1 if check and problems else 0


def _health(text: str | None) -> dict[str, Any]:
    """It touches neither a store nor a live mount, so it ends whatever state they are in."""
    from fusefs.mount.daemon import control, mountpoints

    ours = [each for each in mounts() if each.type == mountpoints.TYPE]
    if text is None:
        daemons, ours = control.daemons(), [each for each in ours if each.owner == os.getuid()]
    else:
        point = mountpoints.first_on_the_way(text)
        place = point or formats.canonical(text)
        daemon = control.daemon_at(place)
        daemons = [daemon] if daemon else control.daemons_of(place, with_scratch=True)
        ours = [each for each in ours if public_name(place) in (each.point, each.source)]
    report, served = _report(None, daemons), {each.point_digest for each in daemons}
    report["not_answering"] += (
        _absent(each.point, None, "its daemon has died; mount it again, or unmount it")
        for each in ours
        if control.digest(each.point) not in served and mountpoints.is_dead(each.point)
    )
    if text and not (report["mounts"] or report["not_answering"]):
        report["not_answering"].append(_absent(public_name(place), None, "not mounted"))
    return report


def _with_sizes(text: str, flags: dict[str, Any]) -> dict[str, Any]:
    from fusefs.cli.target import Target
    from fusefs.commands.sizes import sizes
    from fusefs.mount.daemon import access, control

    control.require_answer(text)
    store: dict[str, Any]
    target = Target(text, may_be_inside=True, takes_scratch=True, **flags)
    if daemon := target.daemon or target.scratch:
        daemons = [daemon]
        found, failure = _sizes(lambda: daemons[0].call("sizes"))
        mount = daemon.status()  # afterwards, since measuring may have met damage
        store = {"location": mount.store, "format": mount.format, "head": mount.head}
        store |= {"notes": [*mount.notes, *failure], **found}
    else:
        target.require_whole()
        daemons = control.daemons_of(formats.canonical(text), with_scratch=True)
        with access.open_as_it_is(text, target.options, target.format) as opened:
            format = target.format or formats.recognise(text).name
            store = {"location": opened.location, "format": format, "head": opened.head.id or None}
            found, failure = _sizes(lambda: sizes(opened))
            store |= {"notes": [*failure, *opened.notes()], **found}
    return _report(store, daemons)


def _report(store: dict[str, Any] | None, daemons: list["Client"]) -> dict[str, Any]:
    from concurrent.futures import ThreadPoolExecutor

    from fusefs.common.folders import state_folder
    from fusefs.mount.daemon import control

    # All at once, so that the waits for those that are stopped do not add up.
    with ThreadPoolExecutor(len(daemons) or 1) as pool:
        answers = [pool.submit(daemon.status, _STATUS_SECONDS) for daemon in daemons]
    answering, silent = [], []
    for daemon, answer in zip(daemons, answers, strict=True):
        try:
            mount = answer.result()
        except control.Gone:
            continue
        except control.Silent as error:
            point = mounted.point if (mounted := daemon.mounted()) else f"process {daemon.pid}"
            silent.append(_absent(point, daemon.pid, str(error)))
        else:
            answering.append(asdict(mount) | {"problems": mount.problems()})
    rescued = sorted(map(str, state_folder().glob("rescued-*")))
    return {"store": store, "mounts": answering, "not_answering": silent, "rescued": rescued}


def _absent(point: str, pid: int | None, reason: str) -> dict[str, Any]:
    return {"mount_point": point, "pid": pid, "problems": [reason]}


def _problems(
    report: dict[str, Any], kinds: tuple[str, ...] = ("mounts", "not_answering")
) -> Iterator[str]:
    for mount in (each for kind in kinds for each in report[kind]):
        yield from (f"{mount['mount_point']}: {problem}" for problem in mount["problems"])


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
        if mount["scratch"]:
            how = "scratch: its writes are thrown away"
        elif mount["atomic"] and mount["mounted"]:
            how = "atomic: one commit if its command succeeds"
        elif not mount["mounted"]:
            how = "unmounted, but still trying to commit"
        yield f"{mount['mount_point']} ({how}, process {mount['pid']})"
        pending = _amount_in(
            mount["uncommitted_bytes"], mount["uncommitted_entries"], "entry", "entries"
        )
        rows = {
            "store": None if store else f"{mount['store']} ({mount['format']})",
            **{key: mount[key] for key in ("subdir", "at", "branch", "namespace", "head")},
            "written" if mount["scratch"] else "uncommitted": None
            if mount["read_only"]
            else pending,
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
    yield from _problems(report, ("not_answering",))
    if not (report["mounts"] or report["not_answering"]):
        yield "not mounted" if store else "no mounts"
    for folder in report["rescued"]:
        yield f"changes that could not be committed are in {folder}; 'fusefs copy' applies them"


def _amount_in(size: int, count: int, one: str, many: str) -> str:
    return f"{amount(size)} in {count} {one if count == 1 else many}"


def _rows(rows: dict[str, Any], notes: list[str]) -> Iterator[str]:
    for label, value in (*rows.items(), *(("note", note) for note in notes)):
        if value:
            yield f"  {label:<13}{value}"


COMMANDS = (status,)
