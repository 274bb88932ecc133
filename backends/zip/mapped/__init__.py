"""`MmapZipStore`: an append-only archive, served from one memory map."""
