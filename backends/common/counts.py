"""What this process has asked of the network and of its caches, for `fusefs status`."""

from msgspec import Struct


class Counts(Struct, gc=False):
    """Each only rises. They take no lock, since `+=` on a field does not let another thread in."""

    requests: int = 0  # to buckets and web servers, with those that failed
    bytes_sent: int = 0  # of objects, without headers and listings
    bytes_received: int = 0
    cache_hits: int = 0  # blocks of remote objects, and blobs of Got's file data
    cache_misses: int = 0


COUNTS = Counts()
