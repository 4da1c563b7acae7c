"""The subject's side of cobblespec's protocol: one JSON request a line in, one reply a line out."""

import json
import sys
import traceback
from collections.abc import Callable
from typing import Any

Message = dict[str, Any]


class Conflict(Exception):
    """The store refused a step, and its transaction has been rolled back."""


def decode(field: Any) -> Any:
    """Turns a string or {"hex": ...} into bytes. Counters and None stay as they are."""
    if isinstance(field, dict):
        return bytes.fromhex(field["hex"])
    return field.encode() if isinstance(field, str) else field


def encode(data: bytes) -> str | Message:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return {"hex": data.hex()}


def serve(answer: Callable[[Message], Message | None]) -> None:
    """Calls `answer` on each request until the input ends. Keys and values are bytes both ways."""
    for line in sys.stdin.buffer:
        request = json.loads(line)
        for field in request.keys() & {"key", "value", "from", "to"}:
            request[field] = decode(request[field])
        try:
            reply = answer(request) or {}
        except Conflict as error:
            reply = {"error": "conflict", "message": str(error)}
        except Exception as error:  # noqa: BLE001 - the harness judges every failure
            traceback.print_exc()
            reply = {"error": "failed", "message": repr(error)}
        print(json.dumps(reply, default=encode), flush=True)
