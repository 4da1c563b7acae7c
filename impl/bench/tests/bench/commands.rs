//! The program, as its page of the manual shows it, at small sizes.

use std::{
    fs,
    path::Path,
    process::{Command, Output},
};

use clap::ValueEnum;
use cobbledb_bench::{Workload, name_of};
use serde_json::Value as Json;

/// Runs it in `dir`, which also takes its scratch directories, and without the peers.
fn bench_in(dir: &Path, arguments: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_cobbledb-bench"))
        .args(arguments.split_whitespace())
        .args(["--dir", "."])
        .env("COBBLEDB_BENCH_PEERS", "missing")
        .current_dir(dir)
        .output()
        .unwrap()
}

fn printed(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Each of three clients has four operations left for its last transaction.
fn run(arguments: &str) -> Json {
    let dir = tempfile::tempdir().unwrap();
    let small = "--keys 150 --operations 297 --threads 3 --json";
    let output = printed(bench_in(dir.path(), &format!("run {small} {arguments}")));
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 0, "it left its store behind");
    let object: Json = serde_json::from_str(&output).unwrap();
    assert_eq!(object["commits"], 60, "{arguments}");
    object
}

fn every_workload_runs_on(engine: &str) {
    for workload in Workload::value_variants().iter().map(name_of) {
        let object = run(&format!("--engine {engine} --workload {workload}"));
        assert_eq!(
            (&object["engine"], &object["workload"]),
            (&engine.into(), &workload.clone().into())
        );
        assert_eq!(
            object["counters_checked"],
            ["counters", "txn_increments"].contains(&&*workload)
        );
    }
}

#[test]
fn every_workload_runs_on_each_of_our_stores() {
    for engine in
        ["levelled", "map", "journal", "persistent-map", "persistent-journal", "wal-memtable"]
    {
        every_workload_runs_on(engine);
    }
}

#[test]
#[ignore = "needs the cobbledb tool, which is in another package; .ci/bench runs it"]
fn every_workload_runs_over_http() {
    every_workload_runs_on("http");
    every_workload_runs_on("http-interactive");
}

#[test]
fn json_has_the_throughput_the_abort_rate_and_rising_percentiles() {
    let object = run("--durability sync");
    assert_eq!(object["durability"], "sync");
    assert_eq!(object["isolation"], "snapshot");
    let number = |pointer: &str| object.pointer(pointer).and_then(Json::as_f64).unwrap();
    assert!(0.0 < number("/ops_per_second"));
    assert!(number("/ops_per_second") <= number("/attempted_ops_per_second"));
    assert!((0.0..1.0).contains(&number("/abort_rate")));
    let latencies =
        ["p50", "p95", "p99", "p999", "max"].map(|p| number(&format!("/latency_us/{p}")));
    assert!(latencies[0] > 0.0 && latencies.is_sorted());
}

#[test]
fn counters_run_at_causal_and_never_abort() {
    let object = run("--workload counters --keys 1");
    assert_eq!((&object["isolation"], &object["aborts"]), (&"causal".into(), &0.into()));
}

#[test]
fn bad_input_gets_an_error_that_names_the_cause() {
    let dir = tempfile::tempdir().unwrap();
    let cases = [
        ("run --seconds 0", "above 0"),
        ("run --seconds nan", "above 0"),
        ("run --threads 0", "1 to 1024"),
        ("run --keys 0", "--keys"),
        ("run --workload load", "possible values"),
        ("run --engine rocksdb", "impl/bench/peers/build"),
        ("compare", "COBBLEDB_BENCH_PEERS"),
        ("paper --questions rq2", "--without"),
        ("large --empty", "measures the load"),
    ];
    for (arguments, cause) in cases {
        let output = bench_in(dir.path(), arguments);
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && error.contains(cause), "{arguments}: {error}");
    }
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
}

#[test]
fn each_command_of_the_manual_runs() {
    let page = include_str!("../../../../docs/benchmarks.md");
    let commands =
        page.lines().filter_map(|line| line.strip_prefix("$ target/release/cobbledb-bench "));
    let dir = tempfile::tempdir().unwrap();
    for command in commands {
        let (small, due) = match command.split(' ').next().unwrap() {
            "run" => ("--keys 100 --seconds 0.01", "\"ops_per_second\":"),
            "compare" => (
                "--keys 100 --seconds 0.01 --rounds 1 --engines map",
                "| `ycsb_e`, buffered, 2 threads",
            ),
            "large" => ("--keys 100 --seconds 0.01 --engines levelled", "| peak memory, MiB"),
            "counter-reads" => ("--increments 1000", "| held         | yes     | the old snapshot"),
            "soak" => ("--size 1000 --workloads queue", "| 10,000 "),
            "paper" => (
                "--keys 100 --seconds 0.01 --threads 1,3 --without rocksdb,http-interactive",
                "| RQ3      | old_reads, snapshot",
            ),
            other => panic!("no small size is known for {other}"),
        };
        let output = printed(bench_in(dir.path(), &format!("{command} {small}")));
        assert!(output.contains(due), "{command} printed:\n{output}");
    }
    let plot = fs::read_to_string(dir.path().join("docs/plots/rq3.svg")).unwrap();
    assert_eq!(plot.matches("<circle").count(), 3 * (1 + 2 * 2), "a legend, and two panels of two");
}
