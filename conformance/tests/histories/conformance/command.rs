//! `cobblespec verify` and `cobblespec elle`, as a user runs them.

use std::fs;

use crate::support::{Sandbox, assert_says, blocks, page};

#[test]
fn the_sessions_in_the_manual_print_what_it_shows() {
    let (sandbox, mut statuses) = (Sandbox::new(), Vec::new());
    for block in blocks("histories.md", "console") {
        for (line, shown) in block[2..].split("\n$ ").filter_map(|entry| entry.split_once('\n')) {
            match line.split_once(' ').unwrap() {
                ("cat", file) => fs::write(sandbox.path(file), shown).unwrap(),
                ("cobblespec", args) => {
                    let (status, printed) = sandbox.output(args, b"");
                    assert_eq!(printed.trim_end(), shown.trim_end(), "{line}");
                    statuses.push(status.unwrap());
                }
                _ => panic!("this test cannot run `{line}`"),
            }
        }
    }
    assert_eq!(statuses, [0, 1, 0, 1, 1, 1]);
}

#[test]
fn a_history_in_utf16_on_standard_input_is_judged() {
    let text = "\u{feff}{\"txn\":1,\"st\":2,\"ct\":1,\"ops\":[]}\r\n\r\n";
    let input = Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    let (status, printed) = Sandbox::new().output("verify - --isolation causal", &input);
    assert!(status == Some(1) && printed.contains("snapshot_precedes_commit"), "{printed}");
}

#[test]
fn a_pass_says_so_when_a_weaker_commit_kept_cycles_from_being_checked() {
    let input = br#"{"txn":1,"st":1,"isolation":"causal","ops":[]}"#;
    let (status, printed) = Sandbox::new().output("verify - --isolation serializable", input);
    assert!(status == Some(0) && printed.contains("Cycles were not looked for"), "{printed}");
}

#[test]
fn what_cannot_be_judged_exits_with_2_and_the_cause() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("bad"), "\n{\"txn\":1}").unwrap();
    for (args, cause) in [
        ("verify bad --isolation causal", "bad:2: missing field `st`"),
        ("verify absent --isolation causal", "absent: cannot open"),
        ("verify - --isolation causal", "standard input: the history has no transaction"),
        ("verify bad", "--isolation"),
        ("verify bad --isolation strict", "use causal, snapshot or serializable"),
        ("verify bad --isolation causal --merge sum", "commit_order"),
    ] {
        assert_says(&sandbox.run(args, 2), &[cause]);
    }
}

#[test]
fn the_exports_in_the_manual_get_the_opinions_that_it_shows() {
    let (mut history, mut opinions) = (String::new(), 0);
    for line in page("elle.md").lines() {
        if let Some(args) =
            line.strip_prefix("cobblespec ").and_then(|l| l.strip_suffix(" > run.json"))
        {
            history = Sandbox::new().run(args, 0);
        } else if let Some(rest) = line.strip_prefix("adya check -m list-append -c ") {
            let (model, comment) = rest.split_once(' ').unwrap();
            let report = super::elle::opinion(&history, model);
            assert_eq!(report.valid == adya::Valid::True, comment.ends_with("# valid"), "{line}");
            opinions += 1;
        }
    }
    assert_eq!(opinions, 3);
}
