//! Damage costs only what is damaged, and files that contradict each other give no wrong value.

use std::{collections::BTreeMap, fs, path::Path};

use cobbledb::{Db, Durability, Error, Options, Salvaged, Value};
use tempfile::TempDir;
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    assert_says, contents, copy_of, edit, files, named, noise, open, open_with, scratch, small,
};

const HEADER: usize = 32;
const FRAME: usize = 24;

fn checksum(bytes: &[u8], file: &[u8], offset: usize) -> u64 {
    let id = u64::from_le_bytes(file[16..24].try_into().unwrap());
    let place = id.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ offset as u64;
    xxh3_64(bytes) ^ xxh3_64(&place.to_le_bytes())
}

/// A frame that is valid at `offset` in `file`.
fn frame(file: &[u8], offset: usize, synced: usize, payload: &[u8]) -> Vec<u8> {
    let mut frame = (payload.len() as u32).to_le_bytes().to_vec();
    frame.extend((synced as u64).to_le_bytes());
    frame.extend(checksum(payload, file, offset).to_le_bytes());
    frame.extend((checksum(&frame, file, offset) as u32).to_le_bytes());
    [&frame, payload].concat()
}

/// Changes what a closed database's MANIFEST says of `checkpoint`, with valid checksums.
fn forge(dir: &Path, checkpoint: &str, change: impl FnOnce(&mut [u8])) {
    edit(&dir.join("MANIFEST"), |file| {
        let mut payload = file[HEADER + FRAME..].to_vec();
        let name = payload.windows(checkpoint.len()).position(|w| w == checkpoint.as_bytes());
        // After the name come the effect's kind and the value's length.
        change(&mut payload[name.unwrap() + checkpoint.len() + 2..]);
        *file = [&file[..HEADER], &frame(file, HEADER, 0, &payload)].concat();
    });
}

/// A closed database with several levels in use, and what it holds.
fn layered() -> (TempDir, BTreeMap<Vec<u8>, Value>) {
    let (db, dir) = open_with(small());
    (0..300).for_each(|n| db.put(format!("{n:03}"), noise(n, 60)).unwrap());
    db.compact().unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    for n in 0..260 {
        let key = format!("{:03}", rng.u32(..300));
        match n % 5 {
            0 => db.delete(key),
            1 => db.incr(key, 1),
            _ => db.put(key, noise(n, if n % 50 == 2 { 400 } else { 30 })),
        }
        .unwrap();
    }
    let due = contents(&db).into_iter().collect();
    db.close().unwrap();
    (dir, due)
}

/// Salvages `dir`, and checks that it is unchanged and that only the keys reported differ.
#[track_caller]
fn salvage(dir: &Path, due: &BTreeMap<Vec<u8>, Value>) -> (Salvaged, usize) {
    let (before, target) = (files(dir), scratch());
    let salvaged = Db::salvage(dir, target.path()).unwrap();
    assert!(files(dir) == before);
    let copy = Db::open_with(target.path(), small()).unwrap();
    let held = BTreeMap::from_iter(contents(&copy));
    assert_eq!(held.len() as u64, salvaged.entries);
    let differing = due.keys().chain(held.keys()).filter(|&key| held.get(key) != due.get(key));
    let differing = std::collections::BTreeSet::from_iter(differing);
    for key in &differing {
        let mut ranges = salvaged.damage.iter().filter_map(|damage| damage.keys.as_ref());
        assert!(ranges.any(|range| range.contains(key)), "{key:?} is not in {salvaged:?}");
    }
    (salvaged, differing.len())
}

#[test]
fn a_sound_database_is_salvaged_whole_with_its_logs() {
    let (dir, mut due) = layered();
    let db = Db::open_with(dir.path(), small()).unwrap();
    db.incr("new", 2).unwrap();
    due.insert("new".into(), 2.into());
    assert_says(Db::salvage(dir.path(), scratch().path()), "already open");
    let killed = copy_of(dir.path());
    assert!(salvage(killed.path(), &due).0.damage.is_empty());
    assert_says(Db::salvage(killed.path(), killed.path().join("inside")), "lies within");
    assert_says(Db::salvage(scratch().path(), scratch().path()), "no database");
}

#[test]
fn a_flipped_bit_or_a_cut_costs_few_keys_and_is_always_reported() {
    let ((dir, due), mut rng) = (layered(), fastrand::Rng::with_seed(2));
    let all = Vec::from_iter(files(dir.path()));
    let mut harmless = 0;
    for round in 0..200 {
        let (name, bytes) = &all[round % all.len()];
        let (path, at) = (dir.path().join(name), rng.usize(12..bytes.len()));
        let is_cut = round % 4 == 0;
        edit(&path, |bytes| if is_cut { bytes.truncate(at) } else { bytes[at] ^= 4 });
        let (salvaged, lost) = salvage(dir.path(), &due);
        assert!(salvaged.damage.iter().any(|damage| damage.to_string().contains(name)));
        assert_eq!(Db::damage_in(dir.path()).unwrap().len(), salvaged.damage.len());
        assert!(is_cut || lost <= 20, "{lost} keys are lost with byte {at} of {name}");
        harmless += usize::from(lost == 0);
        fs::write(path, bytes).unwrap();
    }
    assert!((20..180).contains(&harmless), "{harmless}");
}

#[test]
fn damage_to_what_only_describes_the_blocks_costs_no_key() {
    let (dir, due) = layered();
    let name = &named(dir.path(), ".ckpt")[0];
    let length = files(dir.path())[name].len();
    for at in (length - 150..length).step_by(10).chain([0, 20]) {
        let copy = copy_of(dir.path());
        edit(&copy.path().join(name), |bytes| bytes[at] ^= 1);
        let (salvaged, lost) = salvage(copy.path(), &due);
        assert_eq!((salvaged.damage.len(), lost), (1, 0), "byte {at}");
        assert!(salvaged.damage[0].keys.is_none(), "byte {at}");
    }
    fs::remove_file(dir.path().join("MANIFEST")).unwrap();
    assert_eq!(salvage(dir.path(), &due).1, 0);
}

#[test]
fn every_damaged_block_is_listed() {
    let (dir, _) = layered();
    let names = named(dir.path(), ".ckpt");
    edit(&dir.path().join(&names[0]), |bytes| [40, 1000].iter().for_each(|&at| bytes[at] ^= 1));
    edit(&dir.path().join(&names[1]), |bytes| bytes[40] ^= 1);
    let listed = Db::open_with(dir.path(), small()).unwrap().damage().unwrap();
    let file =
        |damage: &cobbledb::Damage| names.iter().position(|n| damage.to_string().contains(n));
    assert_eq!(Vec::from_iter(listed.iter().map(file)), [0, 0, 1].map(Some));
}

#[test]
fn the_commits_behind_damage_in_a_log_are_salvaged() {
    let (db, dir) = open();
    ["a", "b", "c"].iter().for_each(|key| db.put(key, key.repeat(8)).unwrap());
    let (killed, due) = (copy_of(dir.path()), contents(&db).into_iter().collect());
    edit(&killed.path().join(&named(dir.path(), ".wal")[0]), |bytes| bytes[HEADER + 2] ^= 1);
    assert_says(Db::open(killed.path()), "corrupt");
    let (salvaged, lost) = salvage(killed.path(), &due);
    assert_eq!((salvaged.entries, salvaged.damage.len(), lost), (2, 1, 1));
}

#[test]
fn commits_go_on_around_damage_and_l0_stays_short() {
    let (dir, _) = layered();
    let name = &named(dir.path(), ".ckpt")[0];
    edit(&dir.path().join(name), |bytes| bytes[40] ^= 1);
    let db = Db::open_with(dir.path(), small()).unwrap();
    (0..3000).for_each(|n| db.put(format!("{:03}x", n * 7 % 300), noise(n, 30)).unwrap());
    assert!(db.stats().levels[0].ministores.len() <= small().shape().l0_limit);
    assert_says(db.compact(), name);
    assert_eq!(db.get_bytes("293x").unwrap(), Some(noise(2999, 30)));
    db.close().unwrap();
}

#[test]
fn a_manifest_that_misplaces_or_misdescribes_a_checkpoint_gives_no_wrong_value() {
    let (dir, due) = layered();
    let mut noticed = 0;
    for name in named(dir.path(), ".ckpt") {
        // The level is first, and then come the size, the window, the counts and the key range.
        let changes = (0..7).map(|level| (0, Some(level))).chain((1..20).map(|at| (at, None)));
        for (at, level) in changes {
            let copy = copy_of(dir.path());
            forge(copy.path(), &name, |value| value[at] = level.unwrap_or(value[at] ^ 1));
            let is_corrupt =
                |error: Error| assert!(matches!(error, Error::Corrupt { .. }), "{error}");
            let Ok(db) = Db::open_with(copy.path(), small().read_only(true)).map_err(is_corrupt)
            else {
                noticed += 1;
                continue;
            };
            let (snapshot, mut failed) = (db.snapshot().unwrap(), false);
            for key in (0..300).map(|n| format!("{n:03}").into_bytes()) {
                match snapshot.get(&key).map_err(is_corrupt) {
                    Ok(value) => assert_eq!(value.as_ref(), due.get(&key), "{name} {at} {level:?}"),
                    Err(()) => failed = true,
                }
            }
            match snapshot.range(..).collect::<Result<BTreeMap<_, _>, _>>().map_err(is_corrupt) {
                Ok(scanned) => assert!(scanned == due, "{name} {at} {level:?}"),
                Err(()) => failed = true,
            }
            assert!(db.verify().is_err() || !failed);
            if failed {
                noticed += 1;
                salvage(copy.path(), &due);
            }
        }
    }
    assert!(noticed > 100, "{noticed}");
}

#[test]
fn a_frame_inside_a_torn_value_does_not_make_the_log_corrupt() {
    for is_header_lost in [false, true] {
        let (db, dir) = open_with(Options::new().durability(Durability::Buffered));
        db.put("a", 1).unwrap();
        db.sync().unwrap();
        let log = &named(dir.path(), ".wal")[0];
        let mut known = files(dir.path()).remove(log).unwrap();
        if is_header_lost {
            // Then only the log's id tells a value from a frame, and a stranger can only guess that.
            known[16..24].copy_from_slice(&1_u64.to_le_bytes());
        }
        // The record has a tag, two timestamps, a count, the key, a kind and the value's length.
        let (torn, offset) = (known.len(), known.len() + FRAME + 9);
        let mut value = frame(&known, offset, offset, b"payload");
        value.resize(8 << 10, 1);
        db.put("b", &value[..]).unwrap();

        let killed = copy_of(dir.path());
        edit(&killed.path().join(log), |bytes| {
            assert_eq!(bytes[offset..][..FRAME], value[..FRAME]);
            bytes.truncate(offset + 4000);
            bytes[torn..][..FRAME * usize::from(is_header_lost)].fill(0);
        });
        assert_eq!(contents(&Db::open(killed.path()).unwrap()), [("a".into(), 1.into())]);
    }
}

#[test]
fn two_different_commits_at_one_timestamp_are_corrupt() {
    let (db, dir) = open_with(Options::new().durability(Durability::Buffered));
    db.put("a", "x").unwrap();
    let killed = copy_of(dir.path());
    edit(&killed.path().join(&named(dir.path(), ".wal")[0]), |log| {
        let mut payload = log[HEADER + FRAME..].to_vec();
        *payload.last_mut().unwrap() = b'y';
        log.extend(frame(log, log.len(), 0, &payload));
    });
    assert_says(Db::open(killed.path()), "two commits share a timestamp");
}
