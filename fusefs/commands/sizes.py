"""How large a store is."""

from backends.store import Store


def sizes(store: Store) -> dict[str, int]:
    """The head's files and their bytes, and the room that the whole store takes."""
    files = logical = 0
    for _, info in store.head.walk():
        if info.is_file:
            files += 1
            logical += info.size
    return {"files": files, "logical_bytes": logical, "stored_bytes": store.stored_bytes()}
