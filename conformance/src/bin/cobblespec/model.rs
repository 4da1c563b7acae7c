//! `cobblespec model`: checks the stateright models exhaustively.

use anyhow::{Context, Result};
use cobbledb_model::Model;

use crate::{Status, print};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The models to check [default: all; `cobblespec explore` lists them]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
}

pub(crate) fn run(args: &Args) -> Result<Status> {
    let models: Vec<&Model> = match &args.names[..] {
        [] => Model::all().collect(),
        names => names.iter().map(|name| find(name)).collect::<Result<_>>()?,
    };
    let mut failed = Vec::new();
    for model in &models {
        let report = model.check();
        print(format_args!("{report}\n"))?;
        if !report.passed() {
            failed.push(model.name());
        }
    }
    let (passed, all) = (models.len() - failed.len(), models.len());
    print(format_args!("As expected: {passed} of {all}."))?;
    if failed.is_empty() {
        return Ok(Status::Conforms);
    }
    print(format_args!("Failed: {}.", failed.join(", ")))?;
    Ok(Status::Violation)
}

pub(crate) fn find(name: &str) -> Result<&'static Model> {
    Model::named(name)
        .with_context(|| format!("there is no model named {name:?}. The models are:\n{}", list()))
}

/// Each model's name and summary, one a line.
pub(crate) fn list() -> String {
    let width = Model::all().map(|model| model.name().len()).max().unwrap_or(0);
    let line = |model: &Model| format!("{:width$}  {}", model.name(), model.summary());
    Model::all().map(line).collect::<Vec<_>>().join("\n")
}
