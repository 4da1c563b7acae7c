//! Random scripts and shapes. Each seed weighs the kinds of action afresh, and leaves some out.

use cobbledb::{Durability, Options, internal::Shape, store::Direction};
use cobbledb_spec::{Effect, Isolation, Key, KeyRange};
use fastrand::Rng;

use crate::common::script::{Action, LevelledCall, Script, Start, Step};

/// How many transactions a client may leave open, one around the other.
const MAX_OPEN: usize = 2;

pub(crate) struct Workload {
    rng: Rng,
    levels: &'static [Isolation],
    keys: u32,
    /// Each is the chance, in a thousand, that an action is of that kind.
    upkeep: u32,
    one_calls: u32,
    long: u32,
    old: u32,
}

impl Workload {
    pub(crate) fn new(rng: &mut Rng, levels: &'static [Isolation], keys: u32, upkeep: u32) -> Self {
        let mut some_of = |chance| if rng.u8(..4) == 0 { 0 } else { chance };
        let (one_calls, long, old) = (some_of(250), some_of(250), some_of(200));
        Self { rng: rng.fork(), levels, keys, upkeep, one_calls, long, old }
    }

    /// A script of this many actions, nested ones included.
    pub(crate) fn script(&mut self, actions: usize) -> Script {
        self.script_within(actions, 0)
    }

    fn script_within(&mut self, mut actions: usize, open: usize) -> Script {
        let mut script = Script::new();
        while actions > 0 {
            actions -= 1;
            script.push(if self.happens(self.upkeep) {
                self.upkeep()
            } else if self.happens(self.one_calls) {
                Action::Apply(self.key(), self.effect())
            } else {
                let is_long = open < MAX_OPEN && self.happens(self.long);
                let nested = if is_long { self.rng.usize(1..=24).min(actions) } else { 0 };
                actions -= nested;
                let meanwhile = self.script_within(nested, open + 1);
                self.transaction(meanwhile)
            });
        }
        script
    }

    fn upkeep(&mut self) -> Action {
        match self.rng.u8(..6) {
            0 | 1 => Action::Flush,
            2 => Action::Compact,
            3 => Action::Levelled(LevelledCall::Sync),
            4 => Action::Levelled(LevelledCall::Verify),
            _ => Action::Levelled(LevelledCall::Backup),
        }
    }

    fn transaction(&mut self, meanwhile: Script) -> Action {
        let start = match self.happens(self.old) {
            false => Start::Newest,
            true if self.rng.bool() => Start::Twin,
            true => Start::Back(self.rng.u64(1..16)),
        };
        let mut steps = Vec::from_iter((0..self.rng.u8(1..=3)).map(|_| self.step()));
        if !meanwhile.is_empty() {
            let wait =
                if self.rng.bool() { self.scan(meanwhile) } else { Step::Meanwhile(meanwhile) };
            steps.extend([wait, Step::Get(self.key()), self.step()]);
        }
        if self.happens(40) {
            steps.push(Step::Abort);
        }
        Action::Transact(self.levels[self.rng.usize(..self.levels.len())], start, steps)
    }

    fn step(&mut self) -> Step {
        match self.rng.u8(..10) {
            0..3 => Step::Get(self.key()),
            3 => self.scan(Script::new()),
            _ => Step::Update(self.key(), self.effect()),
        }
    }

    fn scan(&mut self, meanwhile: Script) -> Step {
        let (a, b) = (self.key(), self.key());
        let from = self.rng.bool().then(|| (&a).min(&b).clone());
        let to = self.rng.bool().then(|| a.max(b));
        let direction = if self.rng.bool() { Direction::Forward } else { Direction::Reverse };
        Step::Scan(KeyRange { from, to }, direction, meanwhile)
    }

    /// The low keys are hot, so that commits meet however many keys there are.
    fn key(&mut self) -> Key {
        let below = self.rng.u32(1..=self.keys);
        format!("k{:02}", self.rng.u32(..below)).into()
    }

    fn effect(&mut self) -> Effect {
        match self.rng.u8(..20) {
            0..11 => Effect::Incr(self.rng.i64(1..1_000)),
            11..16 => Effect::assign(self.rng.i64(0..1_000) * 1_000_000),
            16..19 => Effect::DELETE,
            _ => Effect::assign(String::from_iter((0..24).map(|_| self.rng.alphabetic()))),
        }
    }

    fn happens(&mut self, chance: u32) -> bool {
        self.rng.u32(..1_000) < chance
    }
}

/// The settings of a store in which a memtable holds about `commits` commits at most.
pub(crate) struct Settings {
    pub(crate) options: Options,
    pub(crate) durability: Durability,
    pub(crate) retention: u64,
    pub(crate) has_threads: bool,
}

impl Settings {
    pub(crate) fn tiny(rng: &mut Rng, commits: u64) -> Self {
        let l0_trigger = rng.usize(1..=3);
        let shape = Shape {
            live_pairs: [1, 2, 2, 3][rng.usize(..4)],
            log_bytes: 60 * rng.u64(commits / 4..=commits),
            l0_trigger,
            l0_limit: l0_trigger + rng.usize(..=1),
            base_bytes: rng.u64(1..200),
            fanout: 2,
            checkpoint_bytes: rng.u64(4 * commits..250 + 8 * commits),
            block_bytes: rng.usize(16..128),
            manifest_bytes: rng.u64(..1_000),
        };
        let durability = if rng.bool() { Durability::Sync } else { Durability::Buffered };
        let (retention, has_threads) = ([0, 0, 3, 20][rng.usize(..4)], rng.u8(..4) > 0);
        let options = Options::new()
            .with_shape(shape)
            .durability(durability)
            .background_threads(has_threads)
            .memtable_bytes(300 * commits as usize)
            .cache_bytes([0, 8 << 10][rng.usize(..2)])
            .max_open_files(rng.usize(1..8))
            .compression(rng.bool());
        Self { options, durability, retention, has_threads }
    }
}
