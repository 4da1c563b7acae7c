//! What the engine does to one directory of the harness's simulated disk.

use std::collections::BTreeMap;
use std::mem;
use std::path::Path;
use std::sync::{Arc, Mutex};

use cobbledb::env::Location;
use cobbledb_conformance::sim::{Disk, Op};

const DIR: &str = "/";

/// Each file's contents after each write to it, so that the last writes can be undone.
pub(super) type Image = BTreeMap<String, Vec<Vec<u8>>>;

/// A call that changes the directory, or makes a change durable.
#[derive(Debug)]
pub(super) enum Call {
    Create(String),
    Write { name: String, before: Vec<u8>, after: Vec<u8> },
    Sync(String),
    Rename,
    SyncDirectory,
    Remove(String),
}

pub(super) struct Recorder {
    disk: Disk,
    record: Arc<Mutex<Record>>,
}

struct Record {
    image: Image,
    /// The disk announces a call before it makes it, so this one's effect is still to be noted.
    under_way: Option<(Op, String)>,
    calls: Vec<(Call, Image)>,
}

impl Recorder {
    /// Watches a new disk that holds `image`.
    pub(super) fn on(image: Image) -> Self {
        let disk = Disk::new(0);
        for (name, history) in &image {
            disk.tamper(Path::new(DIR).join(name), history.last().map(Vec::as_slice)).unwrap();
        }
        let record = Arc::new(Mutex::new(Record { image, under_way: None, calls: Vec::new() }));
        let shared = record.clone();
        disk.before_each_call(move |disk, call| {
            let mut record = shared.lock().unwrap();
            record.catch_up(disk);
            record.under_way = Some((call.op, name_of(call.path)));
        });
        Self { disk, record }
    }

    pub(super) fn location(&self) -> Location {
        self.disk.location(DIR)
    }

    /// The calls since this was last asked, each with the image after it.
    pub(super) fn take_calls(&self) -> Vec<(Call, Image)> {
        let mut record = self.record.lock().unwrap();
        record.catch_up(&self.disk);
        mem::take(&mut record.calls)
    }
}

impl Record {
    fn catch_up(&mut self, disk: &Disk) {
        let Some((op, name)) = self.under_way.take() else { return };
        // The engine renames a file only to take `.tmp` off its name, and may keep it open.
        let renamed = name.trim_end_matches(".tmp").to_owned();
        let current = if self.image.contains_key(&name) { name.clone() } else { renamed.clone() };
        let call = match op {
            Op::Create => {
                self.image.insert(name.clone(), vec![Vec::new()]);
                Call::Create(name)
            }
            Op::Write => {
                let mut files = disk.files().into_iter();
                let (_, after) = files.find(|(path, _)| path.ends_with(&current)).unwrap();
                let history = self.image.get_mut(&current).unwrap();
                let before = history.last().unwrap().clone();
                history.push(after.clone());
                Call::Write { name: current, before, after }
            }
            // To the target, this is one more write.
            Op::Rename => {
                let contents = self.image.remove(&name).unwrap().pop();
                self.image.entry(renamed).or_default().extend(contents);
                Call::Rename
            }
            Op::Remove => {
                self.image.remove(&name);
                Call::Remove(name)
            }
            Op::Sync => Call::Sync(current),
            Op::SyncDir => Call::SyncDirectory,
            _ => return,
        };
        self.calls.push((call, self.image.clone()));
    }
}

fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}
