//! `cobblespec` as a user runs it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::{Pid, test_kill_process};
use tempfile::TempDir;

pub(crate) const COBBLESPEC: &str = env!("CARGO_BIN_EXE_cobblespec");
const SUBJECT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/harness/subject.py");

/// A working directory, with the harness's temporary directory inside it.
pub(crate) struct Sandbox(TempDir);

impl Sandbox {
    pub(crate) fn new() -> Self {
        let sandbox = Self(TempDir::new().unwrap());
        fs::create_dir(sandbox.path("tmp")).unwrap();
        sandbox
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// `SUBJECT` and `cobblespec` among the words stand for those programs.
    pub(crate) fn command(&self, words: &str) -> Command {
        let mut command = Command::new(COBBLESPEC);
        command.current_dir(self.0.path()).env("TMPDIR", self.path("tmp"));
        for word in words.split(' ') {
            match word {
                "SUBJECT" => command.args(["python3", "-S", SUBJECT]),
                "cobblespec" => command.arg(COBBLESPEC),
                word => command.arg(word),
            };
        }
        command
    }

    /// Its exit status, and all that it printed.
    pub(crate) fn output(&self, words: &str, input: &[u8]) -> (Option<i32>, String) {
        fs::write(self.path("input"), input).unwrap();
        let input = fs::File::open(self.path("input")).unwrap();
        let output = self.command(words).stdin(input).output().unwrap();
        (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    }

    /// Returns all that it printed, once it has exited with `status` and left nothing behind.
    #[track_caller]
    pub(crate) fn run(&self, words: &str, status: i32) -> String {
        let (code, text) = self.output(words, b"");
        assert_eq!(code, Some(status), "{words}:\n{text}");
        self.assert_clean();
        text
    }

    pub(crate) fn assert_clean(&self) {
        assert_eq!(fs::read_dir(self.path("tmp")).unwrap().count(), 0, "a directory is left");
        assert!(self.pids().into_iter().all(|pid| test_kill_process(pid).is_err()));
    }

    /// The processes of subjects that have hung.
    pub(crate) fn pids(&self) -> Vec<Pid> {
        let pid = |path: &Path| Pid::from_raw(path.file_stem()?.to_str()?.parse().ok()?);
        fs::read_dir(self.0.path()).unwrap().filter_map(|file| pid(&file.unwrap().path())).collect()
    }
}
