#!/usr/bin/env python3
"""LevelDB as a subject: `cobblespec check -- leveldb_subject.py [--no-sync]`."""

import random
import sys
from pathlib import Path
from typing import Any

import plyvel

from cobblespec import Begin, Entry, Subject, Update, Value, Way, serve

Cursor = tuple[Any, bytes, bytes | None]


class LevelDb(Subject[Any]):
    isolation = "serializable"
    transactions = "read_only"
    single_steps = reverse_scan = persistent = survives_kill = clients = True

    def __init__(self, flag: str = "") -> None:
        if flag not in ("", "--no-sync"):
            sys.exit("the only option is --no-sync")
        self.name = f"LevelDB {plyvel.__leveldb_version__} {flag}".strip()
        self.syncs = self.survives_power_loss = self.survives_io_errors = not flag

    def open(self, directory: Path, seed: int) -> None:
        pick = random.Random(seed).choice
        self.db = plyvel.DB(
            str(directory),
            create_if_missing=True,
            write_buffer_size=pick([1 << 16, 1 << 20]),
            block_size=pick([1024, 4096]),
            block_restart_interval=pick([1, 16]),
            bloom_filter_bits=pick([0, 10]),
        )

    def close(self) -> None:
        self.db.close()

    def begin(self, begin: Begin) -> Any:
        return self.db.snapshot()

    def commit(self, txn: Any) -> None:
        txn.close()

    abort = commit

    def get(self, txn: Any, key: bytes) -> Value | Any:
        return (txn or self.db).get(key)

    def put(self, txn: None, key: bytes, value: bytes) -> None:
        self.db.put(key, value, sync=self.syncs)

    def delete(self, txn: None, key: bytes) -> None:
        self.db.delete(key, sync=self.syncs)

    def batch(self, updates: list[Update]) -> None:
        with self.db.write_batch(transaction=True, sync=self.syncs) as batch:
            for update in updates:
                if update.value is None:
                    batch.delete(update.key)
                else:
                    batch.put(update.key, update.value)

    def cursor(self, txn: Any, start: bytes | None, stop: bytes | None) -> Cursor:
        return (txn or self.db).raw_iterator(), start or b"", stop

    def move(self, cursor: Cursor, way: Way, key: bytes) -> Entry | None:
        rows, start, stop = cursor  # LevelDB's iterators have no bounds of their own
        if way in ("first", "seek"):
            rows.seek(key or start)
        elif way != "last":
            getattr(rows, way)()
        elif stop is not None and (rows.seek(stop) or rows.valid()):
            rows.prev()
        else:
            rows.seek_to_last()
        is_within = rows.valid() and start <= rows.key() and (stop is None or rows.key() < stop)
        return rows.item() if is_within else None

    def compact(self) -> None:
        self.db.compact_range()


if __name__ == "__main__":
    serve(LevelDb(*sys.argv[1:]))
