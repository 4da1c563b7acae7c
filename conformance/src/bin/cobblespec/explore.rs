//! `cobblespec explore`: serves the stateright explorer on loopback.

use anyhow::{Context, Result};

use crate::{Status, model, print};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The model to explore, such as timestamps-race [default: list the models]
    name: Option<String>,

    /// The port of 127.0.0.1 to listen on; 0 picks a free one
    #[arg(long, value_name = "P", default_value_t = 3000)]
    port: u16,
}

pub(crate) fn run(&Args { ref name, port }: &Args) -> Result<Status> {
    let Some(name) = name else {
        print(model::list())?;
        return Ok(Status::Conforms);
    };
    // Stateright would serve a ./ui/app.js or the like in place of its own files.
    std::env::set_current_dir("/")?;
    let explorer = model::find(name)?
        .explore(port)
        .with_context(|| format!("cannot serve on 127.0.0.1:{port} (--port picks another)"))?;
    let address = explorer.address();
    print(format_args!("Exploring {name} on http://{address}"))?;
    print("Ctrl-C stops.")?;
    Err(explorer.wait().into())
}
