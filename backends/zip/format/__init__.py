"""The bytes of an archive: its records, its names and its central directory."""
