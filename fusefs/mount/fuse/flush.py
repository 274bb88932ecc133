"""A program that opens and closes files in a mount, which has the kernel write back their pages.

Its input is the mount's device and then each inode number and path, all ended by NULs. It prints
the numbers of those that it has done. It imports nothing of ours, so that it starts quickly.
"""

import os
import sys


def flush(path: bytes, device: int, inode: int) -> bool:
    # The path may lead elsewhere by now, and what is there must not be opened.
    place = os.open(path, os.O_PATH | os.O_NOFOLLOW)
    try:
        found = os.fstat(place)
        if (found.st_dev, found.st_ino) != (device, inode):
            return False
        access = os.O_RDONLY if found.st_mode & 0o400 else os.O_WRONLY
        os.close(os.open(f"/proc/self/fd/{place}", access))
        return True
    finally:
        os.close(place)


def main() -> None:
    device, *files, _ = sys.stdin.buffer.read().split(b"\0")
    for inode, path in zip(files[::2], files[1::2], strict=True):
        try:
            if flush(path, int(device), int(inode)):
                print(int(inode))
        except OSError:
            continue


if __name__ == "__main__":
    main()
