"""What the `dir` and `bcolz` formats share: a host folder, read safely and changed atomically.

From the bottom up: `linux`, `host`, `inode` and `files` reach the folder; `plan` is the record of a
commit; `rewound` and `tree` read; `barrier`, `journal` and `staging` write; `store` joins them.
"""
