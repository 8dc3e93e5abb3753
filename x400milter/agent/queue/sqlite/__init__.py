"""The queue in an SQLite file, which one agent has for itself. It is the default, and needs no set-up.

Start with `store.py`. `database.py` commits, `disk.py` keeps room on the disk, `file.py` and `wal.py` find
damage, and `salvage.py` reads a damaged file.
"""
