"""Finding room for a daemon's rescue folder, and keeping only its latest one."""

import logging
import shutil
import threading
from pathlib import Path

from backends.common.durable import sync_path
from fusefs.common.failures import describe, printable
from fusefs.common.folders import rescue_folder, spare_rescue_folders
from fusefs.worktree.commit.rescue import rescue
from fusefs.worktree.tree import WorkTree

log = logging.getLogger(__name__)


class Rescuer:
    def __init__(self, tree: WorkTree) -> None:
        self._tree = tree
        self.first_choice = rescue_folder()
        self.saved: Path | None = None
        self.obstacle = ""  # why the last place that was tried would not do
        self.lock = threading.RLock()

    def save(self, may_wait: bool = True) -> bool:
        """A folder gets its name once it is whole, so one that a kill cut short is not applied."""
        with self.lock:
            for folder in (self.first_choice, *spare_rescue_folders(self.first_choice)):
                try:
                    incomplete = self._save_in(folder, may_wait)
                except Exception as error:
                    self.obstacle = describe(error)
                    log.error("cannot save the changes in %s: %s", folder, self.obstacle)
                    continue
                for path in incomplete:
                    log.error("saved only in part: %s", printable(path))
                return True
            return False

    def _save_in(self, folder: Path, may_wait: bool) -> list[bytes]:
        unfinished = folder.with_name(f"{folder.name}.unfinished")
        unfinished.mkdir(0o700)
        try:
            incomplete = rescue(self._tree, unfinished, may_wait)
            if self.saved:
                self.saved = self.saved.rename(f"{self.saved}.older")
            unfinished.rename(folder)
        except Exception:
            shutil.rmtree(unfinished, ignore_errors=True)
            raise
        sync_path(str(folder.parent))
        self.discard()
        self.saved = folder
        return incomplete

    def discard(self) -> None:
        with self.lock:
            if self.saved:
                shutil.rmtree(self.saved, ignore_errors=True)
                self.saved = None
