"""Runs the `cobblespec` program on an adapter, from a test."""

import inspect
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib import metadata
from typing import Any

from ._subject import Subject

Flag = bool | int | float | str | os.PathLike[str] | Sequence[str] | None


class Violation(AssertionError):
    """The store does not conform. The message has the steps that show it."""


class CouldNotCheck(RuntimeError):
    """There is no verdict. The message says why."""


def check(subject: type[Subject[Any]], /, *args: str, **flags: Flag) -> None:
    """Runs `cobblespec check --strict` on `subject(*args)`, in processes of its own.

    Each keyword is a flag: `check(Store, cases=50, without=["bulk"], keep_going=True)`.
    """
    __tracebackhide__ = True
    run(["check"], subject, args, flags)


def replay(
    scenario: str | os.PathLike[str], subject: type[Subject[Any]], /, *args: str, **flags: Flag
) -> None:
    """Runs a scenario file, such as a counterexample, on `subject(*args)`. See `check`."""
    __tracebackhide__ = True
    run(["replay", os.path.abspath(scenario)], subject, args, flags)


def run(
    command: list[str], subject: type[Subject[Any]], args: Sequence[str], flags: dict[str, Flag]
) -> None:
    __tracebackhide__ = True  # pytest then shows the test's line, and not ours
    adapter = [sys.executable, "-m", "cobblespec", address(subject), *args]
    done = subprocess.run(
        [program(), *command, *words({"strict": True, **flags}), "--", *adapter],
        # The adapter imports whatever the test could.
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
        check=False,
    )
    if done.returncode:
        raise (Violation if done.returncode == 1 else CouldNotCheck)(f"\n{done.stdout}")
    print(done.stdout, end="")


def words(flags: dict[str, Flag]) -> Iterator[str]:
    for name, value in flags.items():
        flag = "--" + name.rstrip("_").replace("_", "-")
        if value is True:
            yield flag
        elif isinstance(value, Sequence) and not isinstance(value, str):
            yield from [f"{flag}={','.join(value)}"] if value else []
        elif value is not None and value is not False:
            yield f"{flag}={value}"


def address(subject: type[Subject[Any]]) -> str:
    """How `python -m cobblespec` finds the class."""
    if not (isinstance(subject, type) and issubclass(subject, Subject)):
        raise TypeError(f"a subclass of Subject is needed, and not {subject!r}")
    if "<locals>" in subject.__qualname__:
        raise TypeError(f"define {subject.__name__} outside a function: another process loads it")
    module = sys.modules[subject.__module__]
    # A path works from any directory, but only a module's name keeps its relative imports working.
    is_in_package = module.__package__ and module.__package__ in sys.modules
    has_package = is_in_package and hasattr(sys.modules[str(module.__package__)], "__file__")
    source = module.__name__ if has_package else os.path.abspath(inspect.getfile(subject))
    return f"{source}:{subject.__qualname__}"


def program() -> str:
    """The program that was installed with this package, or else the one on the PATH."""
    with suppress(metadata.PackageNotFoundError):
        for file in metadata.files("cobblespec") or []:
            if file.name == "cobblespec":
                return os.path.normpath(str(file.locate()))
    if found := shutil.which("cobblespec"):
        return found
    raise CouldNotCheck("the program `cobblespec` is not installed, and not on the PATH")
