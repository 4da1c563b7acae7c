//! `cobblespec model` and `cobblespec explore`, as a user runs them. `.ci/browser` does the clicking.
#![cfg(feature = "cli")]

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Output, Stdio};
use std::time::Duration;

fn cobblespec(args: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cobblespec"));
    command.args(args.split_whitespace());
    command
}

fn run(args: &str) -> (Option<i32>, String, String) {
    let Output { status, stdout, stderr } = cobblespec(args).output().unwrap();
    (status.code(), String::from_utf8(stdout).unwrap(), String::from_utf8(stderr).unwrap())
}

fn page(name: &str) -> String {
    std::fs::read_to_string(format!("{}/../docs/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// An explorer, which ends with the test.
struct Explorer {
    process: Child,
    address: String,
}

impl Explorer {
    fn start(mut command: Command) -> Self {
        let process = command.args(["--port", "0"]).stdout(Stdio::piped()).spawn().unwrap();
        let mut explorer = Self { process, address: String::new() };
        let mut line = String::new();
        BufReader::new(explorer.process.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        line.trim_end().split_once("http://").unwrap().1.clone_into(&mut explorer.address);
        explorer
    }

    fn get(&self, path: &str) -> String {
        let (mut stream, mut reply) = (TcpStream::connect(&self.address).unwrap(), String::new());
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
        stream.read_to_string(&mut reply).unwrap();
        reply
    }
}

impl Drop for Explorer {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[test]
fn the_manuals_examples_print_what_it_shows() {
    let pages = page("models.md") + &page("departures.md");
    let examples = Vec::from_iter(pages.split("```console\n$ cobblespec ").skip(1));
    assert!(examples.len() >= 3);
    for example in examples {
        let (args, shown) = example.split_once("```").unwrap().0.split_once('\n').unwrap();
        if args.starts_with("explore ") {
            let explorer = Explorer::start(cobblespec(args));
            assert!(explorer.get("/").contains("Stateright Explorer"));
        } else {
            assert_eq!(run(args), (Some(0), shown.to_owned(), String::new()), "{args}");
        }
    }
}

#[test]
fn explore_without_a_name_lists_the_models_and_the_manual_has_each() {
    let (status, listing, _) = run("explore");
    assert_eq!(status, Some(0));
    let names = Vec::from_iter(listing.lines().filter_map(|line| line.split(' ').next()));
    let (models, variants) = names.split_at(5);
    assert_eq!(models, ["timestamps", "transactions", "composition", "compaction", "recovery"]);
    let departures = page("departures.md");
    for name in variants {
        assert!(departures.contains(&format!("`{name}`")), "docs/departures.md lacks {name}");
    }
}

#[test]
fn an_unknown_name_gets_the_list_and_nothing_is_checked() {
    for args in ["model timestamps clocks", "explore clocks"] {
        let (status, stdout, stderr) = run(args);
        assert_eq!((status, &*stdout), (Some(2), ""));
        assert!(stderr.contains("no model named \"clocks\"") && stderr.contains("timestamps-race"));
    }
}

#[test]
fn a_port_in_use_is_a_clear_error() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let (status, _, stderr) = run(&format!("explore timestamps --port {}", address.port()));
    assert_eq!(status, Some(2));
    assert!(stderr.contains(&format!("cannot serve on {address}")), "{stderr}");
}

#[test]
fn the_explorer_serves_sentences_pictures_and_verdicts_on_loopback() {
    let explorer = Explorer::start(cobblespec("explore timestamps-race"));
    assert!(explorer.address.starts_with("127.0.0.1:"));
    for path in ["/.states/0/99", "/.states/nonsense", "/Cargo.toml"] {
        assert!(explorer.get(path).starts_with("HTTP/1.0 404"), "{path}");
    }
    assert!(explorer.get("/app.js").contains("hash||'#/steps/0'"), "it starts at no state");
    let choices = explorer.get("/.states/0");
    assert!(choices.contains("Bob takes timestamp 0.") && choices.contains("<svg"), "{choices}");

    // Nobody has pressed "Run to completion".
    let has_counterexample = |_| {
        std::thread::sleep(Duration::from_millis(20));
        explorer.get("/.status").contains(r#""snapshot_is_below_pending_commits","0/"#)
    };
    assert!((0..10_000).any(has_counterexample));
}

#[test]
fn the_explorer_ignores_a_ui_folder_in_the_working_directory() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::create_dir(dir.path().join("ui")).unwrap();
    std::fs::write(dir.path().join("ui/index.htm"), "another project's page").unwrap();
    let mut command = cobblespec("explore timestamps-race");
    command.current_dir(&dir);
    assert!(Explorer::start(command).get("/").contains("Stateright Explorer"));
}
