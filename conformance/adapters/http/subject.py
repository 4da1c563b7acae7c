#!/usr/bin/env python3
"""CobbleDB's server as a subject: `cobblespec check -- subject.py COBBLEDB [LEVEL]`.

COBBLEDB is the `cobbledb` program. Each `open` starts it afresh, on a free port of loopback.
"""

import json
import os
import random
import subprocess
import sys
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

from cobblespec import Begin, Conflict, Entry, SnapshotTooOld, Subject, Update, Value, serve


class Server(Subject[str]):
    """A transaction is its path. What the server reads is passed on as the JSON that it is."""

    name = "cobbledb serve"
    reverse_scan = old_snapshots = mixed_isolation = exact_conflicts = wrapping = True
    single_steps = persistent = survives_kill = True
    # Lower than the server's own, so that a batch still fits in a body once JSON has escaped it.
    max_key_bytes, max_value_bytes, max_txn_bytes = 64 << 10, 4 << 20, 8 << 20

    def __init__(self, program: str, level: str = "snapshot") -> None:
        self.program, self.isolation = program, level
        self.snapshots: dict[int, int] = {}

    def open(self, directory: Path, seed: int) -> None:
        pick = random.Random(seed).choice
        self.page = pick([3, 50, 10_000])
        command = [self.program, "serve", str(directory), "--listen=127.0.0.1:0", "--json"]
        command += [f"--isolation={self.isolation}", f"--durability={pick(['sync', 'buffered'])}"]
        command += [f"--retention={pick([0, 4, 1000])}", f"--cache-size={pick(['0', '1MiB'])}"]
        command += [f"--memtable-size={pick(['4KiB', '64KiB', '64MiB'])}"]
        environment = {name: text for name, text in os.environ.items() if name != "COBBLEDB_TOKEN"}
        self.process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, env=environment
        )
        assert self.process.stdout
        with self.process.stdout as output:
            banner = output.readline()
        if not banner:
            raise RuntimeError("the server did not start")
        self.connection = HTTPConnection(json.loads(banner)["url"].removeprefix("http://"))

    def close(self) -> None:
        self.process.terminate()
        if status := self.process.wait():
            raise RuntimeError(f"the server exited with status {status}")

    def call(self, path: str, body: dict[str, Any] | None = None, method: str = "POST") -> Any:
        self.connection.request(method, path, json.dumps(body or {}, default=encode).encode())
        response = self.connection.getresponse()
        reply = json.loads(response.read() or "{}")
        if response.status >= 400:
            refusals = {409: Conflict, 410: SnapshotTooOld}
            raise refusals.get(response.status, RuntimeError)(reply["message"])
        return reply

    def run(self, txn: str | None, op: str, **fields: Any) -> Any:
        given = {name: field for name, field in fields.items() if field is not None}
        return self.call(txn or "/v1/transact", {"ops": [{"op": op, **given}]})["results"][0]

    def begin(self, begin: Begin) -> str:
        if begin.snapshot_of is not None and begin.snapshot_of not in self.snapshots:
            raise SnapshotTooOld("it is from before this program was started")
        snapshot = None if begin.snapshot_of is None else self.snapshots[begin.snapshot_of]
        begun = self.call("/v1/transactions", {"isolation": begin.isolation, "snapshot": snapshot})
        self.snapshots[begin.txn] = begun["snapshot"]
        return f"/v1/transactions/{begun['id']}"

    def commit(self, txn: str) -> None:
        self.call(f"{txn}/commit")

    def abort(self, txn: str) -> None:
        self.call(txn, method="DELETE")

    def get(self, txn: str, key: bytes) -> Value | Any:
        return self.run(txn, "get", key=key)["value"]

    def put(self, txn: str, key: bytes, value: Value) -> None:
        self.run(txn, "put", key=key, value=value)

    def delete(self, txn: str, key: bytes) -> None:
        self.run(txn, "delete", key=key)

    def incr(self, txn: str, key: bytes, by: int) -> None:
        self.run(txn, "incr", key=key, by=by)

    def batch(self, updates: list[Update]) -> None:
        ops = [
            {"op": "delete", "key": it.key}
            if it.value is None
            else {"op": "put", "key": it.key, "value": it.value}
            for it in updates
        ]
        self.call("/v1/transact", {"ops": ops})

    def scan(self, txn: str, start: bytes | None, stop: bytes | None, reverse: bool) -> list[Entry]:
        return self.pages(txn, {"from": start, "to": stop, "reverse": reverse})

    def prefix_scan(self, txn: str, prefix: bytes, reverse: bool) -> list[Entry]:
        return self.pages(txn, {"prefix": prefix, "reverse": reverse})

    def pages(self, txn: str, scan: dict[str, Any]) -> list[Entry]:
        page = self.run(txn, "scan", **scan, limit=self.page)
        entries: list[Entry] = page["entries"]
        while page["more"]:
            # Pages grow, so that even a long scan takes few requests.
            limit = min(len(entries), 10_000)
            page = self.run(txn, "scan", **scan, limit=limit, after=entries[-1][0])
            entries += page["entries"]
        return entries

    def flush(self) -> None:
        self.call("/v1/flush")

    def compact(self) -> None:
        self.call("/v1/compact")


def encode(data: bytes) -> str | dict[str, str]:
    return data.decode() if data.isascii() else {"hex": data.hex()}


if __name__ == "__main__":
    serve(Server(*sys.argv[1:]))
