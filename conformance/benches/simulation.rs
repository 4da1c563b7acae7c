//! How fast one core checks the levelled store on the simulated disk.
//!
//! ```text
//! cargo bench -p cobbledb-conformance --bench simulation
//! ```

use std::time::Instant;

use cobbledb_conformance::{BuiltIn, Campaign, Check, Isolation, Tally};

fn main() {
    println!("{:14} {:13} {:>9} {:>8} {:>10}", "counted", "level", "count", "seconds", "a second");
    for &level in Isolation::ALL {
        let check = BuiltIn::Levelled.check(level).seed(1).jobs(1);
        measure("steps", level, &check.clone().cases(600), |tally| tally.steps);
        // Each point is a power loss, a recovery and a reading of everything. Every other one has
        // a second recovery too, which is not counted.
        let crashes = check.faults([Campaign::PowerLoss], 1).cases(20);
        measure("crash points", level, &crashes, |tally| {
            tally.situations().filter(|(name, _)| *name == "power_loss").map(|(_, n)| n).sum()
        });
    }
}

fn measure(what: &str, level: Isolation, check: &Check, count: fn(&Tally) -> u64) {
    let (start, used) = (Instant::now(), cpu_seconds());
    let summary = check.run().expect("the check could not run");
    let cpu = cpu_seconds().zip(used).map(|(after, before)| after - before);
    let seconds = cpu.unwrap_or_else(|| start.elapsed().as_secs_f64());
    summary.assert_conforms();
    let count = count(&summary.tally);
    println!("{what:14} {level:13} {count:9} {seconds:8.2} {:10.0}", count as f64 / seconds);
}

/// The user and system time of this process, on Linux, which counts it in hundredths of a second.
fn cpu_seconds() -> Option<f64> {
    let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
    let fields = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
    fields.map(|ticks| Some(ticks.parse::<f64>().ok()? / 100.0)).sum()
}
