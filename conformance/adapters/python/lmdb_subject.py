#!/usr/bin/env python3
"""LMDB as a subject: `cobblespec check -- lmdb_subject.py [--no-sync]`."""

import random
import sys
from pathlib import Path
from typing import Any

import lmdb

from cobblespec import Begin, Entry, Subject, Value, Way, serve

Cursor = tuple[Any, bytes, bytes | None]


class Lmdb(Subject[Any]):
    isolation = "serializable"
    max_key_bytes = 511
    reverse_scan = single_writer = read_only_begin = exact_conflicts = True
    persistent = survives_kill = clients = True

    def __init__(self, flag: str = "") -> None:
        if flag not in ("", "--no-sync"):
            sys.exit("the only option is --no-sync")
        self.name = "LMDB {}.{}.{} {}".format(*lmdb.version(), flag).strip()
        self.syncs = self.survives_power_loss = self.survives_io_errors = not flag

    def open(self, directory: Path, seed: int) -> None:
        spare = random.Random(seed).choice([0, 4])
        self.env = lmdb.open(
            str(directory), map_size=1 << 32, max_dbs=64, sync=self.syncs, max_spare_txns=spare
        )
        with self.env.begin() as txn:
            names = {b"0", *txn.cursor().iternext(values=False)}
        self.dbs = {int(name): self.env.open_db(name) for name in sorted(names)}

    def close(self) -> None:
        self.env.close()

    def create_space(self, space: int) -> None:
        self.dbs[space] = self.env.open_db(b"%d" % space)

    def drop_space(self, space: int) -> None:
        with self.env.begin(write=True) as txn:
            txn.drop(self.dbs.pop(space))

    def begin(self, begin: Begin) -> Any:
        return self.env.begin(write=begin.write)

    def commit(self, txn: Any) -> None:
        txn.commit()

    def abort(self, txn: Any) -> None:
        txn.abort()

    def get(self, txn: Any, key: bytes) -> Value | Any:
        return txn.get(key, db=self.dbs[self.space])

    def put(self, txn: Any, key: bytes, value: bytes) -> None:
        txn.put(key, value, db=self.dbs[self.space])

    def delete(self, txn: Any, key: bytes) -> None:
        txn.delete(key, db=self.dbs[self.space])

    def cursor(self, txn: Any, start: bytes | None, stop: bytes | None) -> Cursor:
        return txn.cursor(self.dbs[self.space]), start or b"", stop

    def move(self, cursor: Cursor, way: Way, key: bytes) -> Entry | None:
        rows, start, stop = cursor  # LMDB's cursors have no bounds of their own
        if way == "last":
            found = rows.prev() if stop and rows.set_range(stop) else rows.last()
        elif way in ("first", "seek"):
            found = rows.set_range(key or start)
        else:
            found = getattr(rows, way)()
        is_within = found and start <= rows.key() and (stop is None or rows.key() < stop)
        return rows.item() if is_within else None

    def sync(self) -> None:
        self.env.sync(True)


if __name__ == "__main__":
    serve(Lmdb(*sys.argv[1:]))
