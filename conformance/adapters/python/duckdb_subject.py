#!/usr/bin/env python3
"""DuckDB as a subject: `cobblespec check -- duckdb_subject.py`."""

import random
from contextlib import suppress
from pathlib import Path
from typing import Any

import duckdb

from cobblespec import Begin, Entry, Subject, Value, serve

WITHIN = "key >= $1 AND ($2::BLOB IS NULL OR key < $2)"


class DuckDb(Subject[Any]):
    name = f"DuckDB {duckdb.__version__}"
    isolation = "snapshot"
    reverse_scan = survives_power_loss = survives_io_errors = True

    def open(self, directory: Path, seed: int) -> None:
        threshold = random.Random(seed).choice(["1KB", "16MB"])
        config: dict[str, Any] = {"threads": 1, "checkpoint_threshold": threshold}
        self.db = duckdb.connect(directory / "store.duckdb", config=config)
        self.db.execute("CREATE TABLE IF NOT EXISTS kv (key BLOB PRIMARY KEY, value BLOB)")

    def close(self) -> None:
        self.db.close()

    def is_conflict(self, error: Exception) -> bool:
        # Of two transactions that insert one key, the second breaks the constraint.
        return isinstance(error, duckdb.TransactionException | duckdb.ConstraintException)

    def begin(self, begin: Begin) -> Any:
        # DuckDB takes its snapshot at the first read, and the protocol wants it now.
        return self.db.cursor().execute("BEGIN; SELECT count(*) FROM kv WHERE key = ''")

    def commit(self, txn: Any) -> None:
        txn.execute("COMMIT").close()

    def abort(self, txn: Any) -> None:
        txn.close()

    def get(self, txn: Any, key: bytes) -> Value | None:
        rows = txn.execute("SELECT value FROM kv WHERE key = ?", [key]).fetchall()
        return rows[0][0] if rows else None

    def put(self, txn: Any, key: bytes, value: bytes) -> None:
        txn.execute("INSERT OR REPLACE INTO kv VALUES (?, ?)", [key, value])

    def delete(self, txn: Any, key: bytes) -> None:
        txn.execute("DELETE FROM kv WHERE key = ?", [key])

    def scan(self, txn: Any, start: bytes | None, stop: bytes | None, reverse: bool) -> list[Entry]:
        query = f"FROM kv WHERE {WITHIN} ORDER BY key" + " DESC" * reverse
        return list(txn.execute(query, [start or b"", stop]).fetchall())

    def delete_range(self, txn: Any, start: bytes | None, stop: bytes | None) -> None:
        txn.execute(f"DELETE FROM kv WHERE {WITHIN}", [start or b"", stop])

    def flush(self) -> None:
        with suppress(duckdb.TransactionException):  # another transaction has updates
            self.db.execute("CHECKPOINT")


if __name__ == "__main__":
    serve(DuckDb())
