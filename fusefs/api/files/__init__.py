"""The parts of the fsspec file system: what it does to records, and its open files."""
