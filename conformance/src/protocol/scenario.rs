//! A case: steps, the settings they run under, and the file that holds them.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::io::{self, Read, Write};
use std::path::Path;

use cobbledb_jsonl::{Json, Reader};
use cobbledb_spec::Isolation;
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use super::json::{Request, entry_json, entry_reply, write_step};
use super::unknown::{Unknown, UnknownWords, Watched};
use super::{Campaign, DiskKind, Error, Feature, Grammar, Plan, Reply, Step, SubjectError};

/// Room for a value of 64 MiB in hex.
const MAX_LINE_BYTES: usize = 130 << 20;

/// Steps to run on an empty store. Generated cases, scenario files and counterexamples are all this.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Scenario {
    /// The level to hold the subject to, unless the check sets one.
    pub isolation: Option<Isolation>,
    /// Whether a built-in store shrinks its capacities.
    pub small: bool,
    /// The seed that `open` passes on.
    pub seed: u64,
    /// How often to run it, if its failure does not show every time.
    pub attempts: Option<u32>,
    /// The campaign to try it under, once it has passed without faults.
    pub faults: Option<Campaign>,
    /// The disk of that campaign, if the subject is a program and the check sets none.
    pub disk: Option<DiskKind>,
    /// Promises to hold a program to, whether or not it claims them.
    pub with: BTreeSet<Feature>,
    /// How many clients take its transactions in turn and race, if its steps do not come one at a time.
    pub(crate) clients: Option<u8>,
    pub(crate) plan: Plan,
    /// The steps, in order.
    pub steps: Vec<Step>,
    /// The replies that the file demands, by step.
    pub(crate) expected: BTreeMap<usize, Reply>,
    file: Option<String>,
    lines: Vec<u64>,
    unknown: UnknownWords,
}

impl Scenario {
    /// These steps, with seed 0 and no level of their own.
    pub fn new(steps: Vec<Step>) -> Self {
        Self { steps, ..Self::default() }
    }

    /// Reads the scenario file at `path`, or standard input if that is `-`.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::parse(Reader::open(path, MAX_LINE_BYTES)?)
    }

    /// Reads a scenario from `source`, which errors call `name`.
    pub fn read(name: &str, source: impl Read) -> Result<Self, Error> {
        Self::parse(Reader::new(name, source, MAX_LINE_BYTES))
    }

    /// Writes it as a scenario file.
    pub fn write(&self, mut out: impl Write) -> io::Result<()> {
        let Self { isolation, small, seed, attempts, faults, disk, clients, ref with, .. } = *self;
        let header =
            Header { isolation, small, seed, attempts, faults, disk, clients, with: with.clone() };
        serde_json::to_writer(&mut out, &header)?;
        for (index, step) in self.steps.iter().enumerate() {
            out.write_all(b"\n")?;
            serde_json::to_writer(&mut out, &StepLine(step, self.expected.get(&index)))?;
        }
        out.write_all(b"\n")?;
        out.flush()
    }

    /// Other steps under the same settings.
    pub(crate) fn with_steps(&self, steps: Vec<Step>) -> Self {
        let Self { isolation, small, seed, attempts, faults, disk, clients, .. } = *self;
        let (with, plan) = (self.with.clone(), self.plan.clone());
        Self {
            isolation,
            small,
            seed,
            attempts,
            faults,
            disk,
            clients,
            with,
            plan,
            ..Self::new(steps)
        }
    }

    fn parse(mut reader: Reader<'_>) -> Result<Self, Error> {
        let mut scenario = Self { file: Some(reader.name().to_owned()), ..Self::default() };
        let mut is_first = true;
        while let Some(line) = reader.next_line()? {
            let Watched(request, unknown) = line.parse::<Watched<Request>>()?;
            scenario
                .unknown
                .add(line.number(), unknown.into_iter().chain(request.unknown_inside()));
            let added = match request {
                header if header.op == "scenario" && is_first => {
                    (scenario.isolation, scenario.attempts) = (header.isolation, header.attempts);
                    (scenario.faults, scenario.disk) = (header.faults, header.disk);
                    scenario.with.extend(header.with.into_iter().flatten());
                    scenario.clients = header.clients.map(u8::from);
                    scenario.small = header.small.unwrap_or_default();
                    scenario.seed = header.seed.unwrap_or_default();
                    Ok(())
                }
                request => scenario.add(request, line.number()),
            };
            added.map_err(|cause| line.error(cause))?;
            if let Some(step) = scenario.steps.last() {
                scenario.unknown.add(line.number(), misplaced(line.text(), step));
            }
            is_first = false;
        }
        scenario.number_single_steps();
        let mut grammar = Grammar::default();
        for (index, step) in scenario.steps.iter().enumerate() {
            grammar.take(step).map_err(|cause| scenario.error(index, cause))?;
        }
        Ok(scenario)
    }

    fn add(&mut self, mut request: Request, line: u64) -> Result<(), String> {
        match request.op.as_str() {
            "scenario" => return Err("`scenario` can only be the first line".into()),
            op @ ("hello" | "open" | "connect") => {
                return Err(format!("leave `{op}` to the harness"));
            }
            _ => {}
        }
        let expect = request.expect.take();
        let step = request.into_step()?;
        if let Some(expect) = expect {
            let reply =
                expected_reply(&step, expect).map_err(|e| format!("bad \"expect\": {e}"))?;
            self.expected.insert(self.steps.len(), reply);
        }
        self.steps.push(step);
        self.lines.push(line);
        Ok(())
    }

    /// Gives each step that stands alone the lowest number that is free.
    fn number_single_steps(&mut self) {
        let named = self.steps.iter().filter(|step| !step.stands_alone());
        let taken = BTreeSet::from_iter(named.filter_map(Step::txn));
        let alone = self.steps.iter_mut().filter(|step| step.stands_alone());
        let free = (1..).filter(|txn| !taken.contains(txn));
        alone.filter_map(Step::txn_mut).zip(free).for_each(|(txn, free)| *txn = free);
    }

    /// Whether it was read from a file.
    pub(crate) fn is_file(&self) -> bool {
        self.file.is_some()
    }

    /// An error at a step, which names its line if it came from a file.
    pub(crate) fn error(&self, step: usize, cause: impl fmt::Display) -> Error {
        let line = self.lines.get(step).copied().or(Some(step as u64 + 1));
        let file = self.file.as_deref().unwrap_or("scenario");
        cobbledb_jsonl::Error::new(file, line.filter(|_| step < self.steps.len()), cause).into()
    }

    /// A sentence for each word of its file that has no effect.
    pub(crate) fn warnings(&self) -> impl Iterator<Item = String> {
        self.unknown.in_file(self.file.as_deref().unwrap_or_default())
    }

    /// Where a step stands in its file.
    pub(crate) fn place(&self, step: usize) -> Option<String> {
        Some(format!("{}:{}", self.file.as_ref()?, self.lines.get(step)?))
    }
}

/// The fields of a `line` that belong to other ops than its `step`'s, such as a `value` on a `get`.
fn misplaced(line: &str, step: &Step) -> Vec<Unknown> {
    use serde_json::Value::{Bool, Null};
    const FIELDS: [&str; 14] = [
        "key",
        "value",
        "by",
        "from",
        "to",
        "reverse",
        "crash",
        "isolation",
        "snapshot_of",
        "prefix",
        "cursor",
        "way",
        "space",
        "updates",
    ];
    let given = serde_json::from_str(line).unwrap_or(Null);
    let kept = serde_json::to_value(step).unwrap_or(Null);
    // Space 0 goes without saying, and a cursor has only one.
    let is_implied = |field: &str| {
        field == "space" && (given[field] == 0 || matches!(step.op(), "move" | "close"))
    };
    let is_lost = |field: &&str| {
        !matches!(given[field], Null | Bool(false)) && kept[field].is_null() && !is_implied(field)
    };
    FIELDS
        .into_iter()
        .filter(is_lost)
        .map(|field| Unknown::Misplaced { op: step.op(), field })
        .collect()
}

fn expected_reply(step: &Step, expect: serde_json::Value) -> Result<Reply, String> {
    let reply = match step.bare() {
        Step::Get { .. } => serde_json::from_value(expect).map(|Json(value)| Reply::Value(value)),
        Step::Move { .. } => serde_json::from_value(expect).map(entry_reply),
        Step::Scan { .. } | Step::PrefixScan { .. } => {
            serde_json::from_value(expect).map(|Json(all)| Reply::Entries(all))
        }
        _ if step.crashes() => return Err("a crash leaves the outcome open".into()),
        _ if step.commits() && expect == "ok" => Ok(Reply::Done),
        _ if step.commits() && expect == "conflict" => Ok(Reply::Error(SubjectError::Conflict)),
        _ if step.commits() => return Err("a commit is \"ok\" or \"conflict\"".into()),
        _ => return Err(
            "only a get, a scan or a commit can have one, or a move, a batch or a single update"
                .into(),
        ),
    };
    reply.map_err(|error| error.to_string())
}

#[derive(Serialize)]
#[serde(tag = "op", rename = "scenario")]
struct Header {
    #[serde(skip_serializing_if = "Option::is_none")]
    isolation: Option<Isolation>,
    small: bool,
    seed: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    attempts: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    faults: Option<Campaign>,
    #[serde(skip_serializing_if = "Option::is_none")]
    disk: Option<DiskKind>,
    #[serde(skip_serializing_if = "Option::is_none")]
    clients: Option<u8>,
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    with: BTreeSet<Feature>,
}

struct StepLine<'a>(&'a Step, Option<&'a Reply>);

impl Serialize for StepLine<'_> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let mut object = to.serialize_map(None)?;
        write_step(&mut object, self.0)?;
        match self.1 {
            None => {}
            Some(Reply::Done) => object.serialize_entry("expect", "ok")?,
            Some(Reply::Error(_)) => object.serialize_entry("expect", "conflict")?,
            Some(Reply::Value(value)) => object.serialize_entry("expect", &Json(value))?,
            Some(Reply::Entry(entry)) => object.serialize_entry("expect", &entry_json(entry))?,
            Some(Reply::Entries(entries)) => object.serialize_entry("expect", &Json(entries))?,
        }
        object.end()
    }
}
