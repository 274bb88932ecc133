"""Merging branches: which commits two of them share, and the commit that joins them."""
