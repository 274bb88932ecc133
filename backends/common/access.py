"""How a caller is going to read, which decides what is worth fetching and keeping."""

from enum import Enum, auto


class Access(Enum):
    SPARSE = auto()  # small ranges, whose surroundings are unlikely to be needed
    DENSE = auto()
    LONG = auto()  # part of so long a pass that caching it would push much else out
