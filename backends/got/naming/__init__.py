"""Names for roots: snapshots, branches, and the catalog that records them."""
