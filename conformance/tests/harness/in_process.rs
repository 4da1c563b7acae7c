//! A subject in the harness's own process that panics or hangs.

use std::time::Duration;

use cobbledb_conformance::{
    Begin, Check, Hello, Isolation, Proposition, Subject, SubjectResult, Summary, Value,
};

/// Calls its function at every put.
struct Faulty(fn());

impl Subject for Faulty {
    type Txn = ();

    fn begin(&mut self, _: Begin) -> SubjectResult {
        Ok(())
    }

    fn get(&mut self, (): &mut (), _: &[u8]) -> SubjectResult<Option<Value>> {
        Ok(None)
    }

    fn put(&mut self, (): &mut (), _: &[u8], _: &Value) -> SubjectResult {
        self.0();
        Ok(())
    }

    fn commit(&mut self, (): ()) -> SubjectResult {
        Ok(())
    }
}

fn check(fault: fn(), timeout: Duration) -> Summary {
    let hello = Hello::new("faulty", Isolation::Causal);
    Check::new(hello, move |_, _| Ok(Faulty(fault))).timeout(timeout).run().unwrap()
}

#[test]
fn a_panic_is_a_violation_of_the_proposition_that_it_names() {
    let summary = check(|| panic!("proposition no_inversion is broken"), crate::support::PATIENCE);
    let failure = &summary.failures[0];
    assert_eq!(failure.proposition(), Some(Proposition::NoInversion));
    assert_eq!(failure.scenario().steps.len(), 2);
    assert!(failure.summary().contains("in_process.rs"), "{failure}");
}

#[test]
fn a_hang_is_a_violation_and_does_not_hang_the_check() {
    let summary = check(|| std::thread::sleep(Duration::MAX), Duration::from_millis(500));
    assert_eq!(summary.failures[0].kind(), "hang");
}
