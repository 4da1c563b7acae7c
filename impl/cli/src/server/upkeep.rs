//! The routes that look after the database as a whole.

use std::path::{Path, PathBuf};

use axum::http::StatusCode;
use parking_lot::Mutex;
use serde_json::json;

use super::{
    Server,
    reply::{JSON, Reply},
    request::Request,
};
use crate::{
    composition::Composition,
    failure::{Code, Failure, Result},
    paths,
};

const MAX_NAME_BYTES: usize = 100;

/// Where backups go. The operator names the directory, and a client only a new entry in it.
#[derive(Default)]
pub(super) struct Backups {
    /// Locked during a backup, so that one at a time takes descriptors.
    dir: Option<Mutex<PathBuf>>,
}

impl Backups {
    pub(super) fn new(dir: Option<&Path>, database: &Path) -> Result<Self> {
        let Some(dir) = dir else { return Ok(Self::default()) };
        paths::check_outside(dir, database)?;
        if dir.exists() && !dir.is_dir() {
            return Err(Failure::invalid(format!("{} is not a directory", dir.display())));
        }
        Ok(Self { dir: Some(Mutex::new(dir.to_owned())) })
    }
}

pub(super) fn backup(server: &Server, request: Request) -> Result<Reply> {
    let Some(dir) = &server.backups.dir else {
        let message = "this server makes no backups: start it with --backup-dir";
        return Err(Failure::new(Code::Forbidden, message));
    };
    request.refuse_body()?;
    let [parameter] = request.parameters(["name"])?;
    let name = parameter.bytes.as_deref().and_then(plain_name).ok_or_else(|| {
        parameter.refusal(&format!(
            "a letter or digit, then more of those or `.-_:`, up to {MAX_NAME_BYTES} in all"
        ))
    })?;
    let dir = dir.lock();
    let path = dir.join(name);
    // This also refuses a link, which might lead anywhere.
    if path.symlink_metadata().is_ok() {
        return Err(Failure::new(Code::BackupExists, format!("the name {name} is taken")));
    }
    // A backup that fails leaves an empty directory, which would take the name.
    server.db.backup(path.as_path()).inspect_err(|_| _ = std::fs::remove_dir(&path))?;
    let made = json!({ "name": name, "bytes": paths::bytes_in(&path)? });
    Ok(Reply::json(&made).status(StatusCode::CREATED))
}

fn plain_name(name: &[u8]) -> Option<&str> {
    let is_plain = name.first()?.is_ascii_alphanumeric()
        && name.len() <= MAX_NAME_BYTES
        && name.iter().all(|byte| byte.is_ascii_alphanumeric() || b".-_:".contains(byte));
    str::from_utf8(name).ok().filter(|_| is_plain)
}

pub(super) fn flush(server: &Server, request: Request) -> Result<Reply> {
    request.parameters([])?;
    server.db.flush()?;
    Ok(Reply::done())
}

pub(super) fn compact(server: &Server, request: Request) -> Result<Reply> {
    request.parameters([])?;
    server.db.compact()?;
    Ok(Reply::done())
}

pub(super) fn stats(server: &Server, request: Request) -> Result<Reply> {
    request.parameters([])?;
    let mut body = server.memory.buffer();
    server.memory.reading(|| body.push_json(&Composition::of(&server.db.stats())))?;
    body.push_text("\n");
    Ok(Reply::ok(JSON, body))
}

pub(super) fn health(server: &Server, _: Request) -> Result<Reply> {
    if let Err(error) = server.db.health() {
        server.log(&error.into());
        let message = "the database takes no more writes; the server's log says why";
        // As a reply, since the log has the cause already.
        return Ok(Failure::new(Code::Unavailable, message).into());
    }
    Ok(Reply::json(&json!({ "status": "ok" })))
}
