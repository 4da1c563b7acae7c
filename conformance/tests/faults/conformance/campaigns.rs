//! Each persistent store comes through each campaign.

use cobbledb_conformance::{BuiltIn, Campaign, Isolation, Tally};

use crate::support::reached;
use crate::under;

/// Sweeps whole cases, at each level in turn, until `least` faults have been tried at each durability.
fn sweep(store: BuiltIn, campaign: Campaign, situation: &str, least: u64) {
    let mut tally = Tally::default();
    for (number, &level) in (0..60).zip(Isolation::ALL.iter().cycle()) {
        let seed = 100 * campaign as u64 + number;
        let summary = under(campaign, store.check(level)).seed(seed).cases(1).run().unwrap();
        assert!(summary.failures.is_empty(), "{summary}");
        tally += &summary.tally;
        let buffered = reached(&tally, "fault_when_buffered");
        let synced = reached(&tally, situation) - buffered;
        if number >= 2 && buffered.min(synced) >= least && tally.commits >= 10 {
            return;
        }
    }
    panic!("{campaign} tried too little on {store}: {tally:?}");
}

macro_rules! campaigns {
    ($($name:ident: $campaign:ident, $situation:literal, $least:literal;)*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn in_the_levelled_store() {
                sweep(BuiltIn::Levelled, Campaign::$campaign, $situation, $least);
            }

            #[test]
            fn in_the_stores_of_one_file() {
                let stores = BuiltIn::ALL.iter().filter(|&&store| store != BuiltIn::Levelled);
                for &store in stores.filter(|&&store| Campaign::$campaign.applies_to(store)) {
                    sweep(store, Campaign::$campaign, $situation, 10);
                }
            }
        }
    )*};
}

campaigns! {
    power_loss_at_any_call_loses_no_promised_commit: PowerLoss, "power_loss", 1000;
    a_recovery_can_be_cut_short_at_any_call: Recovery, "power_loss_in_recovery", 1000;
    any_failed_call_gives_right_data_or_an_error: FailedCalls, "failed_call", 300;
    a_full_disk_gives_right_data_or_an_error: FullDisk, "full_disk", 100;
    any_damage_to_a_closed_store_is_reported: Damage, "damaged_file", 5000;
    damage_in_a_synced_log_never_passes_for_its_end: LogDamage, "damaged_log", 1000;
}

#[test]
fn a_backup_under_faults_is_whole_or_does_not_open() {
    sweep(BuiltIn::Levelled, Campaign::Backup, "fault_in_backup", 400);
}

#[test]
fn a_fold_is_right_however_few_unsynced_commits_survive() {
    let check = under(Campaign::PartialLoss, BuiltIn::Levelled.check(Isolation::Causal));
    let summary = check.seed(1).cases(60).run().unwrap();
    summary.assert_conforms();
    assert!(reached(&summary.tally, "power_loss") > 500, "{summary}");
}

#[test]
fn a_check_has_campaigns_only_if_it_asks_and_does_not_leave_them_out() {
    let check = BuiltIn::PersistentMap.check(Isolation::Snapshot).cases(2);
    let asks = under(Campaign::PowerLoss, check.clone());
    let tried = [check, asks.clone(), asks.without("faults")]
        .map(|check| reached(&check.run().unwrap().tally, "power_loss") > 0);
    assert_eq!(tried, [false, true, false]);
}
