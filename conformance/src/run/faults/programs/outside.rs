//! Another program as the host of a store, and the steps of the harness's own that it is sent.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::rc::Rc;

use cobbledb_spec::machine::{Crash, Durability, Request, Terms, spaces};
use cobbledb_spec::{Effect, Key, KeyRange, Op, Proposition, Value};

use super::Scene;
use crate::disk::Disk;
use crate::oracle::Judge;
use crate::protocol::{
    Begin, Campaign, Cause, Error, Feature, Hello, Meaning, Reply, Scenario, Step, Transactions,
    Update,
};
use crate::run::faults::host::{Contents, Host, Response, Setback};
use crate::run::faults::story::Outcome;
use crate::subject::{Program, Trouble};

/// An open costs about as much as this many steps.
const STEPS_AN_OPEN: u64 = 32;
/// No run probes more often than this.
const PROBE_KEYS: usize = 3;

pub(in crate::run::faults) struct Outside<'a> {
    pub(super) program: &'a mut Program,
    hello: &'a Hello,
    case: &'a Scenario,
    terms: Terms,
    meaning: Meaning,
    /// The spaces of the store that is open, and one that was being dropped when the crash came.
    spaces: BTreeSet<u64>,
    pub(super) dropping: Option<u64>,
    /// Whether the next store is only to be read, so that its calls need not be intercepted.
    pub(super) only_reads: bool,
    /// What each image held that has been opened. Many hold the same.
    seen: HashMap<(u64, BTreeSet<u64>), Rc<Contents>>,
    held: HashSet<Rc<Contents>>,
    /// The steps sent and the opens, as so many steps.
    effort: u64,
    pub(super) scene: Scene,
    /// The keys that the case updates, and some that it does not.
    keys: BTreeSet<&'a Key>,
    probe_keys: Vec<Key>,
    probes: usize,
    /// The numbers of the case's transactions, and the last that the harness took for one of its own.
    txns: HashSet<u64>,
    last_txn: u64,
}

impl<'a> Outside<'a> {
    pub(super) fn new(
        program: &'a mut Program,
        hello: &'a Hello,
        case: &'a Scenario,
        terms: Terms,
        campaign: Campaign,
    ) -> Self {
        let vague_errors = matches!(campaign, Campaign::FailedCalls | Campaign::FullDisk);
        let is_synced = hello.has(Feature::SurvivesPowerLoss);
        let durability = if is_synced { Durability::Synced } else { Durability::Buffered };
        let keys =
            BTreeSet::from_iter(case.steps.iter().flat_map(Step::updated_keys).map(|it| it.1));
        let names = (1..=99).map(|number| format!("probe{number}").into_bytes());
        let fresh = names.chain((b'!'..=b'~').map(|byte| vec![byte]));
        let fits = |key: &Key| key.len() <= hello.max_key_bytes.min(hello.max_txn_bytes);
        Self {
            program,
            hello,
            case,
            terms: Terms { durability, lazy_restarts: true, vague_errors, ..terms },
            meaning: Meaning::of(&case.steps),
            spaces: BTreeSet::from([0]),
            dropping: None,
            only_reads: false,
            seen: HashMap::new(),
            held: HashSet::new(),
            effort: 0,
            scene: Scene {
                campaign: Some(campaign),
                disk: case.disk.unwrap_or_default(),
                ..Scene::default()
            },
            probe_keys: fresh
                .filter(|key| fits(key) && !keys.contains(key))
                .take(PROBE_KEYS)
                .collect(),
            keys,
            probes: 0,
            txns: case.steps.iter().filter_map(Step::txn).collect(),
            last_txn: 0,
        }
    }

    /// How many distinct images the store has been opened on.
    pub(super) fn images(&self) -> u64 {
        self.seen.len() as u64
    }

    /// What the campaign has cost so far, as so many opens.
    pub(super) fn effort(&self) -> u64 {
        self.effort / STEPS_AN_OPEN
    }

    /// The worst crash that the campaign has, and the store promises anything about.
    pub(super) fn worst_crash(&self) -> Crash {
        let cuts_power = self.scene.campaign != Some(Campaign::Kill);
        if cuts_power && self.hello.promises_against_power_loss() {
            Crash::PowerLoss
        } else {
            Crash::Kill
        }
    }

    /// Keeps what the process has logged, if this `outcome` is a violation.
    pub(super) fn note_log<T>(&mut self, outcome: &Outcome<T>) {
        if outcome.is_err() {
            self.scene.log = self.program.log();
        }
    }

    /// Has the next probe use the first of the keys again.
    pub(super) fn forget_probes(&mut self) {
        self.probes = 0;
    }

    fn next_txn(&mut self) -> u64 {
        self.last_txn =
            (self.last_txn + 1..).find(|txn| !self.txns.contains(txn)).expect("one is free");
        self.last_txn
    }

    /// Steps that read every key.
    pub(super) fn reading(&mut self) -> Vec<Step> {
        let txn = self.next_txn();
        let keys = BTreeSet::from_iter(self.keys.iter().copied().chain(&self.probe_keys));
        let reads = match self.hello.has(Feature::Scan) {
            true => vec![Step::Scan { txn, range: KeyRange::default(), reverse: false }],
            false => keys.into_iter().map(|key| Step::Get { txn, key: key.clone() }).collect(),
        };
        let in_space = |&space: &u64| reads.iter().map(move |read| read.clone().in_space(space));
        let reads = Vec::from_iter(self.spaces.iter().flat_map(in_space));
        if self.hello.transactions != Transactions::None {
            return [vec![Step::Begin(Begin::new(txn))], reads, vec![Step::Abort { txn }]].concat();
        }
        let single = |mut read: Step| {
            read.txn_mut().into_iter().for_each(|txn| *txn = self.next_txn());
            read.single()
        };
        reads.into_iter().map(single).collect()
    }

    /// Steps that commit a new key, and promise it. With `luck` they also overwrite one of the case's, since
    /// a store that resumes at too low a timestamp hides that behind the old version.
    pub(super) fn probe(&mut self, number: usize, luck: Option<u64>) -> Vec<Step> {
        let Some(fresh) = self.probe_keys.get(self.probes).cloned() else { return Vec::new() };
        let Hello { max_value_bytes, max_txn_bytes, transactions, .. } = *self.hello;
        let mut value = format!("probe {number}").into_bytes();
        value.truncate(max_value_bytes.min(max_txn_bytes - fresh.len()));
        let is_put = |step: &&Step| step.values().any(|value| value.as_bytes().is_some());
        let old =
            Vec::from_iter(self.case.steps.iter().filter(is_put).flat_map(Step::updated_keys));
        let old =
            luck.and_then(|luck| old.get(luck as usize % old.len().max(1))).map(|it| it.1.clone());
        let old = old.filter(|old| old.len() + fresh.len() + 2 * value.len() <= max_txn_bytes);
        let update = |key| Update::new(key, Some(Value::from(&value[..])));
        let updates = Vec::from_iter(old.into_iter().chain([fresh]).map(update));

        let txn = self.next_txn();
        let mut steps = if transactions == Transactions::ReadWrite {
            let begin =
                Step::Begin(Begin { write: self.hello.is_told_of_writers(), ..Begin::new(txn) });
            let puts = updates.iter().map(|update| update.step(txn));
            [begin].into_iter().chain(puts).chain([Step::Commit { txn, crash: false }]).collect()
        } else if self.hello.has(Feature::Batch) {
            vec![Step::Batch { txn, updates, crash: false }]
        } else {
            updates.iter().map(|update| update.step(self.next_txn()).single()).collect()
        };
        steps.extend((self.is_buffered() && self.hello.has(Feature::Sync)).then_some(Step::Sync));
        self.probes += 1;
        steps
    }

    /// Reads the store that is open, and tells the judge nothing of the steps.
    fn contents(&mut self) -> Outcome<Contents> {
        let mut contents = Contents::new();
        for &space in self.spaces.iter().filter(|&&space| space != 0) {
            if let [Request::Op(_, Op::Update(marker, Effect::Assign(Some(value))))] =
                &spaces::create(0, space)[..]
            {
                contents.push((marker.clone(), value.clone()));
            }
        }
        for step in self.reading() {
            let named = |(key, value): (Key, Value)| (self.meaning.key(step.space(), &key), value);
            self.effort += 1;
            match (self.program.step(&step)?, step.keys().next()) {
                (Reply::Error(error), _) => {
                    return Err(Cause::Error(format!("{}: {error}", step.op())))?;
                }
                (Reply::Entries(entries), _) => contents.extend(entries.into_iter().map(named)),
                (Reply::Value(Some(value)), Some(key)) => {
                    contents.push(named((key.clone(), value)))
                }
                _ => {}
            }
        }
        if self.meaning.has_spaces {
            contents.sort_by(|a, b| a.0.cmp(&b.0));
        }
        Ok(contents)
    }

    fn open_and_read(&mut self, disk: &Disk, is_traced: bool) -> Outcome<Contents> {
        self.effort += STEPS_AN_OPEN;
        self.program.open(disk, self.case.seed, is_traced).and_then(|()| self.contents())
    }

    /// Shows, once, that the program's store is all in its directory and can be copied. Otherwise every
    /// image would seem to have lost something.
    pub(super) fn prove_program(&mut self) -> Outcome {
        while !self.program.is_proven {
            let disk = self.blank_disk();
            // Whatever goes wrong with no copy involved, the campaign is there to report.
            let held = match self.fill_and_reopen(&disk) {
                Err(Trouble::Violation(_)) => return Ok(()),
                held => held?,
            };
            self.program.is_proven = match self.open_and_read(&disk, false) {
                Err(Trouble::Violation(_)) => false,
                copy => copy? == held,
            };
            if !self.program.is_proven && !self.program.tie() {
                let why = "a copy of the subject's directory does not hold what the directory does, so its \
                           store is not all in the files under `dir`";
                return Err(Error::Unobservable(why.into()))?;
            }
        }
        Ok(())
    }

    fn fill_and_reopen(&mut self, disk: &Disk) -> Outcome<Contents> {
        self.forget_probes();
        self.open_and_read(disk, true)?;
        for step in self.probe(0, None) {
            if let Reply::Error(error) = self.program.step(&step)? {
                return Err(Cause::Error(error.to_string()))?;
            }
        }
        self.program.close_and_open_in_place()?;
        let contents = self.contents();
        self.program.stop();
        contents
    }

    /// A store that may be waiting on a failed call is not waited for.
    fn setback<T>(&mut self, outcome: Outcome<T>) -> Outcome<Result<T, Setback>> {
        let cause = match outcome {
            Err(Trouble::Violation(cause)) => cause,
            outcome => return outcome.map(Ok),
        };
        let has_stalled = matches!(cause, Cause::Hang(_)) && self.program.is_hurried();
        self.program.leave()?;
        Ok(Err(if has_stalled { Setback::Stalled } else { Setback::Failed(cause) }))
    }
}

impl Host for Outside<'_> {
    /// The program has it.
    type Store = ();

    fn terms(&self) -> Terms {
        self.terms
    }

    fn blank_disk(&self) -> Disk {
        Disk::of_kind(self.scene.disk, self.case.seed)
    }

    fn open(&mut self, disk: &Disk, judge: &Judge) -> Outcome<Result<((), Contents), Setback>> {
        // No step asks which spaces there are. So one whose creation or drop was cut short is not read, and
        // counts as absent.
        let created = self.case.steps.iter().filter_map(|step| match step {
            Step::CreateSpace { space, .. } => Some(*space),
            _ => None,
        });
        let is_there = |space: &u64| judge.has_space(*space) && self.dropping != Some(*space);
        self.spaces = created.filter(is_there).chain([0]).collect();
        let image = (disk.fingerprint(), self.spaces.clone());
        self.scene.image = Some(disk.fork(0));
        if let Some(contents) = self.seen.get(&image).filter(|_| self.only_reads) {
            self.effort += 1;
            return Ok(Ok(((), Contents::clone(contents))));
        }
        let opened = self.open_and_read(disk, !self.only_reads);
        if let (Ok(contents), false) = (&opened, disk.is_armed() || disk.counts().faults > 0) {
            let held = self.held.get(contents).cloned().unwrap_or_else(|| contents.clone().into());
            self.held.insert(held.clone());
            self.seen.insert(image, held);
        }
        let unrecovered = |why| Cause::FailedRecovery(why, Proposition::AcknowledgedCommitsSurvive);
        self.setback(opened.map(|contents| ((), contents)).map_err(|trouble| {
            trouble.map(|cause| match cause {
                Cause::Error(error) => unrecovered(error),
                Cause::Exit(_) => unrecovered(cause.to_string()),
                cause => cause,
            })
        }))
    }

    fn step(&mut self, (): &mut (), step: &Step) -> Outcome<Response> {
        self.effort += 1;
        let reply = self.program.step(&step.calm());
        Ok(self.setback(reply)?.map_or_else(Response::Setback, Response::Reply))
    }

    fn close(&mut self, (): ()) -> Outcome<Response> {
        self.effort += STEPS_AN_OPEN;
        let closed = self.program.close();
        Ok(self.setback(closed)?.map_or_else(Response::Setback, |()| Response::Reply(Reply::Done)))
    }

    fn is_buffered(&self) -> bool {
        self.terms.durability == Durability::Buffered && self.worst_crash() == Crash::PowerLoss
    }

    fn kill(&mut self, (): ()) -> Outcome {
        Ok(self.program.kill()?)
    }
}
