"""What commands print: messages, JSON, sizes and progress."""

import json
import os
import signal
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import NoReturn

from backends.amounts import amount
from backends.store import Problem
from backends.tree import Bytes
from fusefs.common.failures import printable


def warn(message: str) -> None:
    print(f"fusefs: {printable(message)}", file=sys.stderr)


def say(line: str) -> None:
    _write(printable(line))


def say_json(value: object) -> None:
    _write(json.dumps(value, indent=2))


def say_json_list(rows: Iterable[object]) -> None:
    """One row to a line, as they come, since there may be millions."""
    lines = (f"  {json.dumps(row)}" for row in rows)
    _write("[")
    if last := next(lines, None):
        for line in lines:
            _write(f"{last},")
            last = line
        _write(last)
    _write("]")


def say_bytes(data: Bytes) -> None:
    try:
        sys.stdout.flush()
        rest = memoryview(data)
        while rest:
            rest = rest[sys.stdout.buffer.write(rest) :]  # unbuffered, it may take only a part
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        die_of(signal.SIGPIPE)


def _write(text: str) -> None:
    try:
        print(text)
    except BrokenPipeError:
        die_of(signal.SIGPIPE)


def die_of(number: int) -> NoReturn:
    """As a C program would, so that the shell knows why."""
    signal.signal(number, signal.SIG_DFL)
    os.kill(os.getpid(), number)
    os._exit(128 + number)


def problem_line(problem: Problem) -> str:
    where = "" if problem.path is None else f"{os.fsdecode(problem.path) or '.'}: "
    return where + problem.reason + (f" (in {problem.revision})" if problem.revision else "")


def short_id(root_id: str) -> str:
    """On a terminal, as much of it as anyone needs to type, without the name of its hash."""
    return root_id.rpartition("-")[2][:12] if sys.stdout.isatty() else root_id


def local_time(time_ns: int) -> str:
    return datetime.fromtimestamp(time_ns // 10**9).astimezone().isoformat()


@contextmanager
def progress(doing: str) -> Iterator[Callable[[int], None]]:
    """A line that counts the bytes dealt with. Only on a terminal, and gone afterwards."""
    if not sys.stderr.isatty():
        yield lambda size: None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    done = 0

    def advance(size: int) -> None:
        nonlocal done
        done += size
        display.update(task, description=f"{doing} {amount(done)}")

    columns = SpinnerColumn(), TextColumn("{task.description}"), TimeElapsedColumn()
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as display:
        task = display.add_task(doing, total=None)
        yield advance
