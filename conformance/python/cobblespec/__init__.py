"""Checks a key-value store against an executable specification.

An adapter is a subclass of `Subject`. `check` runs it from a test, and `serve` makes it a program
for `cobblespec check -- PROGRAM`.
"""

from ._checks import CouldNotCheck, Violation, check, replay
from ._serve import serve
from ._subject import Begin, Conflict, Entry, Invalid, SnapshotTooOld, Subject, Update, Value, Way

__all__ = [
    "Begin",
    "Conflict",
    "CouldNotCheck",
    "Entry",
    "Invalid",
    "SnapshotTooOld",
    "Subject",
    "Update",
    "Value",
    "Violation",
    "Way",
    "check",
    "replay",
    "serve",
]
