"""The files of a dataset, in both layouts, and the `.npy` header."""
