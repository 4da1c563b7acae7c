"""The subject's side of the protocol: one JSON request a line in, one reply a line out."""

import json
import os
import socket
import sys
import threading
import traceback
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, TextIO

from ._subject import SPACE, Begin, Conflict, Invalid, SnapshotTooOld, Subject, Update, hello

Message = dict[str, Any]


def serve(subject: Subject[Any]) -> None:
    """Answers the harness on standard input and output, until the input ends."""
    # Whatever the adapter or its engine prints must not pass for a reply.
    with open(os.dup(1), "w", encoding="ascii") as replies:
        os.dup2(2, 1)
        sys.stdout = sys.stderr
        connection = Connection(subject)
        connection.converse(sys.stdin.buffer, replies)
        connection.close_store()


class Connection:
    """One conversation, with the transactions and cursors that it has open."""

    def __init__(self, subject: Subject[Any]) -> None:
        self.subject = subject
        self.hello = hello(subject)
        self.is_open = False
        self.txns: dict[int, Any] = {}
        self.cursors: dict[int, dict[int, Any]] = {}
        self.clients: list[threading.Thread] = []

    def converse(self, requests: Iterable[bytes], replies: TextIO) -> None:
        for line in requests:
            replies.write(json.dumps(self.answer(json.loads(line)), default=encode) + "\n")
            replies.flush()

    def connect(self, path: str) -> None:
        """Serves a client on a thread of its own, against the store that is open."""
        stream, client = socket.socket(socket.AF_UNIX), Connection(self.subject)
        stream.connect(path)

        def serve_client() -> None:
            # The harness may hang up on a client that is still waiting for the store.
            with suppress(ConnectionError), stream, stream.makefile("rb") as requests:
                try:
                    with stream.makefile("w", encoding="ascii") as replies:
                        client.converse(requests, replies)
                finally:
                    client.close_store()

        self.clients.append(threading.Thread(target=serve_client))
        self.clients[-1].start()

    def answer(self, request: Message) -> Message:
        try:
            return self.step(decode(request)) or {}
        except Exception as error:  # noqa: BLE001 - the harness judges every failure
            code = self.code(error)
            if code == "failed":
                traceback.print_exc()
            if request.get("txn") in self.txns and (
                code == "conflict" or request["op"] == "commit"
            ):
                # The engine may have rolled it back already.
                with suppress(Exception):
                    self.abort(request["txn"])
            return {"error": code, "message": f"{type(error).__name__}: {error}"}

    def code(self, error: Exception) -> str:
        if isinstance(error, SnapshotTooOld):
            return "snapshot_too_old"
        if isinstance(error, Invalid):
            return "invalid"
        is_conflict = isinstance(error, Conflict) or self.subject.is_conflict(error)
        return "conflict" if is_conflict else "failed"

    def step(self, request: Message) -> Message | None:
        subject = self.subject
        SPACE.set(request.get("space", 0))
        match request:
            case {"op": "hello"}:
                return self.hello
            case {"op": "open", "dir": directory, "seed": seed}:
                self.close_store()
                subject.open(Path(directory), seed)
                self.is_open = True
            case {"op": "connect", "path": path}:
                self.connect(path)
            case {"op": "begin", "txn": number}:
                self.txns[number] = subject.begin(self.begin(request))
            case {"op": "commit", "txn": number}:
                subject.commit(self.txns[number])
                del self.txns[number]
            case {"op": "abort", "txn": number}:
                self.abort(number)
            case {"op": "batch", "updates": updates}:
                subject.batch([update(decode(fields)) for fields in updates])
            case {"op": "move", "txn": number, "cursor": cursor, "way": "front" | "back" as way}:
                return {"entry": subject.take(self.cursors[number][cursor], way == "back")}
            case {"op": "move", "txn": number, "cursor": cursor, "way": way}:
                key = request.get("key", b"")
                return {"entry": subject.move(self.cursors[number][cursor], way, key)}
            case {"op": "close", "txn": number, "cursor": cursor}:
                subject.close_cursor(self.cursors[number].pop(cursor))
            case {"op": "create_space" | "drop_space" as op, "space": space}:
                getattr(subject, op)(space)
            case {"op": "flush" | "compact" | "sync" as op}:
                getattr(subject, op)()
            case {"txn": int(number)}:
                return self.access(self.txns[number], request)
            case _:
                return self.access(None, request)
        return None

    def access(self, txn: Any, request: Message) -> Message | None:
        """Carries out a step that has a key or a range."""
        subject, start, stop = self.subject, request.get("from"), request.get("to")
        reverse = bool(request.get("reverse"))
        match request:
            case {"op": "get", "key": key}:
                return {"value": subject.get(txn, key)}
            case {"op": "put", "key": key, "value": value}:
                subject.put(txn, key, value)
            case {"op": "delete", "key": key}:
                subject.delete(txn, key)
            case {"op": "incr", "key": key, "by": by}:
                subject.incr(txn, key, by)
            case {"op": "scan", "prefix": bytes(prefix)}:
                return {"entries": list(subject.prefix_scan(txn, prefix, reverse))}
            case {"op": "scan"}:
                return {"entries": list(subject.scan(txn, start, stop, reverse))}
            case {"op": "delete_range"}:
                subject.delete_range(txn, start, stop)
            case {"op": "cursor", "txn": number, "cursor": cursor}:
                self.cursors.setdefault(number, {})[cursor] = subject.cursor(txn, start, stop)
            case _:
                raise NotImplementedError(request["op"])
        return None

    def begin(self, request: Message) -> Begin:
        is_reader = self.subject.single_writer or self.hello.get("transactions") == "read_only"
        return Begin(
            txn=request["txn"],
            write=request.get("write", not is_reader),
            snapshot_of=request.get("snapshot_of"),
            isolation=request.get("isolation"),
        )

    def abort(self, number: int) -> None:
        txn = self.txns.pop(number)
        for cursor in self.cursors.pop(number, {}).values():
            self.subject.close_cursor(cursor)
        self.subject.abort(txn)

    def close_store(self) -> None:
        """Ends its transactions, and closes the store if it is the connection that opened it."""
        was_open, self.is_open = self.is_open, False
        try:
            for number in list(self.txns):
                self.abort(number)
        finally:
            self.txns.clear()
            self.cursors.clear()
            while self.clients:
                self.clients.pop().join()
            if was_open:
                self.subject.close()


def update(fields: Message) -> Update:
    return Update(key=fields["key"], value=fields.get("value"), space=fields.get("space", 0))


def decode(request: Message) -> Message:
    """Turns each string or {"hex": ...} that is a key or a value into bytes."""
    for name in request.keys() & {"key", "value", "from", "to", "prefix"}:
        match request[name]:
            case str(text):
                request[name] = text.encode()
            case {"hex": digits}:
                request[name] = bytes.fromhex(digits)
    return request


def encode(data: bytes | bytearray | memoryview) -> str | Message:
    try:
        return str(data, "utf-8")
    except UnicodeDecodeError:
        return {"hex": data.hex()}
