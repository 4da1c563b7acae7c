//! A case in the making: it takes only steps that are valid and that the subject supports.
//!
//! Phases can therefore ask for anything. A step that does not fit is dropped, and a second writer for
//! a `single_writer` subject commits the first.

use std::collections::BTreeMap;

use cobbledb_spec::{Isolation, Key, KeyRange, Value};

use super::delivery::{BYTES_A_STEP, Form};
use super::dice::Dice;
use super::menu::{Ingredient, Menu};
use super::mix::{Levels, Mix};
use super::{keys, values};
use crate::protocol::{Begin, Feature, Step};

/// An engine's limit on a transaction often counts a header or a tree node for each update too.
const UPDATE_OVERHEAD: usize = 128;

pub(super) struct Script<'a> {
    pub(super) dice: Dice<'a>,
    pub(super) menu: &'a Menu,
    pub(super) mix: Mix,
    pub(super) steps: Vec<Step>,
    /// What the case may still cost, in plain steps. The weights guess at a store on a real disk.
    pub(super) budget: usize,
    pub(super) running: BTreeMap<u64, Running>,
    /// The transactions begun since the last restart.
    pub(super) begun: Vec<u64>,
    last_txn: u64,
    pub(super) last_cursor: u64,
    /// The spaces that exist, and the one that steps go to.
    pub(super) spaces: Vec<u64>,
    pub(super) space: u64,
    /// What each update is taken to add to its transaction, beyond its key and value.
    pub(super) overhead: usize,
    /// The size of each key's last update, from which the cost of reads is guessed.
    pub(super) sizes: BTreeMap<Key, usize>,
    pub(super) total_size: usize,
    /// The keys updated so far, in that order.
    pub(super) updated: Vec<Key>,
}

pub(super) struct Running {
    pub(super) may_write: bool,
    /// The bytes that it may still update.
    pub(super) room: usize,
    pub(super) form: Form,
    /// Those that it has open.
    pub(super) cursors: Vec<u64>,
}

impl<'a> Script<'a> {
    pub(super) fn new(dice: Dice<'a>, menu: &'a Menu, mix: Mix, budget: usize) -> Self {
        Self {
            dice,
            menu,
            mix,
            steps: Vec::new(),
            budget,
            running: BTreeMap::new(),
            begun: Vec::new(),
            last_txn: 0,
            last_cursor: 0,
            spaces: vec![0],
            space: 0,
            overhead: UPDATE_OVERHEAD.min(menu.hello.max_txn_bytes / 32),
            sizes: BTreeMap::new(),
            total_size: 0,
            updated: Vec::new(),
        }
    }

    pub(super) fn is_over(&self) -> bool {
        self.budget == 0 || self.dice.is_spent()
    }

    /// Whether the data may well span several pages or blocks.
    pub(super) fn is_big(&self) -> bool {
        self.sizes.len() > 64 || self.total_size > 4096
    }

    /// A number for a transaction.
    pub(super) fn number(&mut self) -> u64 {
        self.last_txn += 1;
        self.last_txn
    }

    /// Begins a transaction, now and then at an old snapshot.
    pub(super) fn begin(&mut self, may_write: bool) -> u64 {
        let is_old = !self.begun.is_empty() && self.dice.chance(self.mix.old_snapshots);
        let age = is_old.then(|| self.dice.scale(1..=self.begun.len()));
        self.begin_at(age.map(|age| self.begun[self.begun.len() - age]), may_write)
    }

    pub(super) fn begin_at(&mut self, snapshot_of: Option<u64>, may_write: bool) -> u64 {
        if let Some(other) =
            self.writer().filter(|_| may_write && self.menu.has(Feature::SingleWriter))
        {
            self.commit(other);
        }
        let isolation = match self.mix.levels {
            Levels::Default => None,
            Levels::All(level) => Some(level),
            Levels::Mixed => self.dice.chance(75).then(|| self.dice.pick(Isolation::ALL)),
        };
        let (txn, form) = (self.number(), self.draw_form(may_write));
        let (is_begun, room) = (matches!(form, Form::Transaction), self.menu.hello.max_txn_bytes);
        self.running.insert(txn, Running { may_write, room, form, cursors: Vec::new() });
        if is_begun {
            let write = self.menu.says_write(may_write);
            self.push(Step::Begin(Begin { txn, snapshot_of, isolation, write }));
            self.begun.push(txn);
        }
        txn
    }

    /// A running transaction that may write.
    pub(super) fn writer(&self) -> Option<u64> {
        self.running.iter().find(|(_, txn)| txn.may_write).map(|(&id, _)| id)
    }

    pub(super) fn any_key(&mut self) -> Key {
        self.dice.pick(&self.mix.keys)
    }

    /// One of the last keys to be updated, if any has been.
    pub(super) fn recent_key(&mut self) -> Key {
        let age = self.dice.scale(1..=16);
        let recent = self.updated.len().checked_sub(age).map(|index| self.updated[index].clone());
        recent.unwrap_or_else(|| self.any_key())
    }

    /// `key`, or now and then one next to it.
    pub(super) fn around(&mut self, key: Key, percent: usize) -> Key {
        if self.dice.chance(percent) { keys::beside(&mut self.dice, self.menu, &key) } else { key }
    }

    pub(super) fn get(&mut self, txn: u64, key: Key) {
        self.push(Step::Get { txn, key });
    }

    pub(super) fn scan(&mut self, txn: u64, range: KeyRange, reverse: bool) {
        if !range.is_inverted() || self.allows_inverted() {
            let both = self.menu.has(Feature::Scan) && self.menu.has(Feature::ReverseScan);
            let reverse = if both { reverse } else { self.menu.has(Feature::ReverseScan) };
            self.push(Step::Scan { txn, range, reverse });
        }
    }

    pub(super) fn allows_inverted(&self) -> bool {
        self.menu.allows(Ingredient::InvertedScans)
    }

    /// Updates `key` as this case's mix has it.
    pub(super) fn update(&mut self, txn: u64, key: Key) {
        if self.dice.chance(self.mix.range_deletes) {
            return self.delete_range(txn, key);
        }
        let deletes = self.dice.chance(self.mix.deletes);
        self.assign_or_delete(txn, key, deletes);
    }

    pub(super) fn assign_or_delete(&mut self, txn: u64, key: Key, deletes: bool) {
        // A counter takes eight bytes, and a value that is not meant to be empty at least one.
        let running = self.running.get(&txn).filter(|txn| txn.may_write);
        let Some(room) = running.and_then(|txn| txn.room.checked_sub(key.len())) else { return };
        let is_counter = self.mix.is_counter(&key) != self.dice.chance(self.mix.mixed_types);
        let step = if deletes && self.menu.has(Feature::Delete) {
            Step::Delete { txn, key }
        } else if is_counter && room >= size_of::<i64>() {
            let adds = self.dice.chance(self.mix.increments);
            match self.mix.values.amount(&mut self.dice, self.menu, &key, adds) {
                by if adds => Step::Incr { txn, key, by },
                count => Step::Put { txn, key, value: Value::Counter(count) },
            }
        } else if !is_counter && room > 0 {
            let affordable = (self.budget * BYTES_A_STEP).max(129 << 10);
            let room = room.min(self.menu.hello.max_value_bytes).min(affordable);
            let value = Value::Bytes(self.mix.values.bytes(&mut self.dice, self.menu, room));
            Step::Put { txn, key, value }
        } else {
            return;
        };
        self.push_update(txn, step);
    }

    /// Commits a value that may fill a small memtable, under a key that nothing else uses.
    pub(super) fn fill_memtable(&mut self) {
        let (key, hello) = (b"~".to_vec(), &self.menu.hello);
        let room = hello.max_value_bytes.min(hello.max_txn_bytes.saturating_sub(key.len()));
        if room > 0 {
            let value = Value::Bytes(values::ballast(&mut self.dice, self.menu, room));
            let txn = self.begin_at(None, true);
            self.push_update(txn, Step::Put { txn, key, value });
            self.commit(txn);
        }
    }

    /// Adds an update, if its transaction has room for it.
    pub(super) fn push_update(&mut self, txn: u64, step: Step) {
        let size = step.updated_bytes();
        let running = self.running.get_mut(&txn).filter(|txn| txn.may_write && txn.room >= size);
        let Some(running) = running else { return };
        running.room = running.room.saturating_sub(size + self.overhead);
        if let Some(key) = step.updated_key() {
            self.total_size += size;
            self.total_size -= self.sizes.insert(key.clone(), size).unwrap_or(0);
            self.updated.push(key.clone());
        }
        self.push(step);
    }

    pub(super) fn commit(&mut self, txn: u64) {
        self.push(Step::Commit { txn, crash: false });
    }

    /// Commits, or now and then aborts.
    pub(super) fn end(&mut self, txn: u64) {
        let aborts = self.dice.chance(self.mix.aborts);
        self.push(if aborts { Step::Abort { txn } } else { Step::Commit { txn, crash: false } });
    }

    /// Flushes and compacts, each with the given chance.
    pub(super) fn maintain(&mut self, flush: usize, compact: usize) {
        for (step, percent) in [(Step::Flush, flush), (Step::Compact, compact)] {
            if self.dice.chance(percent) {
                self.push(step);
            }
        }
    }

    /// Reopens or crashes, perhaps in the commit of `pending`.
    pub(super) fn restart(&mut self, pending: Option<u64>) {
        let kills = self.menu.has(Feature::SurvivesKill)
            && (self.dice.chance(self.mix.crashes) || !self.menu.has(Feature::Persistent));
        let step = match pending.filter(|_| self.menu.allows(Ingredient::CrashDuringCommit)) {
            _ if !kills => Step::Reopen,
            Some(txn) if self.dice.chance(70) => Step::Commit { txn, crash: true },
            _ => Step::Crash,
        };
        self.push(step);
    }
}
