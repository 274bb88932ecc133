"""Sizes and lists as people read them."""

import os
from collections.abc import Collection


def amount(size: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if size < 1024 or unit == "TiB":
            break
        size /= 1024
    return f"{size:.0f} {unit}" if unit == "bytes" else f"{size:.1f} {unit}"


def listed(names: Collection[str] | Collection[bytes], most: int = 20) -> str:
    """In order and in quotes, with a count for those past `most`."""
    more = f" and {len(names) - most} more" * (len(names) > most)
    return ", ".join(map(repr, sorted(map(os.fsdecode, names))[:most])) + more
