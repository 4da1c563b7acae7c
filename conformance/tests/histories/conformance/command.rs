//! `cobblespec verify` and `cobblespec elle`, as a user runs them.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

/// The exit status, and all that was printed.
fn cobblespec(dir: &Path, args: &str, stdin: Stdio) -> (Option<i32>, String) {
    let program = env!("CARGO_BIN_EXE_cobblespec");
    let args = args.split(' ').map(|word| if word == "cobblespec" { program } else { word });
    let output = Command::new(program).args(args).current_dir(dir).stdin(stdin).output().unwrap();
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn the_sessions_in_the_manual_print_what_it_shows() {
    let page = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/histories.md");
    let page = fs::read_to_string(page).unwrap();
    let dir = tempfile::tempdir().unwrap();
    let mut statuses = Vec::new();
    for block in page.split("```").filter_map(|block| block.strip_prefix("console")) {
        for (line, shown) in block.split("\n$ ").filter_map(|entry| entry.split_once('\n')) {
            match line.split_once(' ').unwrap() {
                ("cat", file) => fs::write(dir.path().join(file), shown).unwrap(),
                ("cobblespec", args) => {
                    let (status, printed) = cobblespec(dir.path(), args, Stdio::null());
                    assert_eq!(printed.trim_end(), shown.trim_end(), "{line}");
                    statuses.push(status.unwrap());
                }
                _ => panic!("this test cannot run `{line}`"),
            }
        }
    }
    assert_eq!(statuses, [0, 1, 0, 1, 1]);
}

#[test]
fn a_history_in_utf16_on_standard_input_is_judged() {
    let dir = tempfile::tempdir().unwrap();
    let text = "\u{feff}{\"txn\":1,\"st\":2,\"ct\":1,\"ops\":[]}\r\n\r\n";
    let path = dir.path().join("piped");
    fs::write(&path, Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes))).unwrap();
    let stdin = fs::File::open(path).unwrap().into();
    let (status, printed) = cobblespec(dir.path(), "verify - --isolation causal", stdin);
    assert!(status == Some(1) && printed.contains("snapshot_precedes_commit"), "{printed}");
}

#[test]
fn a_pass_says_so_when_a_weaker_commit_kept_cycles_from_being_checked() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("h"), r#"{"txn":1,"st":1,"isolation":"causal","ops":[]}"#).unwrap();
    let (status, printed) =
        cobblespec(dir.path(), "verify h --isolation serializable", Stdio::null());
    assert!(status == Some(0) && printed.contains("Cycles were not looked for"), "{printed}");
}

#[test]
fn what_cannot_be_judged_exits_with_2_and_the_cause() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("bad"), "\n{\"txn\":1}").unwrap();
    for (args, cause) in [
        ("verify bad --isolation causal", "bad:2: missing field `st`"),
        ("verify absent --isolation causal", "absent: cannot open"),
        ("verify - --isolation causal", "standard input: the history has no transaction"),
        ("verify bad", "--isolation"),
        ("verify bad --isolation strict", "use causal, snapshot or serializable"),
        ("verify bad --isolation causal --merge sum", "commit_order"),
    ] {
        let (status, printed) = cobblespec(dir.path(), args, Stdio::null());
        assert!(status == Some(2) && printed.contains(cause), "{args} gave {printed}");
    }
}

#[test]
fn the_exports_in_the_manual_get_the_opinions_that_it_shows() {
    let page = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/elle.md");
    let page = fs::read_to_string(page).unwrap();
    let (mut history, mut opinions) = (String::new(), 0);
    for line in page.lines() {
        if let Some(args) =
            line.strip_prefix("cobblespec ").and_then(|l| l.strip_suffix(" > run.json"))
        {
            let (status, printed) = cobblespec(".".as_ref(), args, Stdio::null());
            assert_eq!(status, Some(0), "{printed}");
            history = printed;
        } else if let Some(rest) = line.strip_prefix("adya check -m list-append -c ") {
            let (model, comment) = rest.split_once(' ').unwrap();
            let report = super::elle::opinion(&history, model);
            assert_eq!(report.valid == adya::Valid::True, comment.ends_with("# valid"), "{line}");
            opinions += 1;
        }
    }
    assert_eq!(opinions, 3);
}
