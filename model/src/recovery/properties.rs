//! What must be true of the disk. Each state is judged by what a recovery would find in it.

use cobbledb_spec::{
    Isolation, MergeRule, Outcome, Proposition, Timestamp, Trace, Transaction, propositions,
};
use stateright::Property;

use super::disk::FileId;
use super::{CRASHES, Crash, Process, Recovery, State};
use crate::protocol::{Checked, always};

pub(super) fn all() -> Vec<Property<Checked<Recovery>>> {
    let always = always::<Recovery>;
    vec![
        always(Proposition::CommitTimestampsAreUnique, |_, s| {
            are_unique(&s.commit_order) && are_unique(&s.disk.manifest().cts)
        }),
        always(Proposition::AcknowledgedCommitsSurvive, |_, s| {
            propositions::acknowledged_commits_survive(&s.acknowledged, &s.disk.survivors())
        }),
        always(Proposition::SurvivorsAreAPrefix, |_, s| {
            propositions::survivors_are_a_prefix(&s.commit_order, &s.disk.survivors())
        }),
        always(Proposition::RecoveryIsIdempotent, |_, s| {
            let again = |once| propositions::recovery_is_idempotent(once, &s.disk.survivors());
            s.found.as_ref().is_none_or(again)
        }),
        always(Proposition::ManifestNamesOnlySyncedFiles, |_, s| {
            let synced = s.disk.synced();
            let mut named = s.disk.manifests.iter().map(|manifest| &manifest.named);
            named.all(|named| propositions::manifest_names_only_synced_files(named, &synced))
        }),
        always(Proposition::TimestampsResumeAboveRecovered, |_, s| {
            s.process.iter().all(|process| {
                propositions::timestamps_resume_above_recovered(process.next, s.disk.survivors())
            })
        }),
        always(Proposition::FoldsRelyOnlyOnDurableCommits, |_, s| {
            s.disk.manifests.iter().filter(|it| it.relied.is_some()).all(|it| {
                propositions::folds_rely_only_on_durable_commits(it.relied, s.disk.durable(it))
            })
        }),
        Property::sometimes("a fold relies on a commit two logs on", |_, s: &State| {
            let is_relied = |id| s.disk.files[&id].commits().eq(s.disk.manifest().relied);
            s.disk.manifest().relied.is_some() && s.disk.logs().nth(1).is_some_and(is_relied)
        }),
        Property::sometimes("a recovery follows one that was cut short", |_, s: &State| {
            let is_checkpoint = |id: &&FileId| matches!(id, FileId::Checkpoint(_));
            s.crashes == CRASHES
                && s.process.as_ref().is_ok_and(Process::is_recovering)
                && s.appended == 1
                && s.disk.manifest().cts.is_empty()
                && s.disk.files.keys().filter(is_checkpoint).count() == 3
        }),
        Property::sometimes("an unacknowledged commit survives", |_, s: &State| {
            s.process == Err(Crash::Kill) && s.disk.survivors().len() > s.acknowledged.len()
        }),
        Property::sometimes("a torn log takes a later log's commits with it", |_, s: &State| {
            let logs = s.disk.logs().filter_map(|id| s.disk.files.get(&id));
            logs.flat_map(|log| log.commits()).count() > s.disk.replay().len()
        }),
        Property::sometimes("a new log and a flush race for the MANIFEST", |_, s: &State| {
            s.process.iter().any(|process| process.changes.iter().flatten().count() == 2)
        }),
    ]
}

fn are_unique(cts: &[Timestamp]) -> bool {
    let commit = |&ct: &Timestamp| {
        Transaction::new(ct.0, Isolation::Causal, ct, Vec::new(), Outcome::Committed(Some(ct)))
    };
    let trace = Trace::new(cts.iter().map(commit).collect(), MergeRule::ObservedReset);
    propositions::commit_timestamps_are_unique(&trace)
}
