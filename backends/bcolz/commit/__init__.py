"""From changes to `.npy` files to changes to the datasets' folders.

`translation` walks the changed directories. For each, `items` finds the names that are touched and
`planner` decides how each is stored, both with the help of `context`. `saving` finds the chunks
that changed, `datasets` and `tables` add the metadata, and `edits` collects the result as one
commit of the host folder. Until that commit, all of them read the old state and write nothing.
"""
