//! A kill in the middle of a commit, and the reads that settle what came of it.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashSet};

use cobbledb_spec::Key;
use cobbledb_spec::machine::{Answer, Crash, Event, Request};

use super::{Runner, Sent};
use crate::oracle::Situation;
use crate::protocol::{Begin, Reply, Step, Transactions};
use crate::subject::Trouble;

impl<'a> Runner<'a, '_> {
    /// Kills the subject in a commit or a batch, and restarts it. Reading the keys that it updates then
    /// leaves the judge only the states in which it survived, or only those in which it did not.
    pub(super) fn crash_commit(
        &mut self,
        index: usize,
        step: &'a Step,
        request: Request,
    ) -> Result<(), Trouble> {
        let (place, txn) = (self.run.sent.len(), step.txn());
        self.run.sent.push(Sent { index: Some(index), step: Cow::Borrowed(step), reply: None });
        let reply = self.driver.kill(Some(step))?;
        let is_in_doubt = reply.is_none();
        reply.map(|reply| self.judge(request.clone(), reply)).transpose()?;
        self.restart(Event::Crash(Crash::Kill))?;
        if is_in_doubt {
            self.observe(Event::Call(request, Answer::Unknown))?;
        }
        self.observe(Request::Open(None).into())?;

        let has_survived =
            |runner: &Self| runner.run.judge.state().commit_order().last() == txn.as_ref();
        let mut survived = false;
        let probed = self.probe(index).into_iter().try_for_each(|step| {
            survived = has_survived(self);
            self.add(None, step).inspect(|()| survived = has_survived(self))
        });
        if is_in_doubt {
            self.run.sent[place].reply = survived.then_some(Reply::Done);
            self.run.tally.note(Situation::CrashedCommitKept, survived);
            self.run.tally.note(Situation::CrashedCommitLost, !survived);
        }
        probed
    }

    /// Steps that read all that the commit with this index updates.
    fn probe(&mut self, index: usize) -> Vec<Step> {
        let so_far = &self.scenario.steps[..=index];
        let mut keys: BTreeSet<(u64, &Key)> = BTreeSet::new();
        for own in so_far.iter().filter(|step| step.txn() == so_far[index].txn()) {
            keys.extend(own.updated_keys());
            if let Step::DeleteRange { range, .. } = own.bare() {
                let updated = so_far.iter().flat_map(Step::updated_keys);
                keys.extend(
                    updated.filter(|(space, key)| *space == own.space() && range.contains(key)),
                );
            }
        }
        let taken: HashSet<u64> = self.scenario.steps.iter().filter_map(Step::txn).collect();
        let mut number = || {
            self.probes = (self.probes + 1..).find(|id| !taken.contains(id)).expect("one is free");
            self.probes
        };
        let get =
            |txn, (space, key): (u64, &Key)| Step::Get { txn, key: key.clone() }.in_space(space);
        if self.driver.hello().transactions == Transactions::None {
            return keys.into_iter().map(|key| get(number(), key).single()).collect();
        }
        let txn = number();
        let gets = keys.into_iter().map(|key| get(txn, key));
        [Step::Begin(Begin::new(txn))]
            .into_iter()
            .chain(gets)
            .chain([Step::Abort { txn }])
            .collect()
    }
}
