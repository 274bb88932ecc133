"""The kernel's side of a mount: requests, inodes and open files."""

import fusefs.mount.connection  # noqa: F401 (It must come before pyfuse3.)
