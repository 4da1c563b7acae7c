"""What an adapter implements, and the `hello` that follows from it."""

from collections.abc import Collection, Iterable
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, Literal, TypeVar

Txn = TypeVar("Txn")

Value = bytes | int
"""Bytes, or a counter. Only a subject with `incr` gets counters."""

Entry = tuple[bytes, Value]
Way = Literal["first", "last", "next", "prev", "seek"]

SPACE: ContextVar[int] = ContextVar("space", default=0)

STEPS = "delete", "incr", "scan", "prefix_scan", "delete_range", "batch", "flush", "compact", "sync"
# The feature that each method brings.
METHODS = {"move": "cursors", "take": "iterators", "create_space": "keyspaces"}
METHODS |= {step: step for step in STEPS}
LIMITS = ("max_key_bytes", "max_value_bytes", "max_txn_bytes")


class Conflict(Exception):
    """The store refuses the transaction, the single step or the batch."""


class SnapshotTooOld(Exception):
    """The snapshot that `begin` asks for is no longer kept."""


class Invalid(Exception):
    """The store refuses a scan whose bounds are the wrong way round. Its transaction goes on."""


@dataclass(frozen=True, kw_only=True)
class Begin:
    """What is asked of a new transaction."""

    txn: int
    """Its number, which no other transaction of the case has."""
    write: bool
    """Whether it may update."""
    snapshot_of: int | None = None
    """With `old_snapshots`: the transaction whose snapshot it takes."""
    isolation: str | None = None
    """With `mixed_isolation`: a level for it alone."""


@dataclass(frozen=True, kw_only=True)
class Update:
    """A part of a batch."""

    key: bytes
    value: Any
    """A `Value` to put, or `None` to delete."""
    space: int = 0


class Subject(Generic[Txn]):
    """A store under test. `Txn` is whatever its `begin` returns.

    Define `open`, `get` and `put`, and either `begin` and `commit` or `single_steps = True`. Each
    further method that you define claims its feature, and so does each attribute below that you set
    to `True`. Any other public class attribute that is `True` is claimed as a feature too, so that
    the harness notices a misspelling.

    An exception answers the step with `failed`, unless it is one of this package's or `is_conflict`
    says so. No method may wait for another transaction. What is printed goes to the subject's log.
    """

    name: str
    """Its name in reports. The default is the name of the class."""
    isolation: str
    """Required: `read_committed`, `causal`, `snapshot` or `serializable`."""
    transactions: Literal["read_write", "read_only", "none"]
    """`read_only` if `begin` gives only a snapshot. The default follows from having a `begin`."""
    reads: Literal["snapshot", "latest"]
    """`latest` if a read sees the newest commits, as in an engine that locks."""
    merge: Literal["observed_reset", "commit_order"]
    max_key_bytes: int
    max_value_bytes: int
    max_txn_bytes: int
    without: Collection[str] = ()
    """Features that it does not claim after all, as under some of its settings."""

    binary: bool = True
    reverse_scan: bool = False
    single_steps: bool = False
    """A step with a key or a range may come with `None` for its transaction."""
    read_only_begin: bool = False
    single_writer: bool = False
    clients: bool = False
    """Several threads may call it at once. On any but the main thread, a method may wait."""
    old_snapshots: bool = False
    mixed_isolation: bool = False
    exact_conflicts: bool = False
    wrapping: bool = False
    persistent: bool = False
    survives_kill: bool = False
    survives_power_loss: bool = False
    prefix_after_power_loss: bool = False
    survives_io_errors: bool = False

    @property
    def space(self) -> int:
        """The keyspace of the step under way. It is 0 unless the subject has `create_space`."""
        return SPACE.get()

    def open(self, directory: Path, seed: int) -> None:
        """Opens the store. Pick its settings from `seed`, and make them small."""
        raise NotImplementedError("open")

    def close(self) -> None:
        """Closes the store, whose cursors are closed and whose transactions have ended."""

    def is_conflict(self, error: Exception) -> bool:
        """Whether an exception of the engine's own means `Conflict`."""
        return False

    def begin(self, begin: Begin) -> Txn:
        """Starts a transaction, and takes its snapshot there and then."""
        raise NotImplementedError("begin")

    def commit(self, txn: Txn) -> None:
        raise NotImplementedError("commit")

    def abort(self, txn: Txn) -> None:
        """Rolls back. It is also called after a conflict, and after a `commit` that has raised."""

    def get(self, txn: Txn, key: bytes) -> Value | None:
        raise NotImplementedError("get")

    def put(self, txn: Txn, key: bytes, value: Any) -> None:
        """Assigns a `Value`, which is always `bytes` for a subject without `incr`."""
        raise NotImplementedError("put")

    def delete(self, txn: Txn, key: bytes) -> None:
        raise NotImplementedError("delete")

    def incr(self, txn: Txn, key: bytes, by: int) -> None:
        """Adds to a counter. An absent key counts from zero, and bytes stay as they are."""
        raise NotImplementedError("incr")

    def scan(
        self, txn: Txn, start: bytes | None, stop: bytes | None, reverse: bool
    ) -> Iterable[Entry]:
        """Reads `start` ≤ key < `stop`. It is in `reverse` only with `reverse_scan = True`.

        A subject with `move` needs none: the default walks a cursor.
        """
        cursor, entries = self.cursor(txn, start, stop), []
        entry = self.move(cursor, "last" if reverse else "first", b"")
        while entry:
            entries.append(entry)
            entry = self.move(cursor, "prev" if reverse else "next", b"")
        self.close_cursor(cursor)
        return entries

    def prefix_scan(self, txn: Txn, prefix: bytes, reverse: bool) -> Iterable[Entry]:
        raise NotImplementedError("prefix_scan")

    def delete_range(self, txn: Txn, start: bytes | None, stop: bytes | None) -> None:
        raise NotImplementedError("delete_range")

    def batch(self, updates: list[Update]) -> None:
        """Applies the updates in order, all or none."""
        raise NotImplementedError("batch")

    def cursor(self, txn: Txn, start: bytes | None, stop: bytes | None) -> Any:
        """Opens whatever `move` or `take` works on."""
        raise NotImplementedError("cursor")

    def move(self, cursor: Any, way: Way, key: bytes) -> Entry | None:
        """Moves within the cursor's bounds. `key` is where to `seek`, and otherwise empty."""
        raise NotImplementedError("move")

    def take(self, cursor: Any, back: bool) -> Entry | None:
        """Takes the least entry that is left. With `reverse_scan`, `back` asks for the greatest."""
        raise NotImplementedError("take")

    def close_cursor(self, cursor: Any) -> None:
        """Closes a cursor. By default it is only dropped."""

    def create_space(self, space: int) -> None:
        raise NotImplementedError("create_space")

    def drop_space(self, space: int) -> None:
        raise NotImplementedError("drop_space")

    def flush(self) -> None:
        raise NotImplementedError("flush")

    def compact(self) -> None:
        raise NotImplementedError("compact")

    def sync(self) -> None:
        """Makes every commit so far survive a power loss."""
        raise NotImplementedError("sync")


def hello(subject: Subject[Any]) -> dict[str, Any]:
    """The reply to `hello`. An adapter that lacks a part is a `TypeError`, and no store's fault."""
    kind = type(subject)

    def defines(method: str) -> bool:
        return getattr(kind, method) is not getattr(Subject, method)

    attributes = (name for name in dir(kind) if not name.startswith("_"))
    flags = (name for name in attributes if isinstance(getattr(kind, name), bool))
    features = {name for name in flags if getattr(subject, name)}
    features |= {feature for method, feature in METHODS.items() if defines(method)}
    features |= {"scan"} if defines("move") else set()
    features -= set(subject.without)

    needs = ["open", "get", "put"] if "batch" not in features else ["open", "get"]
    needs += ["begin", "commit"] if defines("begin") or not subject.single_steps else []
    needs += ["cursor"] if features & {"cursors", "iterators"} else []
    needs += ["drop_space"] if "keyspaces" in features else []
    needs += ["scan"] if "reverse_scan" in features and not defines("move") else []
    missing = [f"`{method}`" for method in needs if not defines(method)]
    missing += ["`move` or `take`"] * (defines("cursor") > (defines("move") or defines("take")))
    missing += ["`isolation`"] * (not hasattr(subject, "isolation"))
    if missing:
        raise TypeError(f"{kind.__name__} must define {', '.join(missing)}")

    reply: dict[str, Any] = {"name": kind.__name__, "features": sorted(features)}
    if not defines("begin"):
        reply["transactions"] = "none"
    fields = ("name", "isolation", "transactions", "reads", "merge", *LIMITS)
    return reply | {field: getattr(subject, field) for field in fields if hasattr(subject, field)}
