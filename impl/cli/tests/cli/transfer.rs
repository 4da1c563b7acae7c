//! Export and import.

use std::{fs, io::Write, process::Stdio};

use cobbledb::{Db, MAX_KEY_BYTES, MAX_TRANSACTION_BYTES, MAX_VALUE_BYTES, Value};

use crate::sandbox::{Sandbox, signal};

fn entries(sandbox: &Sandbox, dir: &str) -> Vec<(Vec<u8>, Value)> {
    let snapshot = Db::open(sandbox.path(dir)).unwrap().snapshot().unwrap();
    snapshot.range(..).map(Result::unwrap).collect()
}

fn pipe(sandbox: &Sandbox, from: &str, to: &str) -> String {
    let mut export = sandbox.command(&format!("export {from}")).spawn().unwrap();
    let records = export.stdout.take().unwrap();
    let import = sandbox.command(&format!("import {to}")).stdin(records).output().unwrap();
    assert!(export.wait().unwrap().success() && import.status.success(), "{import:?}");
    String::from_utf8(import.stdout).unwrap()
}

#[test]
fn every_kind_of_key_and_value_survives_the_round_trip() {
    let sandbox = Sandbox::new();
    let db = Db::open(sandbox.path("db")).unwrap();
    let mut txn = db.begin().unwrap();
    for byte in 0..=255 {
        txn.put([byte], vec![byte; 3]).unwrap();
    }
    for text in ["5", "null", "#", "\u{feff}", "\u{2028}\r\n", r#"{"hex":"00"}"#, &"[".repeat(99)] {
        txn.put(text, text).unwrap();
    }
    for count in [0, -1, i64::MIN, i64::MAX] {
        txn.put(count.to_be_bytes(), count).unwrap();
    }
    txn.put(vec![0; MAX_KEY_BYTES], "").unwrap();
    txn.commit().unwrap();
    db.close().unwrap();

    assert_eq!(pipe(&sandbox, "db", "copy"), "stored 266 records\n");
    assert_eq!(entries(&sandbox, "copy"), entries(&sandbox, "db"));
}

#[test]
fn an_empty_database_survives_the_round_trip() {
    let sandbox = Sandbox::new();
    Db::open(sandbox.path("db")).unwrap().close().unwrap();
    assert_eq!(pipe(&sandbox, "db", "copy"), "stored 0 records\n");
    assert_eq!(sandbox.ok("scan copy"), "");
}

#[test]
fn the_largest_values_and_more_than_a_transaction_holds_are_imported() {
    let sandbox = Sandbox::new();
    let (value, count) = (vec![b'v'; MAX_VALUE_BYTES], MAX_TRANSACTION_BYTES / MAX_VALUE_BYTES);
    let record =
        |key| [format!(r#"{{"key":"{key}","value":""#).as_bytes(), &value, b"\"}\n"].concat();
    let mut import = sandbox.command("import db").stdin(Stdio::piped()).spawn().unwrap();
    let mut input = import.stdin.take().unwrap();
    (0..count).for_each(|key| input.write_all(&record(key)).unwrap());
    drop(input);
    assert_eq!(import.wait_with_output().unwrap().stdout, b"stored 4 records\n");
    assert!(sandbox.bytes("scan db --json --from 3") == record(3));
}

#[test]
fn every_encoding_of_a_file_stores_the_same() {
    let sandbox = Sandbox::new();
    let text =
        "\u{feff}# stock\r\n\r\n{\"key\":\"é𝄞\",\"value\":1}\r\n{\"value\":\"\",\"key\":\"b\"}";
    let utf16 = |order: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(order));
    for (dir, bytes) in
        [("8", text.into()), ("le", utf16(u16::to_le_bytes)), ("be", utf16(u16::to_be_bytes))]
    {
        sandbox.write("in.jsonl", bytes);
        sandbox.ok(&format!("import {dir} in.jsonl"));
        assert_eq!(sandbox.ok(&format!("scan {dir}")), "b\t\né𝄞\t1\n");
    }
}

#[test]
fn a_bad_record_is_named_with_all_before_it_stored_and_none_after() {
    let long_key = format!(r#"{{"key":"{}","value":1}}"#, "k".repeat(MAX_KEY_BYTES + 1));
    for (record, cause) in [
        (r#"{"key":"b"}"#, "missing field `value`"),
        (r#"{"key":"b","value":1,"ttl":5}"#, "unknown field `ttl`"),
        (r#"{"key":"b","value":{"hex":"ff","ttl":60}}"#, "unknown field `ttl`"),
        (r#"{"key":{"type":1,"hex":"ff"},"value":1}"#, "unknown field `type`"),
        (r#"{"key":"","value":1}"#, "must not be empty"),
        (r#"{"key":"b","value":true}"#, "boolean"),
        (r#"{"key":"b","val"#, "the line ends"),
        (&long_key, "key is over the limit"),
    ] {
        let sandbox = Sandbox::new();
        let good = |key| format!(r#"{{"key":"{key}","value":1}}"#);
        sandbox.write("in.jsonl", format!("{}\n\n{record}\n{}\n", good("a"), good("c")));
        let message = sandbox.fails("import db in.jsonl", 2, cause);
        assert!(message.starts_with("cobbledb: in.jsonl:3: "), "{message}");
        assert!(message.ends_with("stored 1 record: all up to line 1, and none after\n"));
        assert_eq!(sandbox.ok("scan db"), "a\t1\n");
    }
}

#[test]
fn a_file_of_another_format_is_named_and_creates_no_database() {
    let sandbox = Sandbox::new();
    for (start, format) in [
        (&b"key,value"[..], "CSV"),
        (b"\"key\";\"value\"", "CSV"),
        (b"a\tx", "TSV"),
        (br#"[{"key":"a","value":"x"}]"#, "a JSON array"),
        (b"[\n  {", "a JSON array"),
        (b"{\n  \"key\": 1", "JSON that is spread over lines"),
        (br#"{:key "a" :value "x"}"#, "EDN"),
        (br#"[{:key "a"}]"#, "EDN"),
        (b"{'key': 'a'}", "Python"),
        (b"<?xml version", "XML"),
        (b"- key: a", "YAML"),
        (b"INSERT INTO t VALUES (1, 2);", "SQL"),
        (b"SQLite format 3\0\xff", "an SQLite database"),
        (b"\x28\xb5\x2f\xfd", "a zstd file"),
    ] {
        sandbox.write("in", start);
        let message = sandbox.fails("import db in", 2, &format!("looks like {format}"));
        assert!(message.ends_with("stored nothing\n"), "{message}");
    }
    assert!(!sandbox.path("db").exists());
}

#[test]
fn a_later_record_wins_and_null_deletes() {
    let sandbox = Sandbox::new();
    sandbox.ok("put db a old");
    let records = [("a", "null"), ("b", "1"), ("b", "2")];
    sandbox
        .write("in", records.map(|(k, v)| format!("{{\"key\":\"{k}\",\"value\":{v}}}\n")).concat());
    assert_eq!(
        sandbox.ok("import db in --json"),
        "{\"deletes\":1,\"last_line\":3,\"records\":3}\n"
    );
    assert_eq!(sandbox.ok("scan db"), "b\t2\n");
}

#[test]
fn an_interrupted_import_says_exactly_what_it_stored() {
    let sandbox = Sandbox::new();
    let mut import = sandbox.command("import db --json").stdin(Stdio::piped()).spawn().unwrap();
    let mut input = import.stdin.take().unwrap();
    // A pipe holds little, so when this returns, the first batch has long been read.
    let value = "v".repeat(50_000);
    (0..150).for_each(|key| writeln!(input, r#"{{"key":"{key}","value":"{value}"}}"#).unwrap());
    signal(&import, "INT");

    let output = import.wait_with_output().unwrap();
    let report: serde_json::Value = serde_json::from_slice(&output.stderr).unwrap();
    assert_eq!((output.status.code(), report["error"].as_str()), (Some(2), Some("interrupted")));
    let stored = entries(&sandbox, "db").len();
    assert!(stored > 0 && report["records"] == stored && report["last_line"] == stored, "{report}");
}

#[test]
fn an_import_that_fills_the_disk_says_what_is_stored() {
    let sandbox = Sandbox::new();
    let value = "v".repeat(4 << 20);
    let records = [1, 2, 3].map(|key| format!("{{\"key\":\"{key}\",\"value\":\"{value}\"}}\n"));
    sandbox.write("in", records.concat());
    let output = sandbox.command_on_full_disk("import db in").output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    let due = "stored 1 record: all up to line 1, and none after\n";
    assert!(output.status.code() == Some(2) && message.ends_with(due), "{message}");
    assert_eq!(sandbox.ok("scan db --keys-only"), "1\n");
}

#[test]
fn export_overwrites_no_file() {
    let sandbox = Sandbox::new();
    sandbox.ok("put db k v");
    sandbox.write("out.jsonl", "mine");
    sandbox.fails("export db out.jsonl", 2, "exists");
    assert_eq!(fs::read(sandbox.path("out.jsonl")).unwrap(), b"mine");
}

#[test]
fn export_writes_to_devices_pipes_and_descriptors() {
    let sandbox = Sandbox::new();
    sandbox.ok("put db k v");
    let record = "{\"key\":\"k\",\"value\":\"v\"}\n";
    assert_eq!(sandbox.ok("export db /dev/null"), "wrote 1 record to /dev/null\n");
    assert_eq!(sandbox.ok("export db /dev/stdout"), record);
    sandbox.fails("export db /dev/full", 2, "cannot write to /dev/full");

    let run = |script, line| sandbox.command_after(script, line).output().unwrap().stdout;
    run("exec 3>file", "export db /dev/fd/3");
    assert_eq!(fs::read_to_string(sandbox.path("file")).unwrap(), record);
    let piped = run("mkfifo pipe; { timeout 50 cat pipe & }", "export db pipe");
    assert!(String::from_utf8(piped).unwrap().contains(record));
}
