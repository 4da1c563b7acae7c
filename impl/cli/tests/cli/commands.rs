//! The data commands, but for export and import.

use std::{ffi::OsStr, fs, os::unix::ffi::OsStrExt};

use cobbledb::{Db, MAX_KEY_BYTES};
use serde_json::Value;

use crate::{client::Server, sandbox::Sandbox};

const READERS: [&str; 5] = ["get db k", "scan db", "export db", "stats db", "verify db"];

#[test]
fn commands_that_need_a_database_create_none() {
    let sandbox = Sandbox::new();
    let others =
        ["delete db k", "compact db", "backup db copy", "salvage db new", "export db out.jsonl"];
    for line in READERS.into_iter().chain(others) {
        sandbox.fails(line, 2, "there is no database at");
    }
    assert_eq!(sandbox.files(""), []);
}

#[test]
fn bad_input_is_named_and_creates_no_database() {
    let sandbox = Sandbox::new();
    for (line, cause) in [
        ("put db '' v", "must not be empty"),
        (&format!("put db {} v", "k".repeat(MAX_KEY_BYTES + 1)), "key is over the limit"),
        ("put db k --file /dev/zero", "value is over the limit"),
        ("put db k --file absent", "cannot read absent"),
        ("put db k ten --counter", "\"ten\" is not a signed 64-bit integer"),
        ("put db --hex 6b f", "\"f\" is not hex"),
        ("put db k --couter", "unexpected argument"),
        ("incr db k 9223372036854775808", "not a signed 64-bit integer"),
        ("delete db --prefix ''", "leave none empty"),
        ("delete db k --prefix k", "cannot be used with"),
        ("import db absent", "cannot read absent"),
        ("serve db --listen 127.0.0.1:0 --memtable-size lots", "such as 4096 or 64MiB"),
    ] {
        sandbox.fails(line, 2, cause);
    }
    assert_eq!(sandbox.files(""), []);
}

#[test]
fn a_folder_with_other_files_is_left_alone() {
    let sandbox = Sandbox::new();
    sandbox.write("notes.txt", "mine");
    sandbox.fails("put . k v", 2, "notes.txt is in the way");
    assert_eq!(sandbox.files("").len(), 1);
}

#[test]
fn after_a_kill_readers_change_nothing_and_a_backup_has_every_commit() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    server.send("PUT /v1/keys/k", "v").text(204);
    drop(server);

    let before = sandbox.files("db");
    READERS.into_iter().for_each(|line| _ = sandbox.ok(line));
    assert!(sandbox.ok("stats db").starts_with("live  1 ministore"));
    sandbox.ok("backup db copy");
    assert_eq!(sandbox.ok("salvage db saved"), "copied 1 key to saved\n");
    assert_eq!(sandbox.files("db"), before);
    assert_eq!(sandbox.ok("get copy k"), "v");
    sandbox.fails("backup db copy", 2, "is in the way");
    sandbox.fails("backup db ./db", 2, "the database itself");
}

#[test]
fn arguments_may_be_any_bytes_and_come_back_exactly() {
    let sandbox = Sandbox::new();
    let (key, value) = (OsStr::from_bytes(b"\xff\n"), OsStr::from_bytes(b"\x1b[2J\xfe\n"));
    assert!(sandbox.command("put db").args([key, value]).status().unwrap().success());
    assert_eq!(sandbox.bytes("get db --hex ff0a"), value.as_bytes());
    assert_eq!(sandbox.ok("scan db"), "\\xff\\n\t\\x1b[2J\\xfe\\n\n");

    sandbox.ok("put db -1 -2");
    sandbox.ok("put db -- --json ''");
    assert_eq!(sandbox.ok("scan db --prefix -"), "--json\t\n-1\t-2\n");
}

#[test]
fn a_counter_wraps_and_bytes_are_never_taken_for_one() {
    let sandbox = Sandbox::new();
    assert_eq!(sandbox.ok("incr db n -9223372036854775808"), "-9223372036854775808\n");
    assert_eq!(sandbox.ok("incr db n -1"), "9223372036854775807\n");
    sandbox.ok("put db text 5");
    sandbox.fails("incr db text 1", 2, "holds bytes");
    assert_eq!(sandbox.ok("get db text --json"), "{\"key\":\"text\",\"value\":\"5\"}\n");
}

#[test]
fn every_bound_of_a_scan_applies() {
    let sandbox = Sandbox::new();
    let db = Db::open(sandbox.path("db")).unwrap();
    for key in [&b"a"[..], b"a\xff", b"a\xff\xff", b"b", b"\xff", b"\xff\xff"] {
        db.put(key, "").unwrap();
    }
    db.close().unwrap();
    for (flags, keys) in [
        ("--hex --prefix 61ff", r"a\xff a\xff\xff"),
        ("--hex --prefix ff --reverse", r"\xff\xff \xff"),
        ("--hex --prefix 61 --from 6100 --to 61ffff", r"a\xff"),
        ("--from a --to b --reverse --limit 2", r"a\xff\xff a\xff"),
        ("--prefix '' --limit 1", "a"),
        ("--from b --to a", ""),
        ("--limit 0", ""),
    ] {
        let listed = sandbox.ok(&format!("scan db --keys-only {flags}"));
        assert_eq!(Vec::from_iter(listed.lines()).join(" "), keys, "{flags}");
    }
}

#[test]
fn a_prefix_or_a_range_is_deleted() {
    let sandbox = Sandbox::new();
    for key in ["a", "b", "k", "k1", "l"] {
        sandbox.ok(&format!("put db {key} v"));
    }
    assert_eq!(sandbox.ok("delete db --prefix k"), "deleted 2 keys\n");
    assert_eq!(sandbox.ok("delete db --hex --from 62 --to 6c --json"), "{\"deleted\":1}\n");
    assert_eq!(sandbox.ok("scan db --keys-only"), "a\nl\n");
}

#[test]
fn keys_that_are_printed_as_hex_can_be_given_back() {
    let sandbox = Sandbox::new();
    sandbox.ok("put db --hex ff00 6869");
    assert_eq!(sandbox.ok("scan db --print-hex"), "0xff00\t0x6869\n");
    assert_eq!(sandbox.ok("get db --hex 0xff00"), "hi");
    sandbox.fails(r"get db --hex \xff\x00", 2, "--print-hex");
    let idle = sandbox.command("scan db --hex").output().unwrap();
    assert!(idle.status.success() && idle.stderr.starts_with(b"cobbledb: --hex changed nothing"));
}

#[test]
fn no_message_repeats_an_argument_that_would_garble_a_terminal() {
    let sandbox = Sandbox::new();
    sandbox.ok("put db k v");
    for line in [
        "put db key two @",
        "put db k v --@",
        "@",
        "get @ k",
        "scan db --limit @",
        "serve db --isolation @",
        "import db no@",
        "export db out@",
        "backup db copy@",
    ] {
        let output = sandbox.command(&line.replace('@', "a\u{202e}\x1b[2J")).output().unwrap();
        let shown = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(shown.contains(r"a\u{202e}\x1b[2J"), "{line}: {shown:?}");
        assert!(!shown.contains(['\u{202e}', '\x1b']), "{line}: {shown:?}");
    }
}

#[test]
fn a_closed_pipe_is_no_error() {
    let sandbox = Sandbox::new();
    sandbox.ok("put db k v");
    for line in READERS {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = sandbox.command(line).stdout(writer).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{line}: {output:?}");
    }
}

#[test]
fn commands_take_turns_at_one_database() {
    let sandbox = Sandbox::new();
    let start = |_| sandbox.command("incr db n 1 --wait 600").spawn().unwrap();
    for mut child in Vec::from_iter((0..8).map(start)) {
        assert!(child.wait().unwrap().success());
    }
    assert_eq!(sandbox.ok("get db n"), "8\n");

    let _open = Db::open(sandbox.path("db")).unwrap();
    sandbox.fails("get db n --wait 0", 2, "is locked");
}

#[test]
fn damage_has_its_own_status_and_leaves_no_half_export() {
    let sandbox = Sandbox::new();
    sandbox.ok("put db key a-value-that-is-stored-as-it-is");
    let stats: Value = serde_json::from_str(&sandbox.ok("stats db --json")).unwrap();
    let name = stats["levels"][1]["ministores"][0]["file"].as_str().unwrap();
    let path = sandbox.path("db").join(name);
    let mut bytes = fs::read(&path).unwrap();
    let at = bytes.windows(7).position(|window| window == b"a-value").unwrap();
    bytes[at] ^= 1;
    fs::write(path, bytes).unwrap();

    for line in ["verify db", "get db key", "export db out.jsonl", "backup db copy"] {
        sandbox.fails(line, 3, name);
    }
    assert!(!sandbox.path("out.jsonl").exists() && !sandbox.path("out.jsonl.partial").exists());
}

#[test]
fn a_flipped_bit_strands_only_its_block() {
    let sandbox = Sandbox::new();
    let records = (1000..4000).map(|n| format!("{{\"key\":\"k{n}\",\"value\":\"v{n}\"}}\n"));
    sandbox.write("in", String::from_iter(records));
    sandbox.ok("import db in");
    let (path, mut bytes) = sandbox.files("db").remove(0);
    let middle = bytes.len() / 2;
    [100, middle].into_iter().for_each(|at| bytes[at] ^= 1);
    fs::write(path, bytes).unwrap();

    sandbox.fails("export db", 3, "cobbledb salvage DB NEW_DB");
    let listed = sandbox.fails("verify db", 3, "damaged in 2 places");
    assert_eq!(listed.matches("is corrupt at offset").count(), 2, "{listed}");
    let report: Value = serde_json::from_str(&sandbox.fails("verify db --json", 3, "")).unwrap();
    assert_eq!(report["damage"][0]["keys"]["from"], "k1000");

    let before = sandbox.files("db");
    let salvage = sandbox.command("salvage db new --json").output().unwrap();
    let report: Value = serde_json::from_slice(&salvage.stdout).unwrap();
    let saved = sandbox.ok("scan new").lines().count();
    assert!(salvage.status.code() == Some(3) && sandbox.files("db") == before);
    assert!((2000..3000).contains(&saved) && report["keys"] == saved, "{report}");

    for n in 0..30 {
        assert!(
            sandbox.command(&format!("put db k3999x{n} new")).output().unwrap().status.success()
        );
        assert_eq!(sandbox.ok(&format!("get db k3999x{n}")), "new");
    }
    sandbox.fails("compact db", 3, "salvage");
}
