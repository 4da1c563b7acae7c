//! Every decoder of bytes on disk, through the entry points that a program uses.
//!
//! An input changes the files of a small store. If it leaves the checksums as they are, a closed store
//! must give right data or an error. If it forges them, any data will do, but no panic and no hang:
//! a file that contradicts itself is `Corrupt`, and never reaches a mirror.

#![no_main]

use arbitrary::{Result, Unstructured};
use cobbledb::{
    Isolation,
    store::{Effect, KeyRange},
};
use cobbledb_fuzz::{
    fixtures::{self, FIXTURES, Fixture, Opened},
    forge,
};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = run(&mut Unstructured::new(bytes));
});

fn run(input: &mut Unstructured<'_>) -> Result<()> {
    let fixture = input.choose(&FIXTURES)?;
    let forges = input.arbitrary::<u8>()? >= 32;
    let (disk, mut files) = (fixture.disk(), fixture.files.clone());
    while !input.is_empty() {
        let index = input.choose_index(files.len())?;
        change(&mut files[index].1, forges, input)?;
    }
    for (path, bytes) in &mut files {
        if forges {
            forge::reseal(bytes);
        }
        disk.tamper(path, Some(bytes)).expect("its directory exists");
    }

    fixture.salvage(&disk);
    if let Ok(store) = fixture.open(&disk) {
        read(&store, fixture, fixture.is_closed && !forges);
        write(&store);
    }
    if let Ok(store) = fixture.open(&disk) {
        read(&store, fixture, false);
        // Closing it would only repeat what `write` has done.
        disk.kill();
    }
    Ok(())
}

fn change(file: &mut Vec<u8>, forges: bool, input: &mut Unstructured<'_>) -> Result<()> {
    let choice = input.arbitrary::<u8>()?;
    let offset = usize::from(input.arbitrary::<u16>()?) % (file.len() + 1);
    let length = if choice < 128 { 1 } else { input.int_in_range(0..=48)? };
    let bytes = input.bytes(length.min(input.len()))?;
    let places = file[offset..].iter_mut().zip(bytes);
    match choice {
        255 => file.truncate(offset),
        248.. => drop(file.splice(offset..offset, bytes.iter().copied())),
        208.. if forges => forge::append_frame(file, bytes),
        _ if forges => places.for_each(|(old, new)| *old = *new),
        // The fuzzer sees the checksum that was due, and would learn to write it in.
        _ => places.for_each(|(old, bits)| *old ^= bits),
    }
    Ok(())
}

/// Reads in every way. If `is_trusted`, whatever is read must be what the fixture held.
fn read(store: &Opened, fixture: &Fixture, is_trusted: bool) {
    if let Ok(entries) = fixtures::entries(store) {
        assert!(!is_trusted || entries == fixture.entries, "a scan gave wrong data");
    }
    let Ok(txn) = store.begin(Isolation::Causal) else { return };
    for (key, due) in fixture.entries.iter().step_by(3) {
        if let Ok(value) = txn.read(key) {
            assert!(!is_trusted || value.as_ref() == Some(due), "a get gave wrong data");
        }
    }
    let middle = Some(fixture.entries[fixture.entries.len() / 2].0.clone());
    txn.scan(KeyRange::default()).rev().for_each(drop);
    txn.scan(KeyRange { from: None, to: middle.clone() }).rev().for_each(drop);
    txn.scan(KeyRange { from: middle, to: None }).for_each(drop);
}

/// Has the store build on what it has read. Any of this may fail.
fn write(store: &Opened) {
    let _ = store.apply(b"count", Effect::Incr(1));
    let _ = store.flush();
    let _ = store.compact();
    let _ = store.close();
}
