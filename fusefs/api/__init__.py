"""Stores for Python programs. `fusefs.open`, `ZarrStore` and fsspec are faces on one `Session`."""
