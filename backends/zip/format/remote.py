"""An archive at s3://, gs:// or http(s)://, read by ranged requests."""

from backends.common.remote import Meta, PastEnd, Remote
from backends.common.remote.ranges import Ranges
from backends.common.remote.reader import ObjectReader
from backends.errors import NotAStore
from backends.zip.format.source import Source, Version


def _look(remote: Remote) -> Meta:
    try:
        # Use GET rather than HEAD. A URL that is signed for GET refuses HEAD, and HEAD would not
        # show whether the server honours ranges.
        return remote.view("", 0, 1)[1]
    except PastEnd:
        raise NotAStore(f"{remote.name} is not a ZIP archive: it is empty") from None


class RemoteSource(Source):
    """One version of the object. Bytes of any other version are never passed on."""

    is_remote = True

    def __init__(self, remote: Remote, meta: Meta | None = None) -> None:
        self.location, self._remote = remote.name, remote
        self._meta = meta or _look(remote)
        self._reader = ObjectReader(Ranges(remote, None), self._meta)

    def version(self) -> Version:
        return Version(self._meta.size, self._meta.time_ns, self._meta.stamp)

    def current(self) -> Source:
        meta = _look(self._remote)
        return self if self._meta.is_same_version(meta) else RemoteSource(self._remote, meta)

    def read(self, offset: int, size: int) -> bytes:
        return self._reader.read(offset, size)
