#!/usr/bin/python3
"""PostgreSQL as a subject, on a private server: `cobblespec check -- postgresql.py LEVEL`."""

import random
import subprocess
import sys
from pathlib import Path
from typing import Any

import psycopg

from cobblespec import Begin, Entry, SnapshotTooOld, Subject, Value, serve

Connection = psycopg.Connection[Any]

# What each of PostgreSQL's levels claims.
CLAIMS = {
    "read-committed": "read_committed",
    "repeatable-read": "snapshot",
    "serializable": "serializable",
}

UPSERT = "INSERT INTO kv VALUES (%s, %s, %s) ON CONFLICT (key) DO UPDATE SET "
ASSIGN = UPSERT + "bytes = excluded.bytes, counter = excluded.counter"
ADD = UPSERT + "counter = kv.counter + excluded.counter"


def within(start: bytes | None, stop: bytes | None) -> str:
    bounds = {">=": start, "<": stop}.items()
    clauses = (f"key {sign} '\\x{key.hex()}'" for sign, key in bounds if key is not None)
    return " AND ".join(["true", *clauses])


class Server:
    """A server that lives as long as this process: see the script `postgresql-server`."""

    def __init__(self) -> None:
        script = Path(__file__).resolve().with_name("postgresql-server")
        pipe = subprocess.PIPE
        # In a session of its own, the script outlives a kill of our process group and cleans up.
        self.script = subprocess.Popen(
            [script], stdin=pipe, stdout=pipe, bufsize=0, start_new_session=True
        )
        self.wait_until_ready()

    def wait_until_ready(self) -> None:
        assert self.script.stdout
        self.socket_dir = self.script.stdout.readline().decode().strip()
        if not self.socket_dir:
            raise SystemExit("the PostgreSQL server did not start")

    def crash_and_restart(self) -> None:
        assert self.script.stdin
        self.script.stdin.write(b"\n")
        self.wait_until_ready()

    def connect(self) -> Connection:
        # A step must not wait for another transaction, and 1 ms is the shortest wait there is.
        return psycopg.connect(
            f"host={self.socket_dir} hostaddr='' port=5432 user=cobblespec dbname=postgres",
            options="-c lock_timeout=1ms",
            autocommit=True,
            prepare_threshold=None,
        )


class Postgres(Subject[Connection]):
    reverse_scan = persistent = True

    def __init__(self, level: str = "") -> None:
        if level not in CLAIMS:
            sys.exit(f"the argument is one of {', '.join(CLAIMS)}")
        self.level, self.isolation = level.replace("-", " "), CLAIMS[level]
        self.old_snapshots = level != "read-committed"
        self.server = Server()
        self.admin = self.server.connect()
        major, minor = divmod(self.admin.info.server_version, 10_000)
        self.name = f"PostgreSQL {major}.{minor} {level}"
        # Each new connection costs a process, so those of ended transactions are used again.
        self.running: dict[int, Connection] = {}
        self.idle: list[Connection] = []

    def open(self, directory: Path, seed: int) -> None:
        pick = random.Random(seed).choice
        # Serializable transactions lock what they read by table, page or row, as the plan has it.
        self.planner = f"SET LOCAL enable_seqscan = {pick(['on', 'off'])};"
        self.planner += f"SET LOCAL enable_bitmapscan = {pick(['on', 'off'])}"
        fill = f"WITH (fillfactor = {pick([10, 100])})"
        # The data is the server's, so the directory only tells a new case from a reopened one.
        opened = directory / "opened"
        if not opened.exists():
            opened.touch()
            self.admin.execute(f"""
                DROP TABLE IF EXISTS kv;
                CREATE TABLE kv (key bytea PRIMARY KEY {fill}, bytes bytea, counter bigint) {fill}
            """)
        elif pick(range(8)) == 0:  # recovery is too slow for every case
            for db in [*self.idle, self.admin]:
                db.close()
            self.server.crash_and_restart()
            self.idle, self.admin = [], self.server.connect()

    def is_conflict(self, error: Exception) -> bool:
        errors = psycopg.errors
        return isinstance(error, errors.SerializationFailure | errors.LockNotAvailable)

    def begin(self, begin: Begin) -> Connection:
        if begin.snapshot_of is None:
            take_snapshot = "SELECT 1"  # BEGIN leaves that to the first query
        elif other := self.running.get(begin.snapshot_of):
            [(name,)] = other.execute("SELECT pg_export_snapshot()").fetchall()
            take_snapshot = f"SET TRANSACTION SNAPSHOT '{name}'"
        else:
            raise SnapshotTooOld("its transaction has ended")
        txn = self.idle.pop() if self.idle else self.server.connect()
        txn.execute(f"BEGIN ISOLATION LEVEL {self.level}; {take_snapshot}; {self.planner}")
        self.running[begin.txn] = txn
        return txn

    def end(self, txn: Connection, statement: str) -> None:
        txn.execute(statement)
        self.running = {number: it for number, it in self.running.items() if it is not txn}
        self.idle.append(txn)

    def commit(self, txn: Connection) -> None:
        self.end(txn, "COMMIT")

    def abort(self, txn: Connection) -> None:
        self.end(txn, "ROLLBACK")

    def select(self, txn: Connection, clauses: str, *keys: bytes) -> list[Entry]:
        rows = txn.execute(f"SELECT * FROM kv WHERE {clauses}", keys, binary=True)
        return [(key, counter if data is None else data) for key, data, counter in rows]

    def get(self, txn: Connection, key: bytes) -> Value | None:
        return dict(self.select(txn, "key = %s", key)).get(key)

    def scan(
        self, txn: Connection, start: bytes | None, stop: bytes | None, reverse: bool
    ) -> list[Entry]:
        return self.select(txn, f"{within(start, stop)} ORDER BY key" + " DESC" * reverse)

    def delete_range(self, txn: Connection, start: bytes | None, stop: bytes | None) -> None:
        txn.execute(f"DELETE FROM kv WHERE {within(start, stop)}")

    def put(self, txn: Connection, key: bytes, value: Value) -> None:
        txn.execute(ASSIGN, [key, None, value] if isinstance(value, int) else [key, value, None])

    def delete(self, txn: Connection, key: bytes) -> None:
        txn.execute("DELETE FROM kv WHERE key = %s", [key])

    def incr(self, txn: Connection, key: bytes, by: int) -> None:
        txn.execute(ADD, [key, None, by])

    def flush(self) -> None:
        self.admin.execute("CHECKPOINT")

    def compact(self) -> None:
        # Truncating the file, like freezing its rows, would wait for running transactions.
        self.admin.execute("VACUUM (TRUNCATE false) kv")


if __name__ == "__main__":
    postgres = Postgres(*sys.argv[1:])
    with postgres.server.script:
        serve(postgres)
