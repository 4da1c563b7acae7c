#!/usr/bin/env python3
"""SQLite as a subject: `cobblespec check -- sqlite.py [--journal-mode M] [--synchronous S]`."""

import argparse
import os
import random
import sqlite3
import sys
import threading
from contextlib import suppress
from pathlib import Path
from sqlite3 import Connection

from cobblespec import Begin, Entry, Subject, Value, serve

FLAGS = argparse.ArgumentParser()
FLAGS.add_argument(
    "--journal-mode", choices=["wal", "delete", "truncate", "persist"], default="wal"
)
FLAGS.add_argument("--synchronous", choices=["off", "normal", "full", "extra"], default="full")


def within(start: bytes | None, stop: bytes | None) -> str:
    lower = "true" if start is None else f"key >= x'{start.hex()}'"
    return lower if stop is None else f"{lower} AND key < x'{stop.hex()}'"


class Sqlite(Subject[Connection]):
    isolation = "serializable"
    reverse_scan = persistent = survives_kill = clients = True

    def __init__(self, *arguments: str) -> None:
        flags = FLAGS.parse_args(arguments)
        self.mode, self.synchronous = settings = flags.journal_mode, flags.synchronous
        self.name = f"SQLite {sqlite3.sqlite_version} ({self.mode}, {self.synchronous})"
        self.without = [] if settings == ("wal", "normal") else ["sync"]
        # In the mode `delete`, only `extra` syncs the removal of the journal, which is the commit.
        enough = ["extra"] if self.mode == "delete" else ["full", "extra"]
        self.survives_power_loss = self.survives_io_errors = self.synchronous in enough
        self.prefix_after_power_loss = settings == ("wal", "normal")

    def open(self, directory: Path, seed: int) -> None:
        pick = random.Random(seed).choice
        self.path = directory / "store.db"
        self.settings = f"""PRAGMA synchronous = {self.synchronous};
                            PRAGMA cache_size = {pick([2, 2000])};
                            PRAGMA wal_autocheckpoint = {pick([1, 16, 1000])};"""
        self.admin_lock = threading.Lock()
        self.admin = self.connect(f"""
            PRAGMA page_size = {pick([512, 4096])};
            PRAGMA auto_vacuum = {pick(["NONE", "FULL"])};
            PRAGMA journal_mode = {self.mode};
            CREATE TABLE IF NOT EXISTS kv (key PRIMARY KEY, value) {pick(["", "WITHOUT ROWID"])}
        """)

    def connect(self, script: str) -> Connection:
        # With no timeout, a step that would wait for a lock fails at once.
        db = sqlite3.connect(self.path, timeout=0, isolation_level=None, check_same_thread=False)
        db.executescript(self.settings + script)
        return db

    def close(self) -> None:
        self.admin.close()

    def is_conflict(self, error: Exception) -> bool:
        return getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY")

    def begin(self, begin: Begin) -> Connection:
        # SQLite takes its snapshot at the first read, and the protocol wants it now.
        return self.connect(f"PRAGMA journal_mode = {self.mode}; BEGIN; SELECT 1 FROM kv LIMIT 1")

    def commit(self, txn: Connection) -> None:
        txn.execute("COMMIT")
        txn.close()

    def abort(self, txn: Connection) -> None:
        txn.close()

    def get(self, txn: Connection, key: bytes) -> Value | None:
        row = txn.execute("SELECT value FROM kv WHERE key = ?", [key]).fetchone()
        return row[0] if row else None

    def put(self, txn: Connection, key: bytes, value: Value) -> None:
        txn.execute("REPLACE INTO kv VALUES (?, ?)", [key, value])

    def delete(self, txn: Connection, key: bytes) -> None:
        txn.execute("DELETE FROM kv WHERE key = ?", [key])

    def incr(self, txn: Connection, key: bytes, by: int) -> None:
        add = "SET value = value + excluded.value WHERE typeof(value) = 'integer'"
        txn.execute(f"INSERT INTO kv VALUES (?, ?) ON CONFLICT DO UPDATE {add}", [key, by])

    def scan(
        self, txn: Connection, start: bytes | None, stop: bytes | None, reverse: bool
    ) -> list[Entry]:
        order = "key DESC" if reverse else "key"
        return list(txn.execute(f"SELECT * FROM kv WHERE {within(start, stop)} ORDER BY {order}"))

    def delete_range(self, txn: Connection, start: bytes | None, stop: bytes | None) -> None:
        txn.execute(f"DELETE FROM kv WHERE {within(start, stop)}")

    def flush(self) -> None:
        self.unless_locked("PRAGMA wal_checkpoint(TRUNCATE)")

    def compact(self) -> None:
        self.unless_locked("VACUUM")

    def unless_locked(self, statement: str) -> None:
        try:
            with self.admin_lock:  # racing clients share the connection
                self.admin.executescript(statement)
        except sqlite3.OperationalError as error:
            if not self.is_conflict(error):
                raise

    def sync(self) -> None:
        # A checkpoint would sync the log too, but not while a reader holds it back.
        with suppress(FileNotFoundError), open(f"{self.path}-wal", "rb") as log:
            os.fsync(log)


if __name__ == "__main__":
    serve(Sqlite(*sys.argv[1:]))
