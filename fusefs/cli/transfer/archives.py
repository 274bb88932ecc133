"""The destinations of `copy` that are written in one go: a tar, and a new ZIP in a bucket."""

import errno
import os
import sys
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from msgspec.structs import replace

from backends import formats
from backends.common.paths import split
from backends.common.xdg import cache_folder
from backends.errors import NotAStore, Refused, Unsupported
from backends.store import Options, Problem, Progress, Store
from backends.tree import Bytes, Tree
from fusefs.cli.output import problem_line, progress, say, say_bytes, warn
from fusefs.cli.target import Target
from fusefs.commands.destination import Rules
from fusefs.commands.tars.compression import COMPRESSORS
from fusefs.commands.tars.output import Output
from fusefs.commands.tars.write import entries, packed
from fusefs.common.permissions import Wrapper
from fusefs.mount.daemon import access, encryption

_TAR = formats.Format("tar", ".tar")


def names_tar(text: str, target: Target) -> bool:
    """Whether a DST is to be written as a tar. A folder stays one, whatever its name."""
    if text == "-" or target.format == _TAR.name:
        return True
    has_suffix = text.lower().endswith((_TAR.suffix, *COMPRESSORS))
    return (
        has_suffix and (target.daemon is not None or not target.format) and not os.path.isdir(text)
    )


class NewTar:
    """Refuses what it can before SRC is opened."""

    def __init__(self, text: str, target: Target, rules: Rules) -> None:
        self._rules, self._output, options = rules, None, target.options
        suffix = next(filter(text.lower().endswith, COMPRESSORS), None)
        self._compressor = COMPRESSORS[suffix]() if suffix else None
        if target.daemon is None:
            if target.path:
                raise Unsupported(f"{text} is in a store; make the tar elsewhere, or in a mount")
            given = options.branch, options.layout, options.maxdirent, options.compress
            if any(given) or target.format not in (None, _TAR.name):
                raise Unsupported(
                    "DST is a tar, which is compressed as its suffix says; "
                    "leave out --format, --branch, --layout, --maxdirent and --compress"
                )
        self._text, self._options = text, options
        if text != "-":
            self._output = Output(text, options.anonymous, rules.force)
        elif sys.stdout.isatty() and not rules.report:
            raise Refused(errno.EINVAL, "a tar is not for a terminal; pipe it, or name a file")

    def from_tree(self, tree: Tree, leave_out: Collection[bytes] = ()) -> int:
        """Returns the exit code. `leave_out` is the tar itself, if it lies in the tree."""
        encryption.decide(self._text, self._options, _TAR)
        rules, output = self._rules, self._output
        notes: list[str] = []
        draft_folder = None
        rules.counts.reset()  # of what `from_stream` has unpacked

        def excludes(path: bytes, is_dir: bool) -> bool:
            is_ours = (output is not None and path in leave_out) or split(path)[1] == draft_folder
            return is_ours or bool(self._rules.excludes and self._rules.excludes(path, is_dir))

        rules = replace(rules, excludes=excludes)
        if rules.report:
            for path in sorted(path for path, _ in entries(tree, rules, notes) if path):
                say(f"A {os.fsdecode(path)}")
        elif output is None:
            with progress("copying") as advance:
                for piece in packed(tree, entries(tree, rules, notes), advance):
                    say_bytes(piece)
        else:
            with output.draft() as draft, progress("copying") as advance:
                draft_folder = os.fsencode(os.path.basename(os.path.dirname(draft)))
                with open(draft, "xb") as file:
                    wrapper = Wrapper(draft, is_new=True)
                    members = entries(tree, replace(rules, admit=wrapper.admit), notes)
                    file.writelines(_compressed(packed(tree, members, advance), self._compressor))
                wrapper.finish()
        for note in notes:
            warn(note)
        return 0

    def from_stream(self, copy_into: Callable[[Rules, Store, Progress], list[Problem]]) -> int:
        """For a SRC that is no tree until it has been unpacked, as another tar is."""
        with ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory(dir=cache_folder()))
            formats.create(location := os.path.join(folder, "unpacked"), Options(), "got")
            store = stack.enter_context(formats.open_store(location, Options(writable=True)))
            with progress("reading") as advance:
                problems = copy_into(
                    replace(self._rules, delete=False, report=None), store, advance
                )
            for each in problems:
                warn(f"no tar is made, as this cannot be copied: {problem_line(each)}")
            return 1 if problems else self.from_tree(store.head)


def _compressed(pieces: Iterable[Bytes], compressor: Any) -> Iterator[Bytes]:
    if compressor is None:
        yield from pieces
    else:
        yield from map(compressor.compress, pieces)
        yield compressor.flush()


@contextmanager
def open_to_write(target: Target) -> Iterator[Store]:
    """DST, made if need be. A store that is one file is made here, and then sent to its bucket."""
    location, options = target.location, target.options
    if formats.scheme_of(location) in ("s3", "gs") and not target.path:
        format = formats.by_name(target.format) if target.format else formats.recognise(location)
        if format.is_open_file:
            with suppress(NotAStore), target.open():
                raise Refused(errno.EEXIST, "a ZIP in a bucket cannot be changed; name a new one")
            access.check_new(location, options, format.name)
            with Output(location, options.anonymous, may_replace=False).draft() as draft:
                options = replace(options, encrypt=None, writable=True)
                formats.create(draft, options, format.name)
                with formats.open_store(draft, options, format.name) as store:
                    yield store
            return
    with target.open(True, create="dir") as store:
        yield store
