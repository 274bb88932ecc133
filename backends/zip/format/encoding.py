"""Guessing the code page of names that are not UTF-8.

General detectors need sentences, and an archive may offer three letters. So each candidate is
scored by how much of its reading consists of common letters in words of a likely shape.
"""

import re
from collections.abc import Sequence

_WESTERN = "àáâãäåæçèéêëíîïñòóôõöøùúûüß"
_CENTRAL = "áäąćčďéěęíłľńňóöőřśšťúůüűýźżž"
_CYRILLIC = "абвгдежзийклмнопрстуяыьчшюёхціє"
_GREEK = "αβγδεηικλμνοπρσςτυφχωάέήίόύώθ"

# On equal scores the earlier one wins.
_ALPHABETS = {
    "cp437": _WESTERN,
    "cp850": _WESTERN,
    "cp1252": _WESTERN,
    "cp866": _CYRILLIC,
    "cp1251": _CYRILLIC,
    "cp852": _CENTRAL,
    "cp1250": _CENTRAL,
    "cp857": "çğıöşüâİ",
    "cp737": _GREEK,
}
# The two-byte codes where each standard keeps its common characters, and the lowest second byte.
_EVERYDAY = {
    "cp932": (((0x8141, 0x815B), (0x8169, 0x817A), (0x824F, 0x8396), (0x889F, 0x9872)), 0x40),
    "gbk": (((0xA1A2, 0xA1BF), (0xA3A1, 0xA3BF), (0xB0A1, 0xD7F9)), 0xA1),
    "cp949": (((0xB0A1, 0xC8FE),), 0xA1),
    "cp950": (((0xA141, 0xA17A), (0xA440, 0xC67E)), 0x40),
    "euc_jp": (((0xA1A2, 0xA1BC), (0xA4A1, 0xA5F6), (0xB0A1, 0xCFD3)), 0xA1),
}
_VOWELS = set("аеёиоуыэюяієїαεηιουωάέήίόύώ")
_STRESSED = set("άέήίόύώ")
_WORD = re.compile(r"(?:[A-Za-z]|[^\0-\x7f])+")
_SAMPLE = 4096


def is_utf8(name: bytes) -> bool:
    try:
        name.decode()
    except UnicodeDecodeError:
        return False
    return True


def detect(names: Sequence[bytes]) -> str:
    parts = dict.fromkeys(part for name in names for part in name.split(b"/"))
    sample = [part[:_SAMPLE] for part in list(parts)[:400] if not part.isascii()]
    scores = {each: _score(sample, each) for each in [*_ALPHABETS, *_EVERYDAY]}
    best = max(scores, key=scores.__getitem__)
    if best == "gbk" and scores["cp949"] == scores[best] and sum(map(len, sample)) >= 10:
        # Korean codes lie in the first part of the range of common Chinese ones. Chinese text of
        # this length would also use the rest of that range, so a tie means Korean.
        return "cp949"
    return best


def _score(sample: Sequence[bytes], encoding: str) -> float:
    """From -1 to 1: how likely the reading of an average byte outside ASCII is."""
    total = weight = 0.0
    for name in sample:
        high = sum(byte > 127 for byte in name)
        weight += high
        try:
            text = name.decode(encoding)
        except UnicodeDecodeError:
            total -= high
            continue
        rate = _rate_letters if encoding in _ALPHABETS else _rate_ideographs
        rates = [each for word in _WORD.findall(text) for each in rate(word, encoding)]
        total += high * sum(rates) / max(len(rates), 1)
    return round(total / max(weight, 1), 6)


def _rate_letters(word: str, encoding: str) -> list[float]:
    alphabet = _ALPHABETS[encoding]
    if word == "№":
        return [1.0]
    foreign = [char for char in word if not char.isascii()]
    if alphabet in (_CYRILLIC, _GREEK):
        vowels = sum(char in _VOWELS for char in word.lower()) / len(word)
        likely = len(foreign) == len(word) and (0.15 < vowels < 0.7 or len(word) < 3)
    else:
        likely = len(foreign) <= len(word) * 0.6 or len(word) == 1
    shape = 1.0 if word.islower() or word.istitle() else 0.8 if word.isupper() else 0.3
    shape *= 1 if likely else 0.2
    if alphabet == _GREEK and len(word) > 4 and not word.isupper():
        # A Greek word of this length has one stress mark.
        shape *= 1 if sum(char in _STRESSED for char in word.lower()) == 1 else 0.6
    return [
        shape if char in alphabet or char.lower() in alphabet else 0.2 * shape * char.isalpha()
        for char in foreign
    ]


def _rate_ideographs(word: str, encoding: str) -> list[float]:
    ranges, lowest = _EVERYDAY[encoding]
    foreign = [char for char in word if not char.isascii()]
    # A lone ideograph among Latin letters is more often an accented letter and its neighbour.
    shape = 0.6 if len(foreign) == 1 and len(word) > 1 else 0.97
    rates = []
    for char in foreign:
        code = int.from_bytes(char.encode(encoding, "replace"))
        common = code & 0xFF >= lowest and any(low <= code <= high for low, high in ranges)
        is_kana = "\u3041" <= char <= "\u30fc"
        rates.append(shape * (1.03 if is_kana else 1) if common else 0.1)
    return rates
