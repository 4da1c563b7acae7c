//! Runs the shell examples of the manual, and holds them to the output that it shows.
//!
//! In a block, `$ ` starts a command and `> ` continues it. In output, `…` stands for any text.

use std::{env, fs, path::Path, process::Command};

use crate::sandbox::{PROGRAM, Sandbox};

const SEPARATOR: &str = "<end of example>";

/// Each command of a page, with its output.
fn examples(page: &str) -> Vec<(String, String)> {
    let mut examples = Vec::<(String, String)>::new();
    for block in page.split("```").skip(1).step_by(2) {
        for line in block.strip_prefix("console\n").expect("every block is run").lines() {
            if let Some(command) = line.strip_prefix("$ ") {
                examples.push((format!("{command}\n"), String::new()));
                continue;
            }
            let (command, output) = examples.last_mut().unwrap();
            match line.strip_prefix("> ") {
                Some(more) => *command += &format!("{more}\n"),
                None => *output += &format!("{line}\n"),
            }
        }
    }
    examples
}

fn fits(pattern: &str, text: &str) -> bool {
    let Some((start, pattern)) = pattern.split_once('…') else { return pattern == text };
    let Some(text) = text.strip_prefix(start) else { return false };
    let line = text.find('\n').unwrap_or(text.len());
    (0..=line).any(|skip| text.get(skip..).is_some_and(|rest| fits(pattern, rest)))
}

fn run_page(name: &str) {
    let docs = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs");
    let examples = examples(&fs::read_to_string(docs.join(name)).unwrap());
    assert!(examples.len() > 10);
    // The trap ends a server that a failed example left running.
    let mut script = "exec 2>&1; trap 'kill $(jobs -p) 2>/dev/null' EXIT\n".to_owned();
    script.extend(examples.iter().map(|(command, _)| format!("{command}printf '{SEPARATOR}'\n")));

    let sandbox = Sandbox::new();
    let programs = Path::new(PROGRAM).parent().unwrap().display();
    // A clean environment has no token, no proxy and no settings for curl.
    let output = Command::new("timeout")
        .args(["120", "bash", "-c", &script])
        .current_dir(sandbox.path(""))
        .env_clear()
        .env("HOME", sandbox.path(""))
        .env("PATH", format!("{programs}:{}", env::var("PATH").unwrap()))
        .output()
        .expect("the examples need coreutils, bash and curl");
    let output = String::from_utf8(output.stdout).unwrap();
    let mut outputs = output.split(SEPARATOR);
    for (command, shown) in &examples {
        let printed = outputs.next().unwrap_or("(it never ran)");
        assert!(fits(shown, printed), "$ {command}printed\n{printed}but {name} shows\n{shown}");
    }
}

#[test]
fn the_examples_of_the_tool_print_what_is_shown() {
    run_page("tool.md");
}

#[test]
fn the_examples_of_the_server_print_what_is_shown() {
    run_page("server.md");
}

#[test]
fn an_ellipsis_hides_no_other_difference() {
    assert!(fits("a…c\n", "abbc\n"));
    assert!(!fits("a…c\n", "abbd\n") && !fits("a…c\n", "a\nc\n") && !fits("", "a\n"));
}

#[test]
fn every_command_has_examples_in_its_help() {
    let sandbox = Sandbox::new();
    for name in "put get delete incr scan import export stats compact verify salvage backup serve"
        .split(' ')
    {
        let help = sandbox.ok(&format!("help {name}"));
        let (_, examples) = help.split_once("Examples:").expect(name);
        assert!(examples.contains(&format!("cobbledb {name} ")), "{help}");
    }
}
