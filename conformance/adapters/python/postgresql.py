#!/usr/bin/python3
"""PostgreSQL as a subject, on a private server: `cobblespec check -- postgresql.py LEVEL`."""

import argparse
import random
import subprocess
from pathlib import Path
from typing import Any

import psycopg  # type: ignore[import-not-found, unused-ignore]

from wire import Conflict, Message, serve

# What each of PostgreSQL's levels claims. Read committed takes a new snapshot for each statement,
# so it meets no level, and is here to show what a violation looks like.
CLAIMS = {"read-committed": "causal", "repeatable-read": "snapshot", "serializable": "serializable"}

FEATURES = ["binary", "delete", "incr", "scan", "reverse_scan", "flush", "compact", "persistent"]

# A deleted key keeps its row, with neither bytes nor a counter. PostgreSQL finds conflicts on rows,
# so a DELETE of an absent key, which the oracle counts as an update, would conflict with nothing.
UPSERT = "INSERT INTO kv VALUES (%s, %s, %s) ON CONFLICT (key) DO UPDATE SET "
ASSIGN = UPSERT + "bytes = excluded.bytes, counter = excluded.counter"
ADD = UPSERT + "counter = CASE WHEN kv.bytes IS NULL"
ADD += " THEN coalesce(kv.counter, 0) + excluded.counter END"
SELECT = "SELECT key, bytes, counter FROM kv WHERE num_nonnulls(bytes, counter) = 1"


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

    def connect(self) -> psycopg.Connection[Any]:
        # A step must not wait for another transaction, and 1 ms is the shortest wait there is.
        return psycopg.connect(
            f"host={self.socket_dir} hostaddr='' port=5432 user=cobblespec dbname=postgres",
            options="-c lock_timeout=1ms",
            autocommit=True,
            prepare_threshold=None,
        )


class Postgres:
    def __init__(self, server: Server, level: str) -> None:
        self.server = server
        self.level = level
        self.admin = server.connect()
        self.txns: dict[int, psycopg.Connection[Any]] = {}
        # Each new connection costs a process, so those of ended transactions are used again.
        self.idle: list[psycopg.Connection[Any]] = []

    def hello(self) -> Message:
        major, minor = divmod(self.admin.info.server_version, 10_000)
        return {
            "name": f"PostgreSQL {major}.{minor} {self.level}",
            "isolation": CLAIMS[self.level],
            "features": FEATURES + ([] if self.level == "read-committed" else ["old_snapshots"]),
        }

    def open(self, directory: str, seed: int) -> None:
        for txn in list(self.txns):
            self.end(txn, "ROLLBACK")
        pick = random.Random(seed).choice
        # Serializable transactions lock what they read by table, page or row, as the plan has it.
        self.planner = f"SET LOCAL enable_seqscan = {pick(['on', 'off'])};"
        self.planner += f"SET LOCAL enable_bitmapscan = {pick(['on', 'off'])}"
        fill = f"WITH (fillfactor = {pick([10, 100])})"
        # The data is the server's, so the directory only tells a new case from a reopened one.
        opened = Path(directory, "opened")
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

    def begin(self, txn: int, snapshot_of: int | None) -> Message | None:
        if snapshot_of is None:
            take_snapshot = "SELECT 1"  # BEGIN leaves that to the first query
        elif snapshot_of in self.txns:
            [(name,)] = self.txns[snapshot_of].execute("SELECT pg_export_snapshot()").fetchall()
            take_snapshot = f"SET TRANSACTION SNAPSHOT '{name}'"
        else:
            return {"error": "snapshot_too_old", "message": "its transaction has ended"}
        db = self.txns[txn] = self.idle.pop() if self.idle else self.server.connect()
        level = self.level.replace("-", " ")
        db.execute(f"BEGIN ISOLATION LEVEL {level}; {take_snapshot}; {self.planner}")
        return None

    def end(self, txn: int, statement: str) -> None:
        self.txns[txn].execute(statement)
        self.idle.append(self.txns.pop(txn))

    def select(self, request: Message, clauses: str) -> list[tuple[bytes, bytes | int]]:
        rows = self.txns[request["txn"]].execute(SELECT + clauses, request, binary=True)
        return [(key, counter if data is None else data) for key, data, counter in rows]

    def answer(self, request: Message) -> Message | None:
        try:
            return self.step(request)
        except (psycopg.errors.SerializationFailure, psycopg.errors.LockNotAvailable) as error:
            self.end(request["txn"], "ROLLBACK")
            raise Conflict(error) from error

    def step(self, request: Message) -> Message | None:
        match request:
            case {"op": "hello"}:
                return self.hello()
            case {"op": "open", "dir": directory, "seed": seed}:
                self.open(directory, seed)
            case {"op": "begin", "txn": txn}:
                return self.begin(txn, request.get("snapshot_of"))
            case {"op": "get"}:
                entries = self.select(request, " AND key = %(key)s")
                return {"value": entries[0][1] if entries else None}
            case {"op": "scan"}:
                clauses = " AND key >= %(from)s" if request.get("from") is not None else ""
                clauses += " AND key < %(to)s" if request.get("to") is not None else ""
                clauses += " ORDER BY key DESC" if request.get("reverse") else " ORDER BY key"
                return {"entries": self.select(request, clauses)}
            case {"op": "put", "txn": txn, "key": key, "value": int(counter)}:
                self.txns[txn].execute(ASSIGN, [key, None, counter])
            case {"op": "put" | "delete", "txn": txn, "key": key}:
                self.txns[txn].execute(ASSIGN, [key, request.get("value"), None])
            case {"op": "incr", "txn": txn, "key": key, "by": by}:
                self.txns[txn].execute(ADD, [key, None, by])
            case {"op": "commit", "txn": txn}:
                self.end(txn, "COMMIT")
            case {"op": "abort", "txn": txn}:
                self.end(txn, "ROLLBACK")
            case {"op": "flush"}:
                self.admin.execute("CHECKPOINT")
            case {"op": "compact"}:
                # Truncating the file, like freezing its rows, would wait for running transactions.
                self.admin.execute("VACUUM (TRUNCATE false) kv")
            case _:
                raise NotImplementedError(request["op"])
        return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("level", choices=CLAIMS)
    level = parser.parse_args().level
    server = Server()
    with server.script:
        serve(Postgres(server, level).answer)


if __name__ == "__main__":
    main()
