"""The handlers of extended attributes."""

import errno
import logging
import stat
from collections.abc import Sequence
from types import SimpleNamespace
from typing import cast

from pyfuse3 import EntryAttributes, FileHandleT, FUSEError, InodeT, RequestContext, SetattrFields

from backends.errors import Refused
from fusefs.mount.connection.callers import keeps_set_id
from fusefs.mount.connection.libfuse import Feature
from fusefs.mount.fuse.operations import Operations
from fusefs.mount.fuse.requests import request

log = logging.getLogger(__name__)

_CAPABILITY = b"security.capability"
_FIELDS = [name for name in dir(SetattrFields) if name.startswith("update_")]


class XattrOperations(Operations):
    """Apart, since with these handlers the kernel asks for a file's capabilities at every write.

    It remembers that a file has none only if we take over the clearing of set-id bits. It still
    removes the capabilities itself.
    """

    _clears_set_id = False
    # The inode whose capabilities were removed last, with the thread that did so.
    _stripped: tuple[int, int] | None = None

    def _choose_features(self, capable: int, wanted: int) -> int:
        feature = capable & Feature.HANDLE_KILLPRIV_V2
        self._clears_set_id = bool(feature)
        return super()._choose_features(capable, wanted) | feature

    async def setattr(
        self,
        inode: InodeT,
        new: EntryAttributes,
        fields: SetattrFields,
        handle: FileHandleT | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        known = self._inodes.get(inode)
        mode = known.node.info.mode if known and self._clears_set_id else 0
        lost = mode & (stat.S_ISUID | (stat.S_ISGID if mode & stat.S_IXGRP else 0))
        if lost and not stat.S_ISDIR(mode) and self._ends_set_id(inode, fields, ctx):
            # In the same step, so that no commit has the new owner with the old bits.
            new.st_mode = (new.st_mode if fields.update_mode else mode) & ~lost
            updates = {name: getattr(fields, name) for name in _FIELDS} | {"update_mode": True}
            fields = cast(SetattrFields, SimpleNamespace(**updates))
        self._stripped = None
        return await super().setattr(inode, new, fields, handle, ctx)

    def _ends_set_id(self, inode: int, fields: SetattrFields, ctx: RequestContext) -> bool:
        """The kernel has a flag for this, but pyfuse3 does not pass it on."""
        if fields.update_uid or fields.update_gid:
            return True
        if fields.update_size:
            return not keeps_set_id(ctx.uid, ctx.pid)
        if any(getattr(fields, name) for name in _FIELDS):
            return False
        # A request that sets nothing is chown(-1, -1), or comes before a write that takes some
        # privilege away. If root writes, that privilege can only be the capabilities.
        return self._stripped != (inode, ctx.pid) or not keeps_set_id(ctx.uid, ctx.pid)

    async def getxattr(self, inode: InodeT, name: bytes, ctx: RequestContext) -> bytes:
        # Before libfuse 3.17 this comes with every write. It can neither wait nor fail, so it
        # does without `request`, which would cost more than the rest.
        self.requests["getxattr"] += 1
        if self.is_traced:
            log.debug("getxattr %d %r", inode, name)
        if known := self._inodes.get(inode):
            for each, value in known.node.info.xattrs:
                if each == name:
                    return value
        raise FUSEError(errno.ENODATA if known else errno.ESTALE)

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
        if name == _CAPABILITY:
            self._stripped = inode, ctx.pid
