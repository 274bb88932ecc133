"""Where the refs hold the work of an atomic job: among the retired branches, which nothing lists.

So it is checked, repaired and purged like any other root. The record's log is that of the branch up
to the job's base, and then the job's last two roots. The older of these is there since a commit
that has failed may still have arrived, and the next one builds on the root before it.
"""

from collections.abc import Collection

from backends.got.packs.refs import Refs

_PREFIX = b"job/"  # No branch has a slash in its name.
OWN_ENTRIES = 2


def name_for(tag: bytes) -> bytes:
    return _PREFIX + tag.hex().encode()


def is_job(name: bytes) -> bool:
    return name.startswith(_PREFIX)


def ended(refs: Refs, writers: Collection[bytes]) -> set[bytes]:
    """The jobs whose writers have gone. The refs must have been read before the writers."""
    return {each.name for each in refs.retired if is_job(each.name)} - set(map(name_for, writers))
