"""`content.sqlite`, with Flux's tables and ours."""

import errno
import os
import sqlite3
from collections.abc import Iterator, Sequence, Set
from contextlib import AbstractContextManager, ExitStack, closing, suppress
from functools import partial

import lz4.block

from backends.common.durable import sync_name, write_at
from backends.common.lock import WriterLock
from backends.common.modes import most_for_new
from backends.errors import Damaged, NotAStore, Refused
from backends.flux.disk.backing import (
    RECORDS_VERSION,
    Backing,
    Checkpoint,
    check_version,
    give_to_owner,
    make_folder,
    readable,
)
from backends.flux.disk.connection import (
    SQLITE_ERRORS,
    BrokerRunning,
    ObserverConnection,
    ReadConnection,
    is_in_use,
)
from backends.flux.disk.writing import WriteConnection, log_size
from backends.flux.objects.treeobj import EMPTY_DIR, MAX_BLOB, digest_of, missing, verified
from backends.store import Progress
from backends.tree import Bytes

_COMPRESS_FROM = 256
_LZ4_BEST_RATIO = 255
_KEPT_CHECKPOINTS = 5  # as many as Flux keeps, unless a site has set max_checkpoints
_BATCH = 500
_ROW_OVERHEAD = 64  # a digest, in the table and in its index

_OBJECTS = "CREATE TABLE objects(hash BLOB PRIMARY KEY, size INT, object BLOB, epoch INT DEFAULT 0)"
_CHECKPOINTS = (
    "CREATE TABLE IF NOT EXISTS checkpt_v2"
    "(id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, value TEXT)"
)
_OURS = (
    "CREATE TABLE IF NOT EXISTS fusefs_version(version INT NOT NULL)",
    "CREATE TABLE IF NOT EXISTS fusefs_history(id INTEGER PRIMARY KEY, value TEXT UNIQUE)",
    "CREATE TABLE IF NOT EXISTS fusefs_snapshots(name TEXT PRIMARY KEY, value TEXT)",
)
_LOST = "CREATE TABLE IF NOT EXISTS fusefs_lost(id INTEGER PRIMARY KEY, value TEXT)"
_HASH_NAMES = {20: "sha1", 32: "sha256"}
# Flux binds a digest as text, and would not find a row whose hash is a blob.
AS_TEXT = "CAST(? AS TEXT)"
_LOAD = f"SELECT size, object FROM objects WHERE hash = {AS_TEXT}"
_PUT = (
    f"INSERT INTO objects(hash, size, object) VALUES ({AS_TEXT}, ?, ?) ON CONFLICT(hash) DO UPDATE"
    " SET size = excluded.size, object = excluded.object"
    " WHERE size IS NOT excluded.size OR object IS NOT excluded.object"
)
_ADD_CHECKPOINT = f"INSERT INTO checkpt_v2(value) VALUES ({AS_TEXT})"
_VALUE = "CAST(coalesce(value, '') AS BLOB)"


def create_sqlite(path: str, first: Checkpoint) -> None:
    is_in_state_folder = os.path.basename(path) == "content.sqlite"
    make_folder(os.path.dirname(path) or ".", is_in_state_folder)
    # An old log beside the new file would be replayed into it.
    for taken in (path, path + "-wal", path + "-journal"):
        if os.path.lexists(taken):
            raise Refused(errno.EEXIST, f"{taken} already exists; choose another name")
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as draft:
        draft.execute(_OBJECTS)
        draft.execute(_CHECKPOINTS)
        draft.execute(_PUT, (digest_of(first.rootref), -1, EMPTY_DIR))
        draft.execute(_ADD_CHECKPOINT, (first.encode(),))
        image = bytearray(draft.serialize())
    image[18:20] = b"\2\2"  # write-ahead logging, which a database in memory cannot ask for
    opener = partial(os.open, mode=0o666 & most_for_new(path))
    with open(path, "xb", buffering=0, opener=opener) as file:
        try:
            if is_in_state_folder:
                give_to_owner(file.fileno(), os.path.dirname(path) or ".")
            write_at(file.fileno(), image, 0)
            os.fsync(file.fileno())
        except OSError:
            os.unlink(path)
            raise
    sync_name(path)


class SqliteBacking(Backing):
    def __init__(self, path: str, location: str, writable: bool) -> None:
        self._path = path = os.path.realpath(path)  # SQLite keeps its log beside the real file
        self._location = location
        with ExitStack() as stack:
            if writable:
                self.lock = WriterLock(path, location)
                stack.callback(self.lock.release)
                self._writing = WriteConnection(path, stack)
                self._writer = self._writing.connection
            self._reading = ReadConnection(path) if writable else ObserverConnection(path)
            stack.callback(self._reading.close)
            self._reading.run(self._check_tables)
            self._closing = stack.pop_all()

    def _check_tables(self, connection: sqlite3.Connection) -> None:
        tables = _tables(connection)
        if b"objects" not in tables:
            raise NotAStore(f"{self._location} is an SQLite file, but not a Flux content store")
        if b"fusefs_version" in tables:
            for (version,) in connection.execute("SELECT version FROM fusefs_version").fetchall():
                check_version(version, self._location)

    def load(self, ref: str) -> bytes:
        def fetch(connection: sqlite3.Connection) -> tuple[object, object]:
            rows = connection.execute(_LOAD, (digest_of(ref),)).fetchall()
            if not rows:
                raise missing(ref)
            return rows[0][0], rows[0][1]

        # Other readers need the connection, so it is not held while a blob is unpacked and hashed.
        with suppress(Damaged):
            return verified(ref, unpacked(ref, *self._reading.run(fetch, checked=True)))
        # A writer may have changed the file under that read, which this one would notice.
        return verified(ref, unpacked(ref, *self._reading.run(fetch)))

    def sizes(self, refs: Sequence[str]) -> dict[str, int]:
        found: dict[str, int] = {}
        for start in range(0, len(refs), _BATCH):
            batch = refs[start : start + _BATCH]
            try:
                found.update(self._sizes(batch))
            except Damaged:
                # A bad page must spoil only the blobs on it.
                for ref in batch:
                    with suppress(Damaged):
                        found.update(self._sizes([ref]))
        return found

    def _sizes(self, refs: Sequence[str]) -> dict[str, int]:
        wanted = {digest_of(ref): ref for ref in refs}
        query = (
            "SELECT hash, CASE size WHEN -1 THEN length(object) ELSE size END FROM objects"
            f" WHERE hash IN ({','.join([AS_TEXT] * len(wanted))})"
        )
        rows = self._reading.run(lambda each: each.execute(query, [*wanted]).fetchall())
        return {
            wanted[digest]: size
            for digest, size in rows
            if digest in wanted and isinstance(size, int) and size <= MAX_BLOB
        }

    def checkpoint(self) -> bytes | None:
        return next(iter(self._reading.run(lambda each: _checkpoints(each, 1))), None)

    def history(self) -> list[bytes]:
        def fetch(connection: sqlite3.Connection) -> list[bytes]:
            records = _checkpoints(connection)
            if b"fusefs_history" in _tables(connection):
                records += _values(connection, "fusefs_history ORDER BY id DESC")
            return [*dict.fromkeys(records)]

        return self._reading.run(fetch)

    def snapshots(self) -> dict[str, bytes]:
        return self._snapshots("")

    def find_snapshot(self, name: str) -> bytes | None:
        return self._snapshots(f" WHERE name = {AS_TEXT}", os.fsencode(name)).get(name)

    def _snapshots(self, where: str, *values: bytes) -> dict[str, bytes]:
        def fetch(connection: sqlite3.Connection) -> dict[str, bytes]:
            if b"fusefs_snapshots" not in _tables(connection):
                return {}
            query = f"SELECT CAST(coalesce(name, '') AS BLOB), {_VALUE} FROM fusefs_snapshots"
            rows = connection.execute(query + where, values)
            return {os.fsdecode(name): record for name, record in rows}

        return self._reading.run(fetch)

    def transaction(self) -> AbstractContextManager[None]:
        return self._writing.transaction()

    def put(self, ref: str, data: Bytes) -> None:
        size, stored = -1, data or None
        if len(data) >= _COMPRESS_FROM:
            packed = lz4.block.compress(data, store_size=False)
            if len(packed) < len(data):
                size, stored = len(data), packed
        self._writer.execute(_PUT, (digest_of(ref), size, stored))

    def set_checkpoint(self, record: bytes) -> None:
        writer = self._writer
        self._log(record)
        if b"checkpt" in _tables(writer):
            # Old versions of Flux read only this table, and new ones prefer it.
            writer.execute(f"REPLACE INTO checkpt VALUES ('kvs-primary', {AS_TEXT})", (record,))
            return
        writer.execute(_CHECKPOINTS)
        ((count,),) = writer.execute("SELECT count(*) FROM checkpt_v2").fetchall()
        writer.execute(_ADD_CHECKPOINT, (record,))
        if count >= _KEPT_CHECKPOINTS:
            writer.execute("DELETE FROM checkpt_v2 WHERE id = (SELECT min(id) FROM checkpt_v2)")

    def _log(self, *records: bytes) -> None:
        """Copy Flux's checkpoints, and then these, to our history."""
        self._make_our_tables()
        self._writer.executemany(
            f"INSERT OR IGNORE INTO fusefs_history(value) VALUES ({AS_TEXT})",
            [(each,) for each in (*reversed(_checkpoints(self._writer)), *records)],
        )

    def listed(self) -> list[bytes]:
        return self._reading.run(lambda each: _table(each, "checkpt_v2", "id DESC"))

    def set_aside(self, records: Set[bytes]) -> None:
        with self.transaction():
            self._log()
            delete = f"DELETE FROM checkpt_v2 WHERE {_VALUE} = ?"
            self._writer.executemany(delete, [(each,) for each in records])

    def written_after(self, named: Sequence[Checkpoint], most: int | None) -> list[tuple[str, int]]:
        def fetch(connection: sqlite3.Connection) -> list[tuple[bytes]]:
            row_of = f"SELECT rowid FROM objects WHERE hash = {AS_TEXT}"
            digests = {digest_of(each.rootref) for each in named}
            rows = [row for each in digests for (row,) in connection.execute(row_of, (each,))]
            query = "SELECT CAST(hash AS BLOB) FROM objects WHERE rowid > ?"
            if epoch := _epoch_of(connection, named):
                # A checkpoint may name a root that was first stored long before.
                query += f" AND epoch >= {epoch:d}"
            query += " ORDER BY rowid DESC LIMIT ?"
            return connection.execute(query, (max(rows, default=0), most or -1)).fetchall()

        return [
            (f"{_HASH_NAMES[len(digest)]}-{digest.hex()}", 0)
            for (digest,) in reversed(self._reading.run(fetch))
            if digest and len(digest) in _HASH_NAMES
        ]

    def lost(self) -> list[bytes]:
        return self._reading.run(lambda each: _table(each, "fusefs_lost", "id"))

    def set_lost(self, records: Sequence[bytes]) -> None:
        with self.transaction():
            self._make_our_tables()
            self._writer.execute(_LOST)
            self._writer.execute("DELETE FROM fusefs_lost")
            insert = f"INSERT INTO fusefs_lost(value) VALUES ({AS_TEXT})"
            self._writer.executemany(insert, [(each,) for each in records])

    def is_taken(self) -> bool:
        try:
            # A writer keeps brokers out, and would lose SQLite's locks by closing the file.
            if isinstance(self._reading, ObserverConnection):
                is_in_use(self._path)
        except (BrokerRunning, OSError) as error:
            return isinstance(error, BrokerRunning)
        return False

    def set_snapshot(self, name: str, record: bytes | None) -> None:
        with self.transaction():
            self._make_our_tables()
            key = os.fsencode(name)
            self._writer.execute(f"DELETE FROM fusefs_snapshots WHERE name = {AS_TEXT}", (key,))
            if record is not None:
                insert = f"INSERT INTO fusefs_snapshots VALUES ({AS_TEXT}, {AS_TEXT})"
                self._writer.execute(insert, (key, record))

    def garbage_bytes(self, digests: Set[bytes]) -> int:
        total = last = 0
        # In batches, as other readers need the connection.
        while rows := self._reading.run(partial(_objects_after, last)):
            last = rows[-1][0]
            total += sum(size + _ROW_OVERHEAD for _, digest, size in rows if digest not in digests)
        return total

    def sweep(self, records: Set[bytes], digests: Set[bytes], progress: Progress) -> None:
        writer = self._writer
        before = writer.total_changes
        with self.transaction():
            for table in _tables(writer) & {b"checkpt_v2", b"fusefs_history"}:
                rows = writer.execute(f"SELECT id, {_VALUE} FROM {table.decode()}")
                old = [(row,) for row, record in rows if record not in records]
                writer.executemany(f"DELETE FROM {table.decode()} WHERE id = ?", old)
            rows = writer.execute("SELECT rowid, CAST(hash AS BLOB), length(object) FROM objects")
            for row, size in [(row, size) for row, digest, size in rows if digest not in digests]:
                writer.execute("DELETE FROM objects WHERE rowid = ?", (row,))
                progress(size or 0)
        # Free pages may also be left by a gc that was killed just here.
        if writer.total_changes != before or writer.execute("PRAGMA freelist_count").fetchone()[0]:
            # Without room for this the file keeps its size, and later commits reuse the space.
            with suppress(*SQLITE_ERRORS):
                writer.execute("VACUUM")
        self._writing.empty_log()

    def faults(self) -> Iterator[str]:
        rows = self._reading.run(lambda each: each.execute("PRAGMA integrity_check(10)").fetchall())
        for (text,) in rows:
            if text != b"ok":
                yield "SQLite reports: " + " ".join(text.decode(errors="replace").split())

    def stored_bytes(self) -> int:
        return os.path.getsize(self._path) + log_size(self._path)

    def close(self) -> None:
        self._closing.close()

    def _make_our_tables(self) -> None:
        if b"fusefs_version" not in _tables(self._writer):
            for statement in _OURS:
                self._writer.execute(statement)
            self._writer.execute("INSERT INTO fusefs_version VALUES (?)", (RECORDS_VERSION,))


def _tables(connection: sqlite3.Connection) -> set[bytes]:
    query = "SELECT name FROM sqlite_master WHERE type = 'table'"
    return {name for (name,) in connection.execute(query)}


def _objects_after(row: int, connection: sqlite3.Connection) -> list[tuple[int, bytes, int]]:
    query = (
        "SELECT rowid, CAST(hash AS BLOB), coalesce(length(object), 0) FROM objects"
        f" WHERE rowid > ? ORDER BY rowid LIMIT {_BATCH}"
    )
    return connection.execute(query, (row,)).fetchall()


def _values(connection: sqlite3.Connection, rows: str) -> list[bytes]:
    return [value for (value,) in connection.execute(f"SELECT {_VALUE} FROM {rows}")]


def _table(connection: sqlite3.Connection, name: str, order: str) -> list[bytes]:
    is_there = name.encode() in _tables(connection)
    return _values(connection, f"{name} ORDER BY {order}") if is_there else []


def _epoch_of(connection: sqlite3.Connection, named: Sequence[Checkpoint]) -> int:
    """What Flux stamped on the blobs that it stored after the newest of these; 0 if unknown."""
    columns = {row[1] for row in connection.execute("PRAGMA table_info(objects)")}
    if b"epoch" not in columns or b"checkpt_v2" not in _tables(connection):
        return 0
    rows = connection.execute(f"SELECT id, {_VALUE} FROM checkpt_v2 ORDER BY id DESC").fetchall()
    return next((int(row) for row, record in rows if readable(record) in named), 0)


def _checkpoints(connection: sqlite3.Connection, most: int = -1) -> list[bytes]:
    tables, records = _tables(connection), []
    if b"checkpt" in tables:
        records += _values(connection, "checkpt WHERE key = 'kvs-primary'")
    if b"checkpt_v2" in tables:
        records += _values(connection, f"checkpt_v2 ORDER BY id DESC LIMIT {most}")
    return records


def unpacked(ref: str, size: object, stored: object) -> bytes:
    stored = b"" if stored is None else stored
    if isinstance(stored, bytes) and isinstance(size, int):
        if size == -1:
            return stored
        if 0 < size <= min(MAX_BLOB, len(stored) * _LZ4_BEST_RATIO):
            with suppress(lz4.block.LZ4BlockError):
                data: bytes = lz4.block.decompress(stored, uncompressed_size=size)
                if len(data) == size:
                    return data
    raise Damaged(f"blob {ref} cannot be unpacked")
