#!/usr/bin/env python3
"""CobbleDB's server as a subject: `cobblespec check -- subject.py COBBLEDB [LEVEL]`.

COBBLEDB is the `cobbledb` program. Each `open` starts it afresh, on a free port of loopback.
"""

import argparse
import json
import os
import random
import subprocess
from http.client import HTTPConnection
from typing import Any

from wire import Conflict, Message, encode, serve

FEATURES = ["binary", "delete", "incr", "scan", "reverse_scan", "flush", "compact"]
FEATURES += ["old_snapshots", "mixed_isolation", "exact_conflicts", "wrapping"]
FEATURES += ["persistent", "survives_kill"]

# Lower than the server's own, so that a value still fits in a body once JSON has escaped it.
LIMITS = {"max_key_bytes": 64 << 10, "max_value_bytes": 8 << 20, "max_txn_bytes": 64 << 20}


class SnapshotTooOld(Exception):
    """The server no longer keeps the snapshot."""


class Server:
    def __init__(self, program: str, level: str) -> None:
        self.program, self.level = program, level
        self.process: subprocess.Popen[bytes] | None = None
        self.paths: dict[int, str] = {}
        self.snapshots: dict[int, int] = {}

    def open(self, directory: str, seed: int) -> None:
        self.close()
        pick = random.Random(seed).choice
        self.page = pick([3, 50, 10_000])
        command = [self.program, "serve", directory, "--listen=127.0.0.1:0", "--json"]
        command += [f"--isolation={self.level}", f"--durability={pick(['sync', 'buffered'])}"]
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
        process, self.process = self.process, None
        if process:
            process.terminate()
            if status := process.wait():
                raise RuntimeError(f"the server exited with status {status}")

    def call(self, path: str, body: Message | None = None, method: str = "POST") -> Any:
        self.connection.request(method, path, json.dumps(body or {}, default=encode).encode())
        response = self.connection.getresponse()
        reply = json.loads(response.read() or "{}")
        if response.status >= 400:
            refusals = {409: Conflict, 410: SnapshotTooOld}
            raise refusals.get(response.status, RuntimeError)(reply["message"])
        return reply

    def run(self, request: Message, **more: Any) -> Any:
        known = {"op", "key", "value", "by", "from", "to", "reverse"}
        op = {field: request[field] for field in request.keys() & known} | more
        return self.call(self.paths[request["txn"]], {"ops": [op]})["results"][0]

    def begin(self, txn: int, isolation: str | None, snapshot_of: int | None) -> None:
        if snapshot_of is not None and snapshot_of not in self.snapshots:
            raise SnapshotTooOld("it is from before this program was started")
        snapshot = None if snapshot_of is None else self.snapshots[snapshot_of]
        begun = self.call("/v1/transactions", {"isolation": isolation, "snapshot": snapshot})
        self.paths[txn] = f"/v1/transactions/{begun['id']}"
        self.snapshots[txn] = begun["snapshot"]

    def scan(self, request: Message) -> list[Any]:
        page = self.run(request, limit=self.page)
        entries: list[Any] = page["entries"]
        while page["more"]:
            # Pages grow, so that even a long scan takes few requests.
            page = self.run(request, limit=min(len(entries), 10_000), after=entries[-1][0])
            entries += page["entries"]
        return entries

    def answer(self, request: Message) -> Message | None:
        match request:
            case {"op": "hello"}:
                return {
                    "name": "cobbledb serve",
                    "isolation": self.level,
                    "features": FEATURES,
                } | LIMITS
            case {"op": "open", "dir": directory, "seed": seed}:
                self.open(directory, seed)
            case {"op": "begin", "txn": txn}:
                try:
                    self.begin(txn, request.get("isolation"), request.get("snapshot_of"))
                except SnapshotTooOld as error:
                    return {"error": "snapshot_too_old", "message": str(error)}
            case {"op": "get" | "put" | "delete" | "incr"}:
                return dict(self.run(request))
            case {"op": "scan"}:
                return {"entries": self.scan(request)}
            case {"op": "commit", "txn": txn}:
                self.call(f"{self.paths.pop(txn)}/commit")
            case {"op": "abort", "txn": txn}:
                self.call(self.paths.pop(txn), method="DELETE")
            case {"op": "flush" | "compact" as op}:
                self.call(f"/v1/{op}")
            case _:
                raise NotImplementedError(request["op"])
        return None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cobbledb")
    parser.add_argument(
        "level", nargs="?", choices=["causal", "snapshot", "serializable"], default="snapshot"
    )
    arguments = parser.parse_args()
    server = Server(arguments.cobbledb, arguments.level)
    try:
        serve(server.answer)
    finally:
        server.close()
