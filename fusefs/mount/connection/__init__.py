"""The connection to the kernel: libfuse, pyfuse3's request loop, mounting and unmounting."""

from fusefs.mount.connection import libfuse  # noqa: F401 (It must come before pyfuse3.)
