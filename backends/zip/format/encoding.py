"""Guessing the code page of names that are not UTF-8."""

import re
from collections.abc import Sequence

_CANDIDATES = (
    *("cp437", "cp850", "cp852", "cp857", "cp737", "cp866", "cp1250", "cp1251", "cp1252"),
    *("cp932", "euc_jp", "gb18030", "cp949", "big5"),
)


def is_utf8(name: bytes) -> bool:
    try:
        name.decode()
    except UnicodeDecodeError:
        return False
    return True


def detect(names: Sequence[bytes]) -> str:
    """cp437, which the format prescribes, unless another is clearly more likely."""
    import chardet

    parts = dict.fromkeys(part for name in names for part in name.split(b"/"))
    sample = b"\n".join(part for part in parts if not part.isascii())
    if not sample:
        return "cp437"
    guesses = chardet.detect_all(
        sample, ignore_threshold=True, include_encodings=_CANDIDATES, compat_names=False
    )
    scores = {each["encoding"]: each["confidence"] for each in guesses}
    # These bytes draw boxes in cp437, which names seldom do.
    least = 0.01 if re.search(rb"[\xb0-\xdf]", sample) else scores.get("cp437", 0) + 0.02
    best = guesses[0]["encoding"]
    return best if best and scores[best] >= least else "cp437"
