"""Storing the blobs of one commit, and keeping `flux gc` from them until a root names them.

`flux gc` reads the *epoch*, which counts checkpoints, and then the roots. It removes each blob that
those roots do not reach and whose own epoch is lower. A transaction may name a blob that is gone,
and Flux does not notice. So a commit is safe only if all that it names is there, with an epoch no
lower than that of any collection that read the roots before the commit.

We raise the blobs' epochs to some way ahead, which works as a lease, and renew it whenever
checkpoints catch up. Each renewal reaches twice as far, so that even a slow commit to an instance
that writes checkpoints all the time comes to an end. A lease needs no release, also after a crash.
"""

from collections.abc import Iterable

from backends.flux.live.instance import Instance
from backends.flux.objects.blobs import Blobs
from backends.flux.objects.treeobj import HashName, blobref
from backends.tree import Bytes

_BATCH_BYTES, _BATCH_BLOBS = 8 << 20, 500
_FIRST_LEASE = 4  # costs no room, as Flux keeps what its last five checkpoints name


class Uploads:
    def __init__(self, instance: Instance, blobs: Blobs, hash_name: HashName) -> None:
        self._instance, self._blobs, self._hash_name = instance, blobs, hash_name
        self._unsent: dict[str, bytes] = {}
        self._unsent_bytes = 0
        self._held: set[str] = set()  # these are there, with an epoch of at least `_until`
        self._until: int | None = None
        self._lease = _FIRST_LEASE

    def put(self, data: Bytes) -> str:
        ref = blobref(self._hash_name, data)
        if ref not in self._held and ref not in self._unsent:
            self._unsent[ref] = bytes(data)
            self._unsent_bytes += len(data)
            self._blobs.prove(ref, len(data))
            if self._unsent_bytes >= _BATCH_BYTES or len(self._unsent) >= _BATCH_BLOBS:
                self.hold(())
        return ref

    def hold(self, refs: Iterable[str]) -> set[str]:
        """Send what is unsent, and take it and `refs` under the lease.

        Returns those of `refs` that are gone. `put` sends these again.
        """
        wanted, sent = {*refs}, self._unsent
        self._unsent, self._unsent_bytes = {}, 0
        if sent:
            self._instance.store(sent)
        if not (wanted or sent):
            return set()
        new = (wanted | sent.keys()) - self._held
        epoch = self._instance.epoch()
        if epoch is not None:
            if self._until is None or self._until - epoch < self._lease // 2:
                if self._until is not None:
                    self._lease *= 2
                self._until = epoch + self._lease
                new, self._held = new | self._held, set()
            new -= self._instance.mark([*new], self._until)
        self._held |= new
        return wanted - self._held
