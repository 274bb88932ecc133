"""Reading the last committed state of a folder whose commit was cut short.

A read-only open must not show half a commit, and must not write to undo it. So it undoes the plan
in memory: each old path is mapped to where its entry is now, and old metadata and patched bytes
come from the plan. The result must equal what `Journal.undo` will leave on disk.
"""

from collections import defaultdict

from msgspec.structs import replace

from backends.changes import Content, Extent
from backends.common.paths import split
from backends.folder.host import Host
from backends.folder.plan import JOURNAL, PUTTING, Unfinished, in_journal, is_in_journal
from backends.tree import BytesReader, Info, Reader, join


class Rewound:
    def __init__(self, host: Host, unfinished: Unfinished) -> None:
        plan = unfinished.plan
        self.record = in_journal(unfinished.phase)
        self._infos = plan.old_infos
        self._patches = {patch.path: patch for patch in plan.old_bytes}
        slots = {slot: slot for slot in map(in_journal, host.names(JOURNAL))}
        self._arrived: set[bytes] = set()
        for put in reversed(plan.puts if unfinished.phase == PUTTING else []):
            if put.slot not in slots:
                place = put.path
                if is_in_journal(place):
                    outer = b"/".join(place.split(b"/")[:2])
                    place = slots.get(outer, outer) + place[len(outer) :]
                slots[put.slot] = place
                self._arrived.add(place)
        self._departed: dict[bytes, dict[bytes, bytes]] = defaultdict(dict)
        for take in plan.takes:
            if take.slot in slots:
                directory, name = split(take.path)
                self._departed[directory][name] = slots[take.slot]

    def locate(self, path: bytes) -> bytes | None:
        """Where the entry with this old path is now. None if the commit added the name."""
        directory = place = b""
        for name in path.split(b"/") if path else ():
            if name in self._departed.get(directory, ()):
                place = self._departed[directory][name]
            elif (place := join(place, name)) in self._arrived:
                return None
            directory = join(directory, name)
        return place

    def departed(self, directory: bytes) -> set[bytes]:
        """The names that the commit took out of a directory."""
        return set(self._departed.get(directory, ()))

    def info(self, path: bytes, found: Info) -> Info:
        old = self._infos.get(path)
        return replace(old, stamp=found.stamp) if old else found

    def reader(self, path: bytes, found: Reader) -> Reader:
        patch = self._patches.get(path)
        if patch is None:
            return found
        extents: list[Extent] = []
        end = 0
        for offset, data in sorted(patch.pieces):
            extents += Extent(end, offset), Extent(offset, offset + len(data), BytesReader(data))
            end = offset + len(data)
        extents.append(Extent(end, patch.size))
        return Content(patch.size, [each for each in extents if each.start < each.end], found)
