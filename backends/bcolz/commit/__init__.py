"""From changes to `.npy` files to changes to the datasets' folders."""
