"""Objects at s3://, gs:// and http(s):// addresses. See docs/credentials.md.

Each module imports only those listed before it:

    replies      what a request gives or raises
    failures     what obstore's errors say
    environment  settings, relative paths and empty variables
    credentials  where a bucket's keys come from
    web          ranged requests to a web server
    bucket       obstore's clients, with today's keys and the right region
    contact      whether the network has been answering
    objects      `Remote`, which tries requests again
    probe        whether the service's conditional puts can be trusted
    blocks       a cache on disk
    ranges       reads through that cache, and fetches early
    reader       one version of an object, as a file

The libraries' own messages quote addresses and replies, which may hold keys and signatures, so only
a status and an error code are ever taken from them.
"""

from backends.common.remote.environment import setting
from backends.common.remote.objects import Remote
from backends.common.remote.replies import (
    Absent,
    Changed,
    Meta,
    PastEnd,
    Stamp,
    Unchanged,
    Unreachable,
)

__all__ = [
    "Absent",
    "Changed",
    "Meta",
    "PastEnd",
    "Remote",
    "Stamp",
    "Unchanged",
    "Unreachable",
    "setting",
]
