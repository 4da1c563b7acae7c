//! Bugs of logs and syncs in a small store on real files, each on the mildest disk that permits it.

use super::{assert_survives, check};
use crate::support::{Sandbox, assert_says};

macro_rules! bugs {
    ($($bug:ident $($mode:ident)?: $disk:ident, $campaign:ident, $seed:literal, $story:literal;)*) => {$(
        #[test]
        fn $bug() {
            let (disk, campaign) = (stringify!($disk), stringify!($campaign));
            let flags = format!("--faults {campaign} --disk {disk} --seed {} --cases 40", $seed);
            let summary = check(&Sandbox::new(), &flags, stringify!($bug $($mode)?));
            let failure = &summary["failures"][0];
            assert_eq!(failure["disk"], disk, "{summary}");
            assert_says(&failure.to_string(), &[$story]);
        }
    )*};
}

bugs! {
    only_the_newest_log_is_replayed: ext4, kill, 1, "is lost";
    length_overflows: ext4, kill, 9, "is lost";
    log_is_removed_too_early: ext4, kill, 1, "the process is killed";
    batch_is_split: ext4, kill, 1, "no prefix of the commits";
    timestamps_restart_too_low: ext4, kill, 1, "wrong_recovery";
    torn_tail_blocks_opening: ext4, power_loss, 1, "is corrupt";
    commits_follow_a_torn_tail: ext4, power_loss, 2, "the first commit since the recovery";
    no_checksum: ext4, power_loss, 6, ".log was not synced";
    damage_is_skipped buffered: ext4, power_loss, 4, "no prefix of the commits";
    commit_is_not_synced: ext4, power_loss, 1, ".log was not synced";
    sync_does_nothing buffered: ext4, power_loss, 1, ".log was not synced";
    new_space_is_not_synced spaces: ext4, power_loss, 1, "there is no space";
    table_is_not_synced: ext4, power_loss, 1, ".sst, which it names, was not";
    recovery_removes_logs_first: ext4, recovery, 1, "is lost";
    failed_sync_is_tried_again: ext4, failed_calls, 1, ".log failed";
    writes_go_on_after_an_error: ext4, failed_calls, 2, "is lost";
    short_write_is_ignored: ext4, failed_calls, 1, "is cut short";
    failed_manifest_is_taken_as_undone: ext4, failed_calls, 1, "(fsync .) fails with EIO";
    read_error_drops_a_table: ext4, failed_calls, 1, ".sst) fails with EIO";
    full_disk_is_ignored: ext4, full_disk, 1, "disk";
    page_is_atomic: linux, power_loss, 4, "lost a write to its page";
    directory_is_not_synced: posix, power_loss, 1, "the name ";
    manifest_is_not_synced: posix, power_loss, 1, "MANIFEST was not synced";
}

#[test]
fn a_disk_forgives_the_bugs_that_only_a_harsher_one_permits() {
    let harmless = [
        ("ext4", "page_is_atomic directory_is_not_synced manifest_is_not_synced"),
        ("linux", "directory_is_not_synced manifest_is_not_synced"),
    ];
    for (disk, bugs) in harmless {
        let flags = format!("--faults power_loss --disk {disk} --seed 4 --cases 1");
        assert_survives(&check(&Sandbox::new(), &flags, bugs), &["power_loss"]);
    }
}

#[test]
fn the_store_without_a_bug_survives_every_campaign_on_the_harshest_disk() {
    let campaigns = [
        ("kill", "kill_at_a_call"),
        ("power_loss", "power_loss"),
        ("recovery", "power_loss_in_recovery"),
        ("failed_calls", "failed_call"),
        ("full_disk", "full_disk"),
    ];
    for (number, (campaign, situation)) in campaigns.into_iter().enumerate() {
        let flags = format!("--faults {campaign} --disk posix --seed 4 --cases 1");
        let mode = if number % 2 == 1 { "buffered" } else { "" };
        assert_survives(&check(&Sandbox::new(), &flags, mode), &[situation, "distinct_image"]);
    }
}

#[test]
fn a_store_may_exit_or_stall_once_a_call_has_failed() {
    for habit in ["exits_on_an_error", "stalls_on_an_error"] {
        let flags = "--faults full_disk --seed 2 --cases 1";
        assert_survives(&check(&Sandbox::new(), flags, habit), &["full_disk"]);
    }
}
