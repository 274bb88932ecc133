"""A shortcut for `merge`, for a small commit that has little to do with what others changed.

`merge` reads all that both sides have changed. In a crowd of writers that is many commits, and the
longer the merges take, the more there are for the next ones to read. This looks only at the paths
of the one commit, and gives the very root that `merge` would.
"""

from itertools import islice

from backends import arrays
from backends.got.blobs import Ref
from backends.got.fs.keys import LINKS, info_key, path_of, split_key, subtree_end
from backends.got.fs.sides import merge_metadata
from backends.got.fs.values import decode_info, encode_info
from backends.got.kv import GotKV

_MOST_PAIRS = 1000


def replay(kv: GotKV, base: Ref, ours: Ref, theirs: Ref) -> Ref | None:
    """None if only `merge` can tell."""
    if base in (ours, theirs) or ours == theirs:
        return None
    edits = {each.key: each.new for each in islice(kv.diff(base, ours), _MOST_PAIRS)}
    entries = {split_key(key)[0] for key in edits}
    if len(edits) == _MOST_PAIRS or any(key > LINKS for key in entries):
        return None
    documents = {info_key(x) for key in entries for x in arrays.documents_of(path_of(key))}
    if documents & entries or not all(_is_same_below(kv, base, theirs, x) for x in documents):
        return None
    entries |= {key[: at + 1] for key in entries for at, byte in enumerate(key) if byte == 0x2F}
    left, brought = set[int](), set[int]()
    for key in sorted(entries):
        values = [kv.get(root, key) for root in (base, ours, theirs)]
        old, mine, other = (decode_info(value) if value else None for value in values)
        if any(each and each.link for each in (old, mine)):
            return None
        if (old and old.inode) != (mine and mine.inode):
            left.add(old.inode if old else 0)
            brought.add(mine.inode if mine else 0)
        if mine and other and mine.is_dir and other.is_dir and (old is None or old.is_dir):
            if key in edits:
                info, clashes = merge_metadata(old, other, mine, other, other)
                if clashes:
                    return None
                edits[key] = encode_info(info)
        elif values[0] != values[2] or (old and not _is_same_below(kv, base, theirs, key)):
            return None
    # Of an entry that was moved, they may have the number under yet another name.
    return None if left & brought - {0} else kv.edit(theirs, edits)


def _is_same_below(kv: GotKV, one: Ref, other: Ref, key: bytes) -> bool:
    ours, theirs = (
        list(islice(kv.items(root, key, subtree_end(key)), _MOST_PAIRS)) for root in (one, other)
    )
    return ours == theirs and len(ours) < _MOST_PAIRS
