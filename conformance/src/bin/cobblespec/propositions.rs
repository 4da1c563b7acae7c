//! `cobblespec propositions`.

use cobbledb_conformance::Proposition;

use crate::{Status, print};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Print one JSON object a proposition
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<Status> {
    let width = Proposition::ALL.iter().map(|p| p.name().len()).max().unwrap_or_default();
    for topic in Proposition::ALL.chunk_by(|a, b| a.topic() == b.topic()) {
        if !args.json {
            print(topic[0].topic())?;
        }
        for p in topic {
            let (name, statement) = (p.name(), p.statement());
            if args.json {
                print(serde_json::json!({"name": name, "topic": p.topic(), "statement": statement}))
            } else {
                print(format_args!("  {name:width$}  {statement}"))
            }?;
        }
    }
    Ok(Status::Conforms)
}
