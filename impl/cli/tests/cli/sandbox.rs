//! A temporary directory in which to run the program.

use std::{
    fs,
    path::PathBuf,
    process::{Child, Command, Output, Stdio},
    thread,
    time::{Duration, Instant},
};

use tempfile::TempDir;

pub(crate) const PROGRAM: &str = env!("CARGO_BIN_EXE_cobbledb");

pub(crate) struct Sandbox(TempDir);

impl Sandbox {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    /// The names and contents of the files in `dir`.
    pub(crate) fn files(&self, dir: &str) -> Vec<(PathBuf, Vec<u8>)> {
        let paths = fs::read_dir(self.path(dir)).unwrap().map(|entry| entry.unwrap().path());
        let mut files = Vec::from_iter(paths.map(|path| (path.clone(), fs::read(path).unwrap())));
        files.sort();
        files
    }

    /// The program, with the words of `line` as its arguments. `''` is an empty one.
    pub(crate) fn command(&self, line: &str) -> Command {
        self.prepare(Command::new(PROGRAM), line)
    }

    /// As [`command`](Self::command), but writing fails once a file has 6 MiB.
    pub(crate) fn command_on_full_disk(&self, line: &str) -> Command {
        self.command_after("trap '' XFSZ; ulimit -f 12288", line)
    }

    /// As [`command`](Self::command), in a shell that has run `script`.
    pub(crate) fn command_after(&self, script: &str, line: &str) -> Command {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!(r#"{script}; exec "$0" "$@""#), PROGRAM]);
        self.prepare(shell, line)
    }

    fn prepare(&self, mut command: Command, line: &str) -> Command {
        command.args(line.split_whitespace().map(|word| word.trim_matches('\'')));
        command.current_dir(self.0.path()).env_remove("COBBLEDB_TOKEN");
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// The output of a command that must succeed in silence.
    #[track_caller]
    pub(crate) fn bytes(&self, line: &str) -> Vec<u8> {
        let Output { status, stdout, stderr } = self.command(line).output().unwrap();
        assert!(status.success() && stderr.is_empty(), "{line}: {}", stderr.escape_ascii());
        stdout
    }

    #[track_caller]
    pub(crate) fn ok(&self, line: &str) -> String {
        String::from_utf8(self.bytes(line)).unwrap()
    }

    /// Checks that a command fails with `status` and names `cause`, and gives its message.
    #[track_caller]
    pub(crate) fn fails(&self, line: &str, status: i32, cause: &str) -> String {
        let output = self.command(line).output().unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(status), "{line}: {message}");
        assert!(message.contains(cause) && output.stdout.is_empty(), "{line}: {message}");
        message
    }
}

pub(crate) fn signal(child: &Child, name: &str) {
    let kill = format!("kill -{name} {}", child.id());
    assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
}

/// The deadline only turns a hang into a failure.
#[track_caller]
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(50), "still waiting until {what}");
        thread::sleep(Duration::from_millis(20));
    }
}
