"""A daemon's log: one file for each mount point, of bounded size."""

import logging
import sys
from logging.handlers import RotatingFileHandler
from pathlib import Path

from fusefs.common.folders import state_folder
from fusefs.mount.daemon.control import digest

MAX_BYTES = 1 << 20


class _WithoutTraceback(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"fusefs: {record.getMessage()}"


def start_log(point: str, debug: bool, to_terminal: bool) -> Path:
    path = state_folder() / f"mount-{digest(point)}.log"
    # A full disk must not make noise of its own.
    logging.raiseExceptions = False
    file = RotatingFileHandler(
        path, maxBytes=MAX_BYTES, backupCount=1, delay=True, errors="backslashreplace"
    )
    file.setFormatter(logging.Formatter("%(asctime)s %(process)d %(levelname)s %(message)s"))
    logging.getLogger().addHandler(file)
    if to_terminal:
        terminal = logging.StreamHandler(sys.stderr)
        terminal.setFormatter(_WithoutTraceback())
        terminal.setLevel(logging.DEBUG if debug else logging.WARNING)
        logging.getLogger().addHandler(terminal)
    for package in ("fusefs", "backends"):
        logging.getLogger(package).setLevel(logging.DEBUG if debug else logging.INFO)
    # Their warnings quote addresses and replies, which may hold secrets.
    for library in ("botocore", "google", "urllib3"):
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)
    return path
