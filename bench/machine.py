"""The machine and the programs that a run finds."""

import os
import platform
import re
import shutil
import subprocess
from importlib.metadata import version
from pathlib import Path

_VERSIONS = {
    "libfuse": ["pkg-config", "--modversion", "fuse3"],
    "restic": ["restic", "version"],
    "borg": ["borg", "--version"],
    "squashfuse": ["squashfuse_ll"],
    "mount-zip": ["mount-zip", "--version"],
    "fuse-zip": ["fuse-zip", "--version"],
    "JuiceFS": ["juicefs", "--version"],
    "rclone": ["rclone", "version"],
    "MinIO": ["minio", "--version"],
    "Flux": ["flux", "version"],
    "Icechunk": ["icechunk-python", "-c", "import icechunk; print(icechunk.__version__)"],
}


def machine(scratch: Path) -> str:
    cpu = Path("/proc/cpuinfo").read_text()
    model = re.search(r"^model name\s*: (.*)", cpu, re.MULTILINE)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    disk = _output(["df", "--output=fstype", str(scratch)]).split()[-1]
    return (
        f"The machine was {'virtual' if ' hypervisor' in cpu else 'physical'}, with "
        f"{len(os.sched_getaffinity(0))} of its cores in use "
        f"({model[1] if model else platform.machine()}), {memory:.0f} GiB and {disk}, "
        f"on Linux {platform.release().partition('-')[0]}. "
        f"The mounts were {'a user' if os.geteuid() else 'root'}'s."
    )


def versions() -> str:
    found = {"fusefs": version("fusefs-stores"), "Python": platform.python_version()}
    found["pyfuse3"] = version("pyfuse3")
    for name, command in _VERSIONS.items():
        if shutil.which(command[0]):
            number = re.search(r"\d{4}-\d\d-\d\d(?=T)|\d+(\.\d+)+", _output(command))
            found[name] = number[0] if number else "of an unknown version"
    return ", ".join(f"{name} {number}" for name, number in found.items())


def _output(command: list[str]) -> str:
    """Whatever its status, since some programs give their version only with their usage."""
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    return done.stderr + done.stdout
