"""A small store on real files, with a log, tables and a MANIFEST, as a subject.

It is right unless its arguments name a bug. Others choose how it writes its log, or what it promises.
"""

import json
import os
import sys
import zlib

WORDS = set(sys.argv[1:])
BUFFERED = "buffered" in WORDS
PAGE = 4096
HEADER = 8
MAPPED_BYTES = 64 << 20


def write_all(fd, data, write=os.write):
    while data:
        count = write(fd, data)
        data = b"" if "short_write_is_ignored" in WORDS else data[count:]


def read_all(path):
    with open(path, "rb") as file:
        return file.read()


class Log:
    """Appends with `write`, and syncs with `fdatasync`."""

    flags = os.O_WRONLY | os.O_APPEND

    def __init__(self, path):
        self.path, self.end = path, 0
        self.fd = os.open(path, self.flags | os.O_CREAT)

    def append(self, data, sync):
        self.write(data)
        self.end += len(data)
        if sync:
            self.sync()

    def write(self, data):
        write_all(self.fd, data)

    def sync(self):
        try:
            os.fdatasync(self.fd)
        except OSError:
            if "failed_sync_is_tried_again" not in WORDS:
                raise
            os.fdatasync(self.fd)

    def close(self):
        os.close(self.fd)


class Scattered(Log):
    flags = os.O_WRONLY

    def write(self, data):
        write_all(self.fd, data, lambda fd, rest: os.writev(fd, [rest[:3], b"", rest[3:]]))


class SyncedByFlag(Log):
    flags = os.O_WRONLY

    def append(self, data, sync):
        fd, self.end = os.open(self.path, self.flags | os.O_DSYNC * sync), self.end + len(data)
        try:
            write_all(fd, data, lambda fd, rest: os.pwrite(fd, rest, self.end - len(rest)))
        finally:
            os.close(fd)


class Mapped(Log):
    flags = os.O_RDWR

    def __init__(self, path):
        import mmap

        super().__init__(path)
        os.posix_fallocate(self.fd, 0, MAPPED_BYTES)
        self.map = mmap.mmap(self.fd, MAPPED_BYTES)

    def write(self, data):
        self.map[self.end : self.end + len(data)] = data

    def sync(self):
        self.map.flush(0, self.end)

    def close(self):
        self.map.close()
        super().close()


class Threaded(Log):
    """Another thread writes, and this one syncs."""

    def write(self, data):
        from concurrent.futures import ThreadPoolExecutor

        with ThreadPoolExecutor(1) as pool:
            pool.submit(super().write, data).result()


class Delegated(Log):
    """The program `./append` writes to its standard output, and syncs that."""

    def append(self, data, sync):
        import subprocess

        command = ["./append", "sync"] if sync else ["./append"]
        if subprocess.run(command, input=data, stdout=self.fd, check=False).returncode:
            raise OSError("append failed")


LOGS = {log.__name__.lower(): log for log in [Scattered, SyncedByFlag, Mapped, Threaded, Delegated]}
LOG = next((LOGS[word] for word in WORDS & LOGS.keys()), Log)


def frame(record):
    body = json.dumps(record).encode()
    length = len(body) % (1 << 16 if "length_overflows" in WORDS else 1 << 32)
    return length.to_bytes(4, "little") + zlib.crc32(body).to_bytes(4, "little") + body


def records(path):
    """The records of a log, up to the first that is not whole."""
    with open(path, "rb") as file:
        while len(header := file.read(HEADER)) == HEADER:
            start, length = file.tell() - HEADER, int.from_bytes(header[:4], "little")
            body = file.read(min(length, 1 << 22))
            in_one_page = start // PAGE == (start + HEADER + length - 1) // PAGE
            is_trusted = "no_checksum" in WORDS or (in_one_page and "page_is_atomic" in WORDS)
            is_intact = is_trusted or zlib.crc32(body) == int.from_bytes(header[4:], "little")
            if 0 < length == len(body) and is_intact:
                yield json.loads(body)
            elif "torn_tail_blocks_opening" in WORDS:
                raise ValueError(f"{os.path.basename(path)} is corrupt")
            elif "damage_is_skipped" not in WORDS or not length:
                return


def applied(old, op, operand):
    if op != "incr":
        return operand
    return old if isinstance(old, str) else (old or 0) + operand


class Store:
    def __init__(self, directory):
        if "lives_beside" in WORDS:
            directory += ".d"
            os.makedirs(directory, exist_ok=True)
        self.dir, self.log, self.is_broken = directory, None, False
        # Each key has a timestamp and a value. `fresh` has those that are in no table.
        self.data, self.fresh, self.clock = {}, {}, 0
        if "pid_file" in WORDS:
            self.lock()
        names = sorted(os.listdir(directory))
        manifest = {"tables": [], "log": 0}
        if "MANIFEST" in names:
            manifest = json.loads(read_all(self.path("MANIFEST")))
        elif names and "first_open_is_fragile" in WORDS:
            raise ValueError("there is no MANIFEST")
        self.tables = manifest["tables"]
        self.number = max((int(name[:6]) for name in names if name[0] == "0"), default=0)
        self.data = self.merge(self.tables)
        if "timestamps_restart_too_low" not in WORDS:
            self.clock = max((time for time, _ in self.data.values()), default=0)
        logs = [
            name for name in names if name.endswith(".log") and int(name[:6]) >= manifest["log"]
        ]
        for log in logs[-1:] if "only_the_newest_log_is_replayed" in WORDS else logs:
            for record in records(self.path(log)):
                self.apply(*record)
        if logs and "commits_follow_a_torn_tail" in WORDS:
            self.log = LOG(self.path(logs[-1]))
            return
        if "recovery_removes_logs_first" in WORDS:
            self.remove(logs)
        if "unseen_call" in WORDS and "node" not in names:
            os.mknod(self.path("node"))
        # What was read may never have reached the disk, so it is written anew.
        self.flush()

    def lock(self):
        if os.path.exists(self.path("pid")):
            owner = read_all(self.path("pid")).decode().strip("\0")
            if owner and os.path.exists(f"/proc/{owner}"):
                raise ValueError(f"process {owner} has the lock")
        self.write_file("pid.tmp", os.getpid(), True)
        os.rename(self.path("pid.tmp"), self.path("pid"))

    def close(self):
        if self.log:
            self.log.close()
        if "pid_file" in WORDS:
            self.remove(["pid"])

    def path(self, name):
        return os.path.join(self.dir, name)

    def new_name(self, extension):
        self.number += 1
        return f"{self.number:06}.{extension}"

    def remove(self, names):
        for name in names:
            os.unlink(self.path(name))

    def merge(self, tables, is_compaction=False):
        merged = {}
        for table in tables:
            try:
                entries = json.loads(read_all(self.path(table)))
            except OSError:
                if not (is_compaction and "read_error_drops_a_table" in WORDS):
                    raise
                continue
            merged |= {
                key: new for key, new in entries.items() if new[0] >= merged.get(key, [0])[0]
            }
        return merged

    def apply(self, time, updates):
        self.clock = max(self.clock, time)
        for op, key, operand in updates:
            self.data[key] = self.fresh[key] = [time, applied(self.get(key), op, operand)]

    def get(self, key):
        return self.data.get(key, [0, None])[1]

    def commit(self, updates, sync=True):
        time, sync = self.clock + 1, sync and not BUFFERED and "commit_is_not_synced" not in WORDS
        parts = [[update] for update in updates] if "batch_is_split" in WORDS else [updates]
        for part in parts:
            self.log.append(frame([time, part]), sync and part is parts[-1])
        self.apply(time, updates)

    def sync(self):
        if "sync_does_nothing" not in WORDS:
            self.log.sync()

    def sync_directory(self):
        if "directory_is_not_synced" not in WORDS:
            fd = os.open(self.dir, os.O_RDONLY)
            try:
                os.fsync(fd)
            finally:
                os.close(fd)

    def write_file(self, name, contents, sync):
        fd = os.open(self.path(name), os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
        try:
            write_all(fd, json.dumps(contents).encode())
            if sync:
                os.fsync(fd)
        except OSError as error:
            if error.errno != 28 or "full_disk_is_ignored" not in WORDS:
                raise
        finally:
            os.close(fd)

    def flush(self, is_compaction=False):
        if self.log:
            self.log.sync()
            self.log.close()
        name, self.log = self.new_name("log"), None
        self.log = LOG(self.path(name))
        tables, entries = self.tables, self.fresh
        if is_compaction:
            tables, entries = [], self.merge(tables, is_compaction) | entries
        if "log_is_removed_too_early" in WORDS:
            self.remove(old for old in os.listdir(self.dir) if old.endswith(".log") and old != name)
        if entries:
            table = self.new_name("sst")
            self.write_file(table, entries, "table_is_not_synced" not in WORDS)
            tables = [*tables, self.path(table) if "absolute_paths" in WORDS else table]
        self.sync_directory()
        try:
            manifest = {"tables": tables, "log": int(name[:6])}
            is_hasty = "manifest_is_not_synced" in WORDS and os.path.exists(self.path("MANIFEST"))
            self.write_file("MANIFEST.tmp", manifest, not is_hasty)
            os.rename(self.path("MANIFEST.tmp"), self.path("MANIFEST"))
            self.sync_directory()
        except OSError:
            if entries and "failed_manifest_is_taken_as_undone" in WORDS:
                self.remove(tables[-1:])
            raise
        self.tables, self.fresh = tables, {}
        kept = {name, *map(os.path.basename, tables)}
        self.remove(
            old for old in sorted(os.listdir(self.dir)) if old[0] == "0" and old not in kept
        )

    def change(self, method, *arguments):
        if self.is_broken and "writes_go_on_after_an_error" not in WORDS:
            raise OSError("an earlier write failed")
        self.is_broken = True
        method(*arguments)
        self.is_broken = False


def hello():
    features = ["delete", "incr", "scan", "flush", "compact", "sync", "exact_conflicts"]
    features += ["keyspaces"] if "spaces" in WORDS else []
    promises = [
        "prefix_after_power_loss" if BUFFERED else "survives_power_loss",
        "survives_io_errors",
    ]
    features += ["persistent", "survives_kill"] if "modest" in WORDS else promises
    return {"name": "store", "isolation": "causal", "merge": "commit_order", "features": features}


def answer(request):
    global store, txns
    space = request.get("space", 0)
    # The key "2" is there while that space is, and "2/a" is its key "a".
    prefix = f"{space}/" if "spaces" in WORDS else ""
    if space and request["op"] != "create_space" and store.get(str(space)) is None:
        raise ValueError(f"there is no space {space}")
    match request:
        case {"op": "hello"}:
            return hello()
        case {"op": "open", "dir": directory}:
            old, store, txns = store, None, {}
            if old:
                old.close()
            store = Store(directory)
        case {"op": "begin", "txn": txn}:
            txns[txn] = ({key: store.get(key) for key in store.data}, [])
        case {"op": "get", "txn": txn, "key": key}:
            return {"value": txns[txn][0].get(prefix + key)}
        case {"op": "scan", "txn": txn}:
            low, high = request.get("from") or "", request.get("to")
            rows = [row for row in txns[txn][0].items() if row[0].startswith(prefix)]
            rows = [(key.removeprefix(prefix), value) for key, value in rows if value is not None]
            rows = [row for row in rows if row[0] >= low]
            return {"entries": sorted(row for row in rows if high is None or row[0] < high)}
        case {"op": "put" | "delete" | "incr" as op, "txn": txn, "key": key}:
            (view, updates), operand = txns[txn], request.get("value", request.get("by"))
            key = prefix + key
            view[key] = applied(view.get(key), op, operand)
            updates.append([op, key, operand])
        case {"op": "commit", "txn": txn}:
            if updates := txns.pop(txn)[1]:
                store.change(store.commit, updates)
        case {"op": "abort", "txn": txn}:
            txns.pop(txn, None)
        case {"op": "create_space"}:
            sync = "new_space_is_not_synced" not in WORDS
            store.change(store.commit, [["put", str(space), "exists"]], sync)
        case {"op": "drop_space"}:
            keys = [key for key in store.data if key.split("/")[0] == str(space)]
            store.change(store.commit, [["delete", key, None] for key in keys])
        case {"op": "sync"}:
            store.change(store.sync)
        case {"op": "flush" | "compact" as op}:
            store.change(store.flush, op == "compact")
    return {}


store, txns = None, {}
for line in sys.stdin.buffer:
    try:
        reply = answer(json.loads(line))
    except (OSError, ValueError) as error:
        if isinstance(error, OSError) and "exits_on_an_error" in WORDS:
            raise
        if isinstance(error, OSError) and "stalls_on_an_error" in WORDS:
            sys.stdin.read()
        reply = {"error": "failed", "message": repr(error)}
        if "keeps_a_diary" in WORDS:
            try:
                with open("diary", "a") as diary:
                    print(error, file=diary, flush=True)
                    os.fsync(diary.fileno())
            except OSError:
                print("this is no reply, and ends the check")
    print(json.dumps(reply), flush=True)
