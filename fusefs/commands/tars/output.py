"""Where a new archive goes. Under its name there is all of it, or none."""

import errno
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from backends import formats
from backends.common.durable import sync_name, sync_path
from backends.common.urls import public_name
from backends.common.xdg import cache_folder
from backends.errors import Refused, Unsupported


class Output:
    """A file or an object. Refuses at once to replace one, unless it may."""

    def __init__(self, location: str, anonymous: bool, may_replace: bool) -> None:
        self._location, self._may_replace = formats.canonical(location), may_replace
        self._name, self._remote = public_name(location), None
        if (scheme := formats.scheme_of(location)) in ("s3", "gs"):
            from backends.common.remote import Remote

            self._remote = Remote(self._location, anonymous)
        elif scheme:
            raise Unsupported(f"{self._name} cannot be written; use a path, s3:// or gs://")
        else:
            os.stat(os.path.dirname(self._location))
        self._require_room()

    def _require_room(self) -> None:
        if self._remote:
            from backends.common.remote import Absent

            try:
                self._remote.head()
            except Absent:
                return
        elif not os.path.lexists(self._location):
            return
        elif not os.path.isfile(self._location):
            raise Refused(errno.EEXIST, f"{self._name} exists and is no file; choose another name")
        if not self._may_replace:
            raise Refused(errno.EEXIST, f"{self._name} already exists; add --force to replace it")

    @contextmanager
    def draft(self) -> Iterator[str]:
        """The path of a file to make, in a private folder. It is published unless that fails."""
        near = cache_folder() if self._remote else os.path.dirname(self._location)
        with tempfile.TemporaryDirectory(prefix=".fusefs-draft-", dir=near) as folder:
            yield (path := os.path.join(folder, "draft"))
            if self._remote:
                self._require_room()
                with open(path, "rb") as file:
                    self._remote.put("", file)
                return
            with suppress(FileNotFoundError):
                # What it replaces may have been made private on purpose.
                old, new = os.stat(self._location), os.stat(path)
                if narrowed := stat.S_IMODE(new.st_mode) & 0o077 & ~old.st_mode:
                    os.chmod(path, stat.S_IMODE(new.st_mode) & ~narrowed)
            sync_path(path)
            self._require_room()
            os.rename(path, self._location)
        sync_name(self._location)
