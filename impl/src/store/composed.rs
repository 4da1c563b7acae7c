//! The composed store: ministores with windows. Write all, read one.

use std::{fmt, slice};

use cobbledb_spec::{KeyRange, Timestamp, Version, Window, propositions};

use super::{Commit, Cursor, Direction, Snapshots, Store, Walk, cursor::Merge};
use crate::{Error, Result, mirror::mirror};

/// A store made of *ministores*, each of which holds the commits of one window.
///
/// A commit goes to every ministore whose window holds it. A read takes each stretch of time from
/// one of them: the first in the list, so the fastest should come first.
///
/// ```
/// use cobbledb::store::{Composed, Journal, Map, Store, Window};
///
/// let boxed = |store: Map| Box::new(store) as Box<dyn Store>;
/// let store = Composed::new([
///     (Window::new(100, u64::MAX), boxed(Map::new())),
///     (Window::new(0, 150), Box::new(Journal::new())),
/// ])?;
/// assert_eq!(store.window(), Window::ALL);
///
/// let gap = [(Window::new(0, 5), boxed(Map::new())), (Window::new(6, u64::MAX), boxed(Map::new()))];
/// assert!(Composed::new(gap).is_err());
/// # Ok::<(), cobbledb::Error>(())
/// ```
pub struct Composed {
    window: Window,
    ministores: Vec<(Window, Box<dyn Store>)>,
    /// Disjoint stretches, newest first, each with the ministore that is read there.
    reads: Vec<(Window, usize)>,
}

impl Composed {
    /// Composes ministores that together cover the whole history. A gap is an error.
    pub fn new(ministores: impl IntoIterator<Item = (Window, Box<dyn Store>)>) -> Result<Self> {
        Self::over(Window::ALL, ministores)
    }

    /// Composes ministores that together cover `window`, to be a ministore of a larger composition.
    pub fn over(
        window: Window,
        ministores: impl IntoIterator<Item = (Window, Box<dyn Store>)>,
    ) -> Result<Self> {
        let ministores = Vec::from_iter(ministores);
        let windows: Vec<Window> = ministores.iter().map(|(window, _)| *window).collect();
        let mut reads = Vec::new();
        let mut low = window.low;
        while low < window.high {
            let chosen = windows.iter().position(|window| window.contains(low));
            // The choice stands until it ends, or until one that is preferred to it begins.
            let preferred = &windows[..chosen.unwrap_or(windows.len())];
            let starts = preferred.iter().map(|window| window.low).filter(|&start| start > low);
            let end = chosen.map(|chosen| windows[chosen].high);
            let stretch = Window::new(low, starts.chain(end).fold(window.high, Timestamp::min));
            let gap = || Error::InvalidInput(format!("no ministore's window covers {stretch}"));
            reads.push((stretch, chosen.ok_or_else(gap)?));
            low = stretch.high;
        }
        reads.reverse();
        mirror!(windows_cover_history, propositions::windows_cover_history(&windows, window));
        Ok(Self { window, ministores, reads })
    }

    /// The commit timestamps that it can hold.
    pub fn window(&self) -> Window {
        self.window
    }

    fn reads_in(&self, window: Window) -> impl Iterator<Item = (Window, &dyn Store)> {
        let needed =
            self.reads.iter().filter(move |(read, _)| !read.intersection(window).is_empty());
        needed.map(|&(read, index)| (read, &*self.ministores[index].1))
    }

    /// Calls every ministore, even after one has failed.
    fn for_all(&self, call: impl Fn(&dyn Store) -> Result<()>) -> Result<()> {
        let results: Vec<_> = self.ministores.iter().map(|(_, store)| call(store)).collect();
        results.into_iter().collect()
    }

    /// Whether the ministores that hold `commit` now give the same version of its first key.
    fn agree_on(&self, commit: &Commit) -> bool {
        let Some((key, _)) = commit.updates().next() else { return true };
        let moment = Window::new(commit.ct(), commit.ct().next());
        let holders = self.ministores.iter().filter(|(window, _)| window.contains(commit.ct()));
        let held = holders.filter_map(|(_, store)| {
            let mut walk = Walk::collecting(moment);
            store.lookup(key, &mut walk).ok()?;
            // A store need not remember what an increment saw.
            let effects = walk.into_versions().into_iter();
            Some(Vec::from_iter(effects.map(|v| Version::new(v.ct, v.ct, v.effect))))
        });
        Vec::from_iter(held)
            .array_windows()
            .all(|[a, b]| propositions::overlapping_ministores_agree((moment, a), (moment, b)))
    }
}

// A ministore may not fold by itself, since it knows neither the other windows nor the horizons in
// them. So each is told to keep every snapshot.
impl Store for Composed {
    fn commit(&self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        if let Some(stray) = group.iter().find(|commit| !self.window.contains(commit.ct())) {
            let (ct, window) = (stray.ct(), self.window);
            return Err(Error::InvalidInput(format!("commit {ct} is outside the window {window}")));
        }
        let kept = Snapshots::all(kept.newest());
        for commit in group {
            // Only now is it known which ministores the transaction belongs to.
            for (_, store) in self.ministores.iter().filter(|(w, _)| w.contains(commit.ct())) {
                store.begin(commit.txn(), commit.st())?;
                commit
                    .updates()
                    .try_for_each(|(key, effect)| store.update(commit.txn(), key, effect))?;
                store.commit(slice::from_ref(commit), &kept)?;
            }
            mirror!(overlapping_ministores_agree, self.agree_on(commit));
        }
        Ok(())
    }

    fn lookup(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        for (window, store) in self.reads_in(walk.window()) {
            if walk.window().is_empty() {
                break;
            }
            walk.within(window, |walk| store.lookup(key, walk))?;
        }
        Ok(())
    }

    fn scan(
        &self,
        range: &KeyRange,
        direction: Direction,
        window: Window,
    ) -> Result<Box<dyn Cursor + '_>> {
        let sources = self.reads_in(window).map(|(read, store)| {
            Ok((read, store.scan(range, direction, read.intersection(window))?))
        });
        Ok(Box::new(Merge::new(sources.collect::<Result<_>>()?, direction)))
    }

    fn high(&self) -> Timestamp {
        self.ministores.iter().map(|(_, store)| store.high()).max().unwrap_or_default()
    }

    fn flush(&self, kept: &Snapshots) -> Result<()> {
        self.for_all(|store| store.flush(&Snapshots::all(kept.newest())))
    }

    fn compact(&self, kept: &Snapshots) -> Result<()> {
        self.for_all(|store| store.compact(&Snapshots::all(kept.newest())))
    }

    fn close(&self) -> Result<()> {
        self.for_all(|store| store.close())
    }
}

impl fmt::Debug for Composed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let windows = Vec::from_iter(self.ministores.iter().map(|(window, _)| window));
        f.debug_struct("Composed").field("windows", &windows).finish_non_exhaustive()
    }
}
