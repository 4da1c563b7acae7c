//! The examples of docs/checking.md and docs/protocol.md.

use std::env;
use std::path::Path;
use std::process::{Command, Output};

use cobbledb_conformance::{BuiltIn, Isolation, Scenario};
use serde_json::Value;

use crate::support::{COBBLESPEC, Sandbox, blocks, path};

/// Runs `script` as if in a checkout, with `cobblespec` installed.
fn shell(script: &str) -> Output {
    let dir = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(path("conformance"), dir.path().join("conformance")).unwrap();
    let programs = Path::new(COBBLESPEC).parent().unwrap().display();
    let mut shell = Command::new("sh");
    shell.env("PATH", format!("{programs}:{}", env::var("PATH").unwrap()));
    // The examples leave the seed to chance, and a test must not.
    let script = script.replace("check --cases", "check --seed 1 --cases");
    shell.args(["-ec", &script]).current_dir(dir.path()).output().unwrap()
}

#[test]
fn the_commands_in_the_manual_succeed() {
    let outputs: Vec<Output> =
        blocks("checking.md", "sh").iter().map(|block| shell(block)).collect();
    outputs.iter().for_each(|output| assert!(output.status.success(), "{output:?}"));
    assert_eq!(outputs.last().unwrap().stdout, b"20\n", "the shards' cases add up");
}

#[test]
fn the_counterexample_in_the_manual_is_what_check_prints() {
    let block = blocks("checking.md", "console").remove(0);
    assert_eq!(blocks("../README.md", "console"), [&*block]);
    let (command, shown) = block.strip_prefix("$ ").unwrap().split_once('\n').unwrap();
    let printed = String::from_utf8(shell(command).stdout).unwrap();
    assert!(printed.starts_with(shown), "{printed}");
}

#[test]
fn the_conversation_in_the_protocol_is_what_a_subject_says() {
    let block = blocks("protocol.md", "wire").remove(0);
    let side = |arrow| block.lines().filter_map(move |line| line.strip_prefix(arrow));
    let requests = Vec::from_iter(side("→")).join("\n");
    let (_, replies) = Sandbox::new().output("subject map", requests.as_bytes());
    let parse = |line: &str| serde_json::from_str::<Value>(line).unwrap();
    let [said, shown]: [Vec<Value>; 2] =
        [replies.lines().map(parse).collect(), side("←").map(parse).collect()];
    // The page lists only the features that its steps need.
    assert_eq!((&said[0]["name"], &said[1..]), (&shown[0]["name"], &shown[1..]));
}

#[test]
fn the_scenario_in_the_protocol_passes() {
    let scenario = Scenario::read("protocol.md", blocks("protocol.md", "jsonl")[0].as_bytes());
    let failure = BuiltIn::Levelled.check(Isolation::Snapshot).replay(&scenario.unwrap()).unwrap();
    assert!(failure.is_none());
}
