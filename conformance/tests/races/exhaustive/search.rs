//! Runs loom to the end of its search, or fails.

use std::{
    convert::identity,
    io::{self, Write},
    mem, panic,
    sync::{Arc, Mutex, Once, atomic::Ordering::Relaxed},
    thread,
};

use cobbledb::internal::Runtime;

use crate::common::{
    Reached, Verdict,
    runtime::{PAUSES, SLEEPS, runtime},
    setting,
};

/// In words. loom's own stacks are too small for a panic's backtrace.
const STACK: usize = 1 << 15;

// One spin is enough: it may see the round end or not, and more would add only more of the same.
runtime!(Loom on loom, shards: 1, spins: 1, stack: STACK, ordering: identity);
runtime!(
    /// Gives threads different shards of the pins and of each lock that readers take.
    ShardedLoom on loom, shards: 2, spins: 1, stack: STACK, ordering: identity
);
runtime!(
    /// Makes every load and store relaxed.
    RelaxedLoom on loom, shards: 1, spins: 1, stack: STACK, ordering: |_| Relaxed
);

/// How far a search goes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bound {
    /// How often an execution may switch away from a thread that could go on.
    preemptions: Option<usize>,
    /// A search that needs more executions than this fails.
    pub(crate) cap: usize,
}

impl Bound {
    pub(crate) const NONE: Self = Self { preemptions: None, cap: 1_000_000 };

    pub(crate) fn preemptions(count: usize) -> Self {
        match setting::<usize>("COBBLEDB_EXTRA_PREEMPTIONS") {
            Some(extra) => Self { preemptions: Some(count + extra), cap: usize::MAX },
            None => Self { preemptions: Some(count), ..Self::NONE },
        }
    }
}

/// Runs `execution` in every way within `bound`, and stops at its first failure.
pub(crate) fn explore(
    bound: Bound,
    execution: impl Fn() -> Verdict<Reached> + Send + Sync + 'static,
) -> Verdict<Reached> {
    report_panics_at_once();
    let mut model = loom::model::Builder::new();
    model.preemption_bound = bound.preemptions;
    // loom takes these from the environment, and passes when it meets them. It fails at the last.
    (model.max_permutations, model.max_duration, model.checkpoint_file) = (None, None, None);
    model.max_branches = 5_000;

    let search = Arc::new(Mutex::new(Search::default()));
    let (execution, shared) = (Arc::new(execution), search.clone());
    let checked = panic::catch_unwind(panic::AssertUnwindSafe(|| {
        model.check(move || {
            let (execution, search) = (execution.clone(), shared.clone());
            let on_a_larger_stack = Loom::spawn("first", move || {
                SLEEPS.set(0);
                PAUSES.set(0);
                let verdict = execution();
                search.lock().unwrap().count(verdict, bound);
            });
            Loom::join(on_a_larger_stack.unwrap()).unwrap();
            // Only a panic stops loom. It is safe here, where nothing of loom's is left to drop.
            if shared.lock().unwrap().failure.is_some() {
                panic::resume_unwind(Box::new(()));
            }
        });
    }));

    let Search { executions, reached, failure } = mem::take(&mut *search.lock().unwrap());
    println!("{executions} executions, preemptions: {:?}, {reached:?}", bound.preemptions);
    match (failure, checked) {
        (Some(failure), _) => Err(failure),
        (None, Err(panic)) => panic::resume_unwind(panic),
        (None, Ok(())) => Ok(reached),
    }
}

/// As [`explore`], where no execution may fail.
#[track_caller]
pub(crate) fn check(
    bound: Bound,
    execution: impl Fn() -> Verdict<Reached> + Send + Sync + 'static,
) -> Reached {
    explore(bound, execution).unwrap_or_else(|failure| panic!("{failure}"))
}

#[track_caller]
pub(crate) fn assert_wrong_read(verdict: Verdict<Reached>) {
    let failure = verdict.expect_err("the race should be found");
    println!("{failure}");
    assert!(failure.starts_with("lookup_equals_valuation"), "{failure}");
}

/// A deadlock makes loom abort the process, and what the test harness has captured is lost with it.
fn report_panics_at_once() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let captured = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            let _ =
                writeln!(io::stderr(), "{} {panic}", thread::current().name().unwrap_or("a test"));
            captured(panic);
        }));
    });
}

#[derive(Default)]
struct Search {
    executions: usize,
    reached: Reached,
    failure: Option<String>,
}

impl Search {
    fn count(&mut self, verdict: Verdict<Reached>, bound: Bound) {
        self.executions += 1;
        match verdict {
            Err(failure) => self.failure = Some(failure),
            Ok(_) if self.executions > bound.cap => {
                self.failure = Some(format!("the search hit its cap of {} executions", bound.cap));
            }
            Ok(reached) => self.reached.add(reached),
        }
    }
}
