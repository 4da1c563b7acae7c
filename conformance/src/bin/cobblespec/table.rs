//! The results of `check`, for a person or for a program.

use std::path::PathBuf;

use cobbledb_conformance::{Summary, Tally};
use cobbledb_jsonl::Escaped;
use serde_json::json;

const LINE_WIDTH: usize = 100;

/// One row for each subject and level, and then the situations that they reached together.
pub(crate) fn table(summaries: &[Summary]) -> String {
    let name = |summary: &Summary| Escaped::new(summary.name.as_bytes()).limit(60).to_string();
    let width = summaries.iter().map(|summary| name(summary).chars().count()).fold(5, usize::max);
    let level_width = summaries.iter().map(|it| it.isolation.name().len()).fold(12, usize::max);
    let row = |[store, level, cases, steps, commits, conflicts, verdict]: [String; 7]| {
        format!(
            "{store:width$}  {level:level_width$}  {cases:>7}  {steps:>10}  {commits:>9}  {conflicts:>9}  \
             {verdict}\n"
        )
    };
    let head = ["store", "level", "cases", "steps", "commits", "conflicts", "verdict"];
    let (mut rows, mut total) = (row(head.map(String::from)), Tally::default());
    for summary in summaries {
        let Tally { cases, steps, commits, conflicts, .. } = summary.tally;
        let [cases, steps, commits, conflicts] =
            [cases, steps, commits, conflicts].map(|count| count.to_string());
        let (level, verdict) = (summary.isolation.to_string(), summary.verdict().to_string());
        let verdict =
            summary.disk.iter().fold(verdict, |verdict, disk| format!("{verdict} on {disk}"));
        rows += &row([name(summary), level, cases, steps, commits, conflicts, verdict]);
        total += &summary.tally;
    }
    let (reached, mut missed): (Vec<_>, Vec<_>) =
        total.situations().partition(|(_, count)| *count > 0);
    missed
        .retain(|(name, _)| summaries.iter().flat_map(Summary::not_reached).any(|it| it == *name));
    let reached = reached.iter().map(|(name, count)| format!("{} {count}", name.replace('_', " ")));
    let missed = missed.iter().map(|(name, _)| name.replace('_', " "));
    let situations = paragraph("reached:", reached) + &paragraph("not reached:", missed);
    format!("{situations}\n{}", rows.trim_end())
}

fn paragraph(title: &str, items: impl Iterator<Item = String>) -> String {
    let mut lines: Vec<String> = Vec::new();
    for item in items {
        match lines.last_mut() {
            None => lines.push(format!("{title} {item},")),
            Some(line) if line.len() + item.len() + 2 <= LINE_WIDTH => {
                *line += &format!(" {item},")
            }
            Some(_) => lines.push(format!("  {item},")),
        }
    }
    lines.join("\n").strip_suffix(',').map_or(String::new(), |text| format!("{text}\n"))
}

/// One line. Its counts add up over shards.
pub(crate) fn json(summary: &Summary, shard: (u64, u64), files: &[PathBuf]) -> serde_json::Value {
    let failures = summary.failures.iter().enumerate().map(|(index, failure)| {
        json!({
            "kind": failure.kind(),
            "proposition": failure.proposition(),
            "message": failure.summary(),
            "disk": failure.disk(),
            "lost": failure.losses(),
            "steps": failure.scenario().steps.len(),
            "without": failure.without(),
            "file": files.get(index).map(|file| file.to_string_lossy()),
        })
    });
    let mut line = json!(summary.tally);
    line["store"] = json!(summary.name);
    line["isolation"] = json!(summary.isolation);
    line["seed"] = json!(summary.seed);
    line["shard"] = json!(format!("{}/{}", shard.0, shard.1));
    line["seconds"] = json!(summary.time.as_millis() as f64 / 1000.0);
    line["not_reached"] = summary.not_reached().collect();
    line["verdict"] = json!(summary.verdict());
    line["disk"] = json!(summary.disk);
    line["failures"] = failures.collect();
    line
}
