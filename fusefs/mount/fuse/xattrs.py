"""The handlers of extended attributes."""

import errno
from collections.abc import Sequence

from pyfuse3 import RequestContext

from backends.errors import Refused
from fusefs.mount.fuse.operations import Operations
from fusefs.mount.fuse.requests import request


class XattrOperations(Operations):
    """Apart, since with these handlers the kernel sends an extra request for every write."""

    @request()
    def getxattr(self, inode: int, name: bytes, ctx: RequestContext) -> bytes:
        value = dict(self._inodes[inode].node.info.xattrs).get(name)
        if value is None:
            raise Refused(errno.ENODATA)
        return value

    @request()
    def listxattr(self, inode: int, ctx: RequestContext) -> Sequence[bytes]:
        return [name for name, _ in self._inodes[inode].node.info.xattrs]

    @request(adds=True)
    def setxattr(self, inode: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        # An ACL would be stored but not enforced. Refused, it makes `cp -a` set the mode instead.
        if name.startswith(b"system."):
            raise Refused(errno.ENOTSUP)
        tree, node = self._find(inode)
        tree.set_xattr(node, name, value)

    @request()
    def removexattr(self, inode: int, name: bytes, ctx: RequestContext) -> None:
        tree, node = self._find(inode)
        tree.set_xattr(node, name, None)
