"""A cheaper commit for a program that syncs often, on a disk.

An ordinary commit makes two files and syncs each with its folder, and copies earlier packs to keep
their number down. A journal is one pack that grows instead. A commit appends a *frame* of blobs and
syncs, then overwrites the *tip* in the file's first sector and syncs again. The tip says where the
frames end and where one branch now stands, and overrides the refs in that.

One sync would do if the last frame that verifies were the head. But a frame that a power cut tore
and one that rotted later look alike, so damage would roll a commit back in silence. With a tip, all
that lies before it was durable, and a fault there is damage.

To the rest of the store a journal is one more run. Any ordinary commit, by any process, ends it and
folds it into a pack, so only the process that made a journal ever writes to it.
"""
