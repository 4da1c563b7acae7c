//! The parser of history files, and the fast judge behind it, against the spec.

#![no_main]

use cobbledb_conformance::Error;
use cobbledb_conformance::history::{self, History};
use cobbledb_jsonl::Reader;
use cobbledb_spec::{Isolation, MergeRule, Op, Trace};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| run(bytes));

fn run(bytes: &[u8]) {
    // The length picks the settings, so that an input is a history file and nothing more.
    let level = Isolation::ALL[bytes.len() % Isolation::ALL.len()];
    let rule = [MergeRule::ObservedReset, MergeRule::CommitOrder][bytes.len() % 2];
    let history = match History::read("input", bytes, level) {
        Ok(history) => history,
        Err(error) => return assert!(error.to_string().starts_with("input:"), "{error}"),
    };
    let mut trace = Trace::new(Vec::new(), rule);
    let mut lines = Reader::new("input", bytes, usize::MAX >> 2);
    while let Some(line) = lines.next_line().expect("it has been read once") {
        let Some(txn) = history::parse(line, level).expect("it has been parsed once") else {
            // With times, the spec has its say within the judge.
            let verdict = history.try_verify(rule);
            return assert!(!matches!(verdict, Err(Error::Disagreement(_))), "{verdict:?}");
        };
        trace.transactions.push(txn);
    }
    compare(history, &trace);

    // Most changes to a file make a read wrong, which hides any conflict or cycle.
    let (trace, mut file) = (with_right_reads(&trace), Vec::new());
    for txn in &trace.transactions {
        history::write(&mut file, txn).expect("memory does not fail");
    }
    compare(History::read("output", &file[..], level).expect("it was written so"), &trace);
}

fn compare(history: History, trace: &Trace) {
    match history.verify(trace.rule) {
        Ok(_) => assert_eq!(trace.broken(), None, "the judge missed a violation in {trace:?}"),
        Err(violation) => {
            let story = violation.to_string();
            assert!(trace.breaks(violation.proposition()), "a false alarm: {story}");
            assert!(!violation.transactions().is_empty(), "it names no transaction: {story}");
        }
    }
}

fn with_right_reads(trace: &Trace) -> Trace {
    let mut right = trace.clone();
    for (txn, asked) in right.transactions.iter_mut().zip(&trace.transactions) {
        for (step, op) in txn.ops.iter_mut().enumerate() {
            match op {
                Op::Get(key, value) => *value = trace.value_due(asked, step, key),
                Op::Scan(range, entries) => *entries = trace.entries_due(asked, step, range),
                _ => {}
            }
        }
    }
    right
}
