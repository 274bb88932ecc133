"""The blobs of a running instance."""

from collections.abc import Callable, Iterator, Sequence

from backends.flux.live.instance import Instance
from backends.flux.objects.blobs import Blobs
from backends.waiting import before_waiting

# Given a state directory, some of those blobs, checked against their hashes.
Peek = Callable[[str, Sequence[str]], Iterator[tuple[str, bytes]]]

_FEWEST_PEEKED = 8  # opening the store costs as much as asking for a few


class LiveBlobs(Blobs):
    """Keeps what it had to fetch to learn a size, since a read is likely to follow."""

    def __init__(self, instance: Instance, peek: Peek) -> None:
        super().__init__(instance)
        self._instance, self._peek = instance, peek

    def pin(self, holder: object, refs: Sequence[str]) -> None:
        """Nothing: only Flux frees the blobs of a running instance."""

    def measure(self, refs: Sequence[str]) -> dict[str, int]:
        found: dict[str, int] = {}
        if len(refs) >= _FEWEST_PEEKED and (state := self._instance.state_directory):
            before_waiting()
            for ref, data in self._peek(state, refs):
                found[ref] = len(data)
                self.keep(ref, data)
        return found | self._instance.sizes([ref for ref in refs if ref not in found], self.keep)
