"""The kernel's side of a mount: requests, inodes and open files."""
