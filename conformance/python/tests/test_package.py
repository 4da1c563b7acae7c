"""The installed package, as a user's tests call it. `.ci/packages` runs this on the wheel."""

import json
import socket
import subprocess
import sys

import pytest

import cobblespec
from cobblespec import CouldNotCheck, Subject, Violation, check, replay

QUICK = {"seed": 1, "cases": 20, "without": ["bulk"], "timeout": 60}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Dict(Subject):
    """No transactions, and with the argument `sticky` a bug."""

    isolation = "serializable"
    single_steps = True

    def __init__(self, bug=""):
        self.bug = bug

    def open(self, directory, seed):
        print("an engine's chatter is no reply")
        self.data = {}

    def get(self, txn, key):
        return self.data.get(key)

    def put(self, txn, key, value):
        if self.bug != "sticky" or key not in self.data:
            self.data[key] = value

    def scan(self, txn, start, stop, reverse):
        if start and stop and start > stop:
            raise cobblespec.Invalid
        within = (
            key for key in self.data if (start or b"") <= key and (stop is None or key < stop)
        )
        return [(key, self.data[key]) for key in sorted(within)]


class Misspelt(Dict):
    persistant = True


class Unfinished(Dict):
    def begin(self, begin):
        return None


def test_a_right_store_conforms():
    check(Dict, **QUICK)


def test_a_violation_shows_its_steps_and_replays():
    with pytest.raises(Violation, match=r'(?s)put "a".*put "a".*✗.*lookup_equals_valuation'):
        check(Dict, "sticky", **QUICK)
    with pytest.raises(Violation):
        replay("cobblespec-out/counterexample.jsonl", Dict, "sticky")
    replay("cobblespec-out/counterexample.jsonl", Dict)


@pytest.mark.parametrize(
    ("subject", "flags", "cause"),
    [
        (Misspelt, {}, "`persistant`.*`persistent`"),
        (Unfinished, {}, "must define `commit`"),
        (Dict, {"case": 3}, "--case"),
    ],
)
def test_a_mistake_in_the_adapter_is_no_verdict(subject, flags, cause):
    with pytest.raises(CouldNotCheck, match=cause):
        check(subject, **QUICK, **flags)


def test_a_class_that_no_other_process_can_load_is_refused():
    class Local(Dict):
        pass

    with pytest.raises(TypeError, match="outside a function"):
        check(Local)


def test_clients_share_the_open_store():
    def ask(requests, replies, **request):
        print(json.dumps(request), file=requests, flush=True)
        return json.loads(replies.readline())

    command = [sys.executable, "-m", "cobblespec", f"{__file__}:Dict"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        socket.create_server("clients", family=socket.AF_UNIX) as listener,
        subprocess.Popen(command, **pipes) as subject,
    ):
        main = subject.stdin, subject.stdout
        assert ask(*main, op="open", dir=".", seed=0) == {}
        for key in "ab":
            assert ask(*main, op="connect", path="clients") == {}
            with listener.accept()[0] as stream, stream.makefile("rw") as client:
                assert ask(client, client, op="put", key=key, value="1") == {}
        assert ask(*main, op="scan") == {"entries": [["a", "1"], ["b", "1"]]}
    assert subject.returncode == 0
