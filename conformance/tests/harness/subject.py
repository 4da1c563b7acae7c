"""A small subject for the harness's tests. Its first argument names the way it misbehaves."""

import json
import os
import random
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

FAULT = sys.argv[1]
Json = dict[str, Any]


class Store:
    """Snapshot isolation by copying, with locks that fail at once and a log of commits."""

    def __init__(self, directory: str) -> None:
        self.path = Path(directory, "log")
        self.path.touch()
        self.data: Json = {}
        whole = self.path.read_bytes().rpartition(b"\n")
        for line in whole[0].splitlines():
            self.data.update(json.loads(line))
        os.truncate(self.path, len(whole[0] + whole[1]))
        self.txns: dict[int, Json] = {}
        self.lock = threading.Lock()

    def step(self, request: Json) -> Json:
        op, number, key = request["op"], request["txn"], request.get("key", "")
        if op == "begin":
            self.txns[number] = {"view": dict(self.data), "own": {}, "lost": set()}
            return {}
        txn = self.txns.pop(number)
        is_locked = key in txn["lost"] or any(key in other["own"] for other in self.txns.values())
        if (op == "put" and is_locked) or (FAULT == "shy" and txn.get("overlapped")):
            return {"error": "conflict"}
        if op == "commit":
            self.commit(txn["own"])
        elif op != "abort":
            self.txns[number] = txn
        if op == "put":
            txn["view"][key] = txn["own"][key] = request["value"]
        is_lost = FAULT == "lossy" or (FAULT == "flaky" and random.random() < 0.3)
        return {"value": None if is_lost else txn["view"].get(key)}

    def commit(self, updates: Json) -> None:
        records = [{key: updates[key]} for key in updates] if FAULT == "torn" else [updates]
        with self.path.open("a") as log:
            for record in records:
                print(json.dumps(record), file=log, flush=True)
        self.data.update(updates)
        for other in self.txns.values():
            other["lost"].update(updates)


def misbehave() -> None:
    """Runs at the first put."""
    if FAULT == "exit":
        sys.exit("out of cheese")
    elif FAULT == "hang":
        helper = subprocess.Popen(["sleep", "600"])
        Path(sys.argv[2], f"{helper.pid}.pid").touch()
        Path(sys.argv[2], f"{os.getpid()}.pid").touch()
        time.sleep(600)
    elif FAULT == "nonsense":
        print("debug: putting")
    elif FAULT == "noisy":
        sys.stderr.write("chatter\n" * 20_000)
    while FAULT == "flood":
        sys.stdout.write("x" * 65536)


def serve_client(store: Store, stream: socket.socket) -> None:
    with stream, stream.makefile("rw") as lines:
        for line in lines:
            request = json.loads(line)
            with store.lock:
                reply = store.step(request)
            if request["op"] == "commit" and FAULT == "stuck":
                time.sleep(600)
            if request["op"] == "commit" and FAULT == "racy":
                # Another client can begin while the store is set aside.
                with store.lock:
                    data, store.data = store.data, {}
                time.sleep(0.0005)
                with store.lock:
                    store.data = data | store.data
            print(json.dumps(reply), file=lines, flush=True)


def main() -> None:
    store: Store | None = None
    # The harness starts a second process to shrink in, where a `lossy` store hangs.
    opens, is_shrinking = 0, FAULT == "lossy" and Path("started").exists()
    if FAULT == "lossy":
        Path("started").touch()
    for line in sys.stdin:
        request = json.loads(line)
        reply: Json = {}
        if request["op"] == "hello":
            features = ["persistent"]
            features += ["survives_kill"] if FAULT in ("torn", "none") else []
            features += ["clients"] if FAULT in ("racy", "locked", "stuck") else []
            reply = {"name": FAULT, "isolation": "snapshot", "features": features}
            if FAULT == "hello":
                reply |= {"features": ["scna"], "max_key_size": 8}
        elif request["op"] == "open":
            opens += 1
            if is_shrinking and opens == 4:
                Path(sys.argv[2], f"{os.getpid()}.pid").touch()
                time.sleep(600)
            reply = {"eror": None} if FAULT == "reply" else {}
            has_data = store and store.data and store.path.parent != Path(request["dir"])
            if FAULT == "close" and has_data:
                sys.exit("cannot close")
            store = Store(request["dir"])
        elif store is not None and request["op"] == "connect":
            stream = socket.socket(socket.AF_UNIX)
            stream.connect(request["path"])
            threading.Thread(target=serve_client, args=(store, stream), daemon=True).start()
        elif store is not None:
            if request["op"] == "put":
                misbehave()
            reply = store.step(request)
            for txn in store.txns.values():
                txn["overlapped"] = txn.get("overlapped") or len(store.txns) > 1
            if request["op"] == "commit":
                reply["value"] = ["not a value, and not asked for"]
            elif FAULT == "huge" and reply.get("value"):
                reply["value"] = 2**63
        print(json.dumps(reply), flush=True)


main()
