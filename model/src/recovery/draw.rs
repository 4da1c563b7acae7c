//! The files with their windows, and what the MANIFEST says of them.

use cobbledb_spec::Window;

use super::{COMMITS, CRASHES, Crash, State};
use crate::picture::{Picture, Shape, Tone, list};
use crate::versions::FIRST;

pub(super) fn picture(state: &State) -> Picture {
    // Each recovery skips two timestamps.
    let columns = COMMITS as u64 + 2 * u64::from(CRASHES);
    let mut picture = Picture::new(Window::new(FIRST, FIRST.0 + columns));
    let (disk, manifest) = (&state.disk, state.disk.manifest());
    for (id, file) in disk.files.iter().rev() {
        let next = state.commit_order.last().map_or(FIRST, |ct| ct.next());
        let window = match (file.commits().next(), file.commits().last()) {
            (Some(first), Some(last)) => Window::new(first, last.next()),
            _ => Window::new(next, next),
        };
        let (tone, durability) = match (file.synced == file.writes.len(), file.is_name_synced) {
            (true, true) => (Tone::Settled, "synced"),
            (true, false) => (Tone::Pending, "synced, but its name is not"),
            (false, _) => (Tone::Pending, "its last write is not synced"),
        };
        let (tone, standing) = match manifest.named.contains(id) {
            true => (tone, "named by the MANIFEST"),
            false => (Tone::Gone, "not named by the MANIFEST"),
        };
        let sealed = if file.is_sealed() { ", sealed" } else { "" };
        let versions = file.commits().map(|ct| (ct, "●".to_owned())).collect();
        let note = format!("{standing}{sealed}\n{durability}");
        picture.row(id, Shape::Ministore { window, versions }, tone, note);
    }
    let unsynced = if disk.manifests.len() > 1 { " The last is not synced." } else { "" };
    picture.footnote(format!("The MANIFEST's own timestamps: {}.{unsynced}", list(&manifest.cts)));
    picture.footnote(format!(
        "A dot is a commit. Promised to survive: {}. A recovery would now find: {}.",
        list(&state.acknowledged),
        list(disk.survivors())
    ));
    if let Some(ct) = manifest.relied {
        picture.footnote(format!("A checkpoint's fold relies on commit {ct}."));
    }
    picture.footnote(match &state.process {
        Ok(process) if process.is_recovering() => "The store is recovering.",
        Ok(_) => "The store is open.",
        Err(Crash::Kill) => "The process is dead. Its unsynced writes can still be read.",
        Err(Crash::PowerLoss) => "The power is off. Whatever is not synced may be lost.",
    });
    picture
}
