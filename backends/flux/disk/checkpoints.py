"""What in a state directory would stop Flux, or make it discard our work."""

import os
from collections.abc import Iterator

from backends.errors import Damaged, Unsupported
from backends.flux.disk.backing import Backing, Checkpoint


def pending_restore(store_path: str) -> str | None:
    """Why a write to this `content.sqlite` or `content.files` would be lost, if it would."""
    folder, name = os.path.split(store_path)
    link = os.path.join(folder, "dump", "RESTORE")
    if name not in ("content.sqlite", "content.files") or not os.path.islink(link):
        return None
    return (
        f"{name} is read-only, since Flux will replace it with a dump at its next start; "
        f"to edit it, remove the link {link}, or start Flux and mount flux:"
    )


def harmful_checkpoints(backing: Backing) -> Iterator[tuple[bytes, str]]:
    """Flux reads every checkpoint that it keeps. These are the records that it trips over."""
    for place, record in enumerate(backing.listed(), 1):
        which = f"checkpoint {place} from the newest" if place > 1 else "the newest checkpoint"
        try:
            rootref = Checkpoint.decode(record).rootref
        except Unsupported:
            continue  # a newer Flux's
        except Damaged:
            yield record, f"{which} cannot be parsed, which stops Flux from starting"
        else:
            if not backing.sizes([rootref]):
                harm = "'flux gc'" if place > 1 else "Flux from starting"
                yield record, f"{which} names a root that is missing, which stops {harm}"
