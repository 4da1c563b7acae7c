#!/usr/bin/env python3
"""SQLite in WAL mode as a subject: `cobblespec check -- python3 sqlite.py`."""

import random
import sqlite3
from pathlib import Path

from wire import Conflict, Message, serve

FEATURES = ["binary", "delete", "incr", "scan", "reverse_scan", "flush", "compact"]
FEATURES += ["persistent", "survives_kill"]

UPDATES = {
    "put": "REPLACE INTO kv VALUES (:key, :value)",
    "delete": "DELETE FROM kv WHERE key = :key",
    "incr": """INSERT INTO kv VALUES (:key, :by) ON CONFLICT DO
               UPDATE SET value = value + :by WHERE typeof(value) = 'integer'""",
}


class Sqlite:
    def __init__(self) -> None:
        self.txns: dict[int, sqlite3.Connection] = {}
        self.admin = sqlite3.connect(":memory:")

    def connect(self) -> sqlite3.Connection:
        # With no timeout, a step that would wait for a lock fails at once.
        db = sqlite3.connect(self.path, timeout=0, isolation_level=None)
        # A sync guards against power loss, which the harness cannot inflict on a process.
        db.executescript(f"PRAGMA synchronous = OFF; {self.settings}")
        return db

    def open(self, directory: str, seed: int) -> None:
        self.close()
        pick = random.Random(seed).choice
        self.path = Path(directory, "store.db")
        self.settings = f"""PRAGMA cache_size = {pick([2, 2000])};
                            PRAGMA wal_autocheckpoint = {pick([1, 16, 1000])}"""
        self.admin = self.connect()
        self.admin.executescript(f"""
            PRAGMA page_size = {pick([512, 4096])};
            PRAGMA auto_vacuum = {pick(["NONE", "FULL"])};
            PRAGMA journal_mode = WAL;
            CREATE TABLE IF NOT EXISTS kv (key PRIMARY KEY, value) {pick(["", "WITHOUT ROWID"])};
        """)

    def close(self) -> None:
        for db in [*self.txns.values(), self.admin]:
            db.close()
        self.txns.clear()

    def answer(self, request: Message) -> Message | None:
        try:
            return self.step(request)
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith("SQLITE_BUSY"):
                raise
            if request["op"] == "compact":  # only a hint, and a writer holds the lock
                return None
            self.txns.pop(request["txn"]).close()
            raise Conflict(error) from error

    def step(self, request: Message) -> Message | None:
        match request:
            case {"op": "hello"}:
                name = f"SQLite {sqlite3.sqlite_version}"
                return {"name": name, "isolation": "serializable", "features": FEATURES}
            case {"op": "open", "dir": directory, "seed": seed}:
                self.open(directory, seed)
            case {"op": "begin", "txn": txn}:
                self.txns[txn] = self.connect()
                # SQLite takes its snapshot at the first read, and the protocol wants it now.
                self.txns[txn].executescript("BEGIN; SELECT 1 FROM kv LIMIT 1")
            case {"op": "get", "txn": txn, "key": key}:
                row = self.txns[txn].execute("SELECT value FROM kv WHERE key = ?", [key]).fetchone()
                return {"value": row[0] if row else None}
            case {"op": "scan", "txn": txn}:
                query = "SELECT key, value FROM kv WHERE true"
                query += " AND key >= :from" if request.get("from") is not None else ""
                query += " AND key < :to" if request.get("to") is not None else ""
                query += " ORDER BY key DESC" if request.get("reverse") else " ORDER BY key"
                return {"entries": self.txns[txn].execute(query, request).fetchall()}
            case {"op": "put" | "delete" | "incr" as op, "txn": txn}:
                self.txns[txn].execute(UPDATES[op], request)
                # SQLite writes nothing for an update that changes nothing, such as deleting an
                # absent key. The oracle counts it as an update, so make sure of a write.
                self.txns[txn].execute("PRAGMA user_version = 1")
            case {"op": "commit", "txn": txn}:
                self.txns[txn].execute("COMMIT")
                self.txns.pop(txn).close()
            case {"op": "abort", "txn": txn}:
                self.txns.pop(txn).close()
            case {"op": "flush"}:
                self.admin.executescript("PRAGMA wal_checkpoint(TRUNCATE)")
            case {"op": "compact"}:
                self.admin.executescript("VACUUM")
            case _:
                raise NotImplementedError(request["op"])
        return None


if __name__ == "__main__":
    store = Sqlite()
    serve(store.answer)
    store.close()
