"""New entries that are written one by one, and then committed together."""

from isal.isal_zlib import crc32

from backends.common.paths import above
from backends.tree import Reader
from backends.zip.format import records as r
from backends.zip.read.mapping import FileMapping
from backends.zip.write.archive import Archive
from backends.zip.write.output import Output, local_header


class PendingCommit:
    """One commit, which leaves the file alone until its first entry. Not safe from threads."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._output: Output | None = None
        self.entries: dict[bytes, r.Entry] = {}
        self.reserved: dict[bytes, FileMapping] = {}  # not yet finished
        self._mappings: list[FileMapping] = []
        self._folders: set[bytes] = set()
        self._records = 0  # their size in the directory

    def would_clash(self, name: bytes) -> bool:
        """True if a file of this name would make one path both a file and a directory."""
        index = self._archive.catalog.index
        return (
            name in self._folders
            or index.has_prefix(name + b"/")
            or any(each in self.entries or index.get(each) is not None for each in above(name))
        )

    def size_with(self, entry: r.Entry) -> int:
        """Of the archive, if it were committed with this entry too."""
        archive = self._archive
        entry.offset = self._output.position if self._output else archive.writer.free
        directory = archive.catalog.directory.size + self._records + len(r.pack_central(entry))
        end = entry.offset + len(local_header(entry)) + entry.size
        return end + directory + r.TAIL_SIZE + len(archive.comment)

    def add(self, entry: r.Entry, content: Reader) -> None:
        self._take(entry).add(entry, content)

    def reserve(self, entry: r.Entry, fd: int) -> memoryview:
        output = self._take(entry)
        start = output.begin(entry)
        self._archive.writer.allocate(output, entry.size)
        mapping = self.reserved[entry.name] = FileMapping(fd, start, entry.size, True)
        self._mappings.append(mapping)
        return mapping.view[:]

    def _take(self, entry: r.Entry) -> Output:
        self._records += len(r.pack_central(entry))
        if self._output is None:
            self._output = self._archive.writer.begin(entry.size + 2 * self._records)
        self.entries[entry.name] = entry
        self._folders.update(above(entry.name))
        return self._output

    def finish(self, name: bytes) -> None:
        """Take a reservation's bytes as they are now."""
        assert self._output is not None
        mapping = self.reserved.pop(name)
        mapping.detach(keep_content=True)
        self._output.patch_crc(self.entries[name], crc32(mapping.view))

    def flush(self) -> None:
        if self._output:
            self._output.flush()

    def commit(self) -> None:
        if self._output:
            self._archive.commit(self._output, self._archive.catalog.edited(self.entries))

    def abort(self) -> None:
        for mapping in self._mappings:
            mapping.detach(keep_content=False)
        self._archive.abort()
