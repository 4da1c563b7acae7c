//! Each of the three disks may leave exactly the images that the manual says.

use std::collections::BTreeSet;

use super::log::Change;
use super::pages::PAGE;
use super::{Disk, Loss};
use crate::protocol::DiskKind::{self, Ext4, Linux, Posix};

/// Every image that a power loss may leave after the `script`. A file is shown with a letter for each half
/// of a page, and `_` for zeros. In a script, `write a 2 XY` fills two of those, after the first two.
fn images(kind: DiskKind, script: &str) -> BTreeSet<String> {
    const HALF: usize = PAGE / 2;
    let disk = Disk::of_kind(kind, 0);
    for line in script.split("; ") {
        let (words, mut state) = (Vec::from_iter(line.split(' ')), disk.state());
        let node = |path: &str| state.image.find(path.as_ref()).unwrap();
        let at = |halves: &str| halves.parse::<usize>().unwrap() * HALF;
        let change = match words[..] {
            ["create", path] => Change::Create(path.into()),
            ["mkdir", path] => Change::CreateDir(path.into()),
            ["rename", from, to] => Change::Rename(from.into(), to.into()),
            ["exchange", a, b] => Change::Exchange(a.into(), b.into()),
            ["link", from, to] => Change::Link(from.into(), to.into()),
            ["remove", path] => Change::Remove(path.into()),
            ["write", path, offset, letters] => {
                let bytes = letters.bytes().flat_map(|letter| [letter; HALF]).collect();
                Change::Write { file: node(path), offset: at(offset), bytes }
            }
            ["truncate", path, size] => Change::Truncate(node(path), at(size)),
            ["sync", path] => Change::Sync(node(path)),
            ["sync", path, offset] => Change::SyncRange(node(path), at(offset)..at(offset) + 1),
            ["syncdir", path] => Change::SyncDir(node(path)),
            // With this luck all its pages are dropped.
            ["fail", path] => Change::FailedSync { file: node(path), luck: 0 },
            ["restart"] => Change::Restart,
            ["settle"] => Change::SyncAll,
            _ => panic!("{line}"),
        };
        state.change(change).unwrap();
    }
    let letter = |half: &[u8]| match half[0] {
        first if half.len() < HALF || half.iter().any(|&byte| byte != first) => '?',
        0 => '_',
        first => first.into(),
    };
    let image = |luck| {
        let files = disk.after(&Loss::new(luck)).files().into_iter();
        let shown = files.map(|(path, bytes)| {
            format!("{}={}", super::shown(&path), String::from_iter(bytes.chunks(HALF).map(letter)))
        });
        Vec::from_iter(shown).join(" ")
    };
    (0..1500).map(image).collect()
}

#[track_caller]
fn assert_leaves(kinds: &[DiskKind], script: &str, expected: &[&str]) {
    for &kind in kinds {
        let whole = images(kind, script).into_iter().filter(|it| kind == Ext4 || !it.contains('?'));
        assert_eq!(
            Vec::from_iter(whole),
            Vec::from_iter(BTreeSet::from_iter(expected.iter().copied())),
            "{kind}"
        );
    }
}

const OLD: &str = "create a; write a 0 AAAA; settle";

#[test]
fn ext4_loses_whole_pages_and_never_keeps_a_write_without_the_earlier_ones_to_its_page() {
    let script = format!("{OLD}; write a 0 B; write a 1 CC");
    assert_leaves(&[Ext4], &script, &["a=AAAA", "a=BAAA", "a=BCAA", "a=AACA", "a=BACA", "a=BCCA"]);
}

#[test]
fn the_other_disks_tear_a_page() {
    for kind in [Linux, Posix] {
        assert!(images(kind, &format!("{OLD}; write a 0 B")).contains("a=?AAA"));
    }
}

#[test]
fn growth_is_lost_or_kept_apart_from_its_data() {
    let expected = ["a=", "a=AA", "a=__", "a=AAB", "a=AA_", "a=__B", "a=___"];
    assert_leaves(&[Ext4], "create a; settle; write a 0 AAB", &expected);
}

#[test]
fn names_survive_as_a_prefix_or_on_posix_in_any_combination() {
    let script = "create a; settle; create b; remove a";
    assert_leaves(&[Ext4, Linux], script, &["a=", "a= b=", "b="]);
    assert_leaves(&[Posix], script, &["", "a=", "a= b=", "b="]);
}

#[test]
fn any_sync_keeps_earlier_names_but_on_posix_only_their_directorys_does() {
    let script = "mkdir d; create d/a; create b; sync b; syncdir d";
    assert_leaves(&[Ext4, Linux], script, &["b= d/a="]);
    assert_leaves(&[Posix], script, &["", "b=", "d/a=", "b= d/a="]);
}

#[test]
fn only_ext4_keeps_a_truncation_when_another_file_is_synced() {
    let script = format!("create b; {OLD}; truncate a 0; sync b");
    assert_leaves(&[Ext4], &script, &["a= b="]);
    assert_leaves(&[Linux, Posix], &script, &["a= b=", "a=AAAA b="]);
}

#[test]
fn on_ext4_truncations_take_their_turn_among_the_names() {
    assert_leaves(
        &[Ext4],
        &format!("{OLD}; rename a b; truncate b 0"),
        &["a=AAAA", "b=AAAA", "b="],
    );
}

#[test]
fn what_is_written_beyond_a_truncation_is_lost_with_it() {
    assert_leaves(
        &[Ext4],
        &format!("{OLD}; create a; write a 0 BB"),
        &["a=AAAA", "a=", "a=__", "a=BB"],
    );
}

#[test]
fn a_file_that_replaces_another_has_its_data_but_on_posix() {
    let script = format!("{OLD}; create b; write b 0 BB; rename b a; syncdir .");
    assert_leaves(&[Ext4, Linux], &script, &["a=BB"]);
    assert!(images(Posix, &script).contains("a="));
    assert!(images(Ext4, "create b; write b 0 BB; rename b a; syncdir .").contains("a="));
}

#[test]
fn renames_are_atomic_across_directories_and_in_an_exchange() {
    let moved = format!("mkdir d; {OLD}; rename a d/b");
    assert_leaves(DiskKind::ALL, &moved, &["a=AAAA", "d/b=AAAA"]);
    assert_leaves(DiskKind::ALL, &format!("{moved}; syncdir d"), &["d/b=AAAA"]);
    let swapped = format!("create b; {OLD}; exchange a b");
    assert_leaves(DiskKind::ALL, &swapped, &["a=AAAA b=", "a= b=AAAA"]);
    let linked = format!("{OLD}; link a b; rename b c; syncdir .");
    assert_leaves(DiskKind::ALL, &linked, &["a=AAAA c=AAAA"]);
}

#[test]
fn a_file_that_was_moved_away_is_not_lost_to_its_successor() {
    let script = format!("{OLD}; rename a b; create a");
    assert_leaves(DiskKind::ALL, &script, &["a=AAAA", "b=AAAA", "a= b=AAAA"]);
}

#[test]
fn a_sync_of_a_range_keeps_only_its_pages() {
    assert_leaves(&[Ext4], &format!("{OLD}; write a 0 BBBB; sync a 3"), &["a=AABB", "a=BBBB"]);
}

#[test]
fn a_failed_sync_drops_a_page_until_it_is_written_again_or_but_on_posix_the_store_reopens() {
    let failed = format!("{OLD}; write a 0 B; fail a");
    assert_leaves(DiskKind::ALL, &format!("{failed}; sync a"), &["a=AAAA"]);
    assert_leaves(DiskKind::ALL, &format!("{failed}; write a 1 C; sync a"), &["a=BCAA"]);
    assert_leaves(&[Ext4, Linux], &format!("{failed}; restart"), &["a=BAAA"]);
    assert_leaves(&[Posix], &format!("{failed}; restart; sync a"), &["a=AAAA"]);
}

#[test]
fn a_long_aligned_run_of_pages_may_be_lost_alone() {
    let script = format!("create a; settle; write a 0 {}", "A".repeat(64));
    let hole = format!("a={}{}{}", "A".repeat(16), "_".repeat(16), "A".repeat(32));
    assert!(images(Ext4, &script).contains(&hole));
}
