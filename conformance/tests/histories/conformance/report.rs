//! The web page that explains a failure.

use std::fs;

use cobbledb_conformance::{Begin, BuiltIn, Check, Isolation, KeyRange, Scenario, Step, Value};

use super::flawed::unisolated;
use crate::support;

fn page_of(check: &Check, scenario: &Scenario) -> String {
    let dir = tempfile::tempdir().unwrap();
    let mut failure = check.replay(scenario).unwrap().expect("the scenario fails");
    failure.save(dir.path(), 1).unwrap();
    assert!(failure.to_string().contains("report.html"));
    fs::read_to_string(dir.path().join("report.html")).unwrap()
}

fn page(steps: Vec<Step>) -> String {
    page_of(&unisolated("flawed").isolation(Isolation::Causal), &Scenario::new(steps))
}

/// What a reader sees, with one space for each run of tags.
fn text(page: &str) -> String {
    let body = page.split_once("<main>").unwrap().1;
    let texts = body.split('<').filter_map(|tag| Some(tag.split_once('>')?.1));
    let text = Vec::from_iter(texts.flat_map(str::split_whitespace)).join(" ");
    "\"'<>&"
        .chars()
        .fold(text, |text, c| text.replace(&format!("&#{};", u32::from(c)), &c.to_string()))
}

fn assert_shows(page: &str, phrases: &[&str]) {
    support::assert_says(&text(page), phrases);
}

fn begin(txn: u64) -> Step {
    Step::Begin(Begin::new(txn))
}

fn get(txn: u64, key: &str) -> Step {
    Step::Get { txn, key: key.into() }
}

fn put(txn: u64, key: &str, value: impl Into<Value>) -> Step {
    Step::Put { txn, key: key.into(), value: value.into() }
}

fn incr(txn: u64, key: &str, by: i64) -> Step {
    Step::Incr { txn, key: key.into(), by }
}

fn commit(txn: u64) -> Step {
    Step::Commit { txn, crash: false }
}

#[test]
fn a_wrong_read_comes_with_the_versions_that_make_up_the_value_due() {
    #[rustfmt::skip]
    let page = page(vec![
        begin(1), incr(1, "n", 50), commit(1),
        begin(2), begin(3), incr(2, "n", 10), commit(2), put(3, "n", 1), commit(3), Step::Flush,
        begin(4), begin(5), put(5, "n", 7), commit(5),
        begin(6), incr(6, "n", 0), Step::Abort { txn: 6 },
        get(4, "n"),
    ]);
    assert_shows(
        &page,
        &[
            "read 7 due 11",
            "T1 1 1 incr by 50 overwritten",
            "T2 2 2 incr by 10 an increment that counts",
            "T3 2 3 put 1 the assignment that counts",
            "T5 4 4 put 7 committed after the snapshot this was read",
            "T6 5 aborted incr by 0 did not commit",
            "A read returns the valuation at its snapshot.",
            "Timeline",
            "T4 st 4 running",
        ],
    );
    // T1 to T2 and T3, each of those to T4 and T5, and T5 to T6.
    assert_eq!(page.matches("class='arrow'").count(), 7);
}

fn anomaly(path: &str, runs_at: Isolation) -> String {
    let path = support::path(&format!("conformance/scenarios/anomalies/{path}.jsonl"));
    page_of(&BuiltIn::Map.check(runs_at), &Scenario::open(path).unwrap())
}

#[test]
fn a_cycle_comes_with_the_reason_for_each_link() {
    assert_shows(
        &anomaly("serializable/g2-read-only", Isolation::Snapshot),
        &[
            r#"T2 must precede T3 , because it read "poll" without seeing"#,
            r#"T3 must precede T4 , because it updated "poll" before T4 read it"#,
            r#"T4 must precede T2 , because it read "ballot/2" without seeing"#,
        ],
    );
}

#[test]
fn a_write_conflict_shows_both_commits() {
    assert_shows(
        &anomaly("snapshot/p4-lost-update", Isolation::Causal),
        &[
            r#"put "rice, figs" committed after the snapshot"#,
            r#"put "rice, tea" committed last"#,
            "cobblespec replay",
        ],
    );
}

#[test]
fn a_disordered_scan_shows_the_key_that_is_out_of_place() {
    let scan = Step::Scan { txn: 1, range: KeyRange::default(), reverse: true };
    assert_shows(
        &page(vec![begin(1), put(1, "a", 1), put(1, "b", 2), scan]),
        &[r#"2 "b" out of order"#],
    );
}

const HOSTILE: &str = "</pre></svg></title><script>x</script><img src=x>\"'&lt;\u{202e}\u{1b}[2J";

fn assert_is_inert(page: &str) {
    assert!(text(page).contains("<script>x</script>"));
    for forbidden in ["<script", "<img", "</pre></svg>", "&lt;", "\u{202e}", "\u{1b}", "://"] {
        assert!(!page.contains(forbidden), "{forbidden:?} is in the page");
    }
}

#[test]
fn hostile_names_keys_and_values_stay_text() {
    let steps = vec![
        begin(1),
        begin(2),
        put(1, HOSTILE, HOSTILE),
        put(1, "<img>", "<script>"),
        get(2, HOSTILE),
    ];
    assert_is_inert(&page_of(&unisolated(HOSTILE), &Scenario::new(steps)));
}

#[cfg(unix)]
#[test]
fn a_hostile_log_stays_text_even_if_no_step_ran() {
    let script = r#"read hello; echo '{"name":"x","isolation":"causal"}'; read open; printf %s "$0" >&2; exit 3"#;
    let page =
        page_of(&Check::command(["sh", "-c", script, HOSTILE]), &Scenario::new(vec![begin(1)]));
    assert_is_inert(&page);
    assert_shows(&page, &["The subject's log </pre></svg>"]);
}

#[test]
fn a_long_run_gives_a_small_page_that_keeps_what_bears_on_the_failure() {
    let mut steps = vec![begin(1), put(1, "n", 1000), commit(1)];
    for txn in 2..3000 {
        let update =
            if txn % 10 == 0 { incr(txn, "n", 1) } else { put(txn, "other", "x".repeat(1000)) };
        steps.extend([begin(txn), update, commit(txn)]);
    }
    steps.extend([begin(3000), begin(3001), incr(3001, "n", 5), get(3000, "n")]);
    let page = page(steps);
    assert!(page.len() < 100_000, "{} bytes", page.len());
    assert_shows(
        &page,
        &[
            "read 1304 due 1299",
            "put 1000 the assignment that counts",
            "271 more updates are not listed",
            r#"T3001 incr "n" by 5"#,
            "of 9001 that bear most",
        ],
    );
}
