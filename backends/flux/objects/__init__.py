"""Flux's tree objects and blobs, wherever they are kept."""
