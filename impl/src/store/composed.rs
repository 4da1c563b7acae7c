//! The composed store: ministores with windows. Write all, read one.
//!
//! This is the one rule of composition. [`Composed::new`] applies it to any stores. The WAL-memtable
//! pair and the levels apply it to an iterator over their parts, whose types are known, so that it
//! costs them nothing.

use std::{fmt, slice, sync::Arc};

use cobbledb_spec::{KeyRange, Timestamp, Version, Window, propositions};

use super::{Commit, Cursor, Direction, Snapshots, Store, Walk, cursor, effect};
use crate::{Error, Result, format::versions::VersionRef, mirror::mirror};

/// What the rule asks of a part. Its cursors live for `'a`.
pub(crate) trait Ministore<'a>: Copy {
    /// Takes transactions of which it has not heard before.
    fn commit(self, group: &[Commit], kept: &Snapshots) -> Result<()>;

    fn lookup(self, key: &[u8], walk: &mut Walk) -> Result<()>;

    fn scan(
        self,
        range: &KeyRange,
        direction: Direction,
        window: Window,
    ) -> Result<Box<dyn Cursor + 'a>>;

    /// Whether it holds every key's commits in its window. A level below L0 does not: which of a key's
    /// versions have come down to it differs from key to key.
    fn is_whole(self) -> bool {
        true
    }
}

/// One of two kinds of part, for a composition that has both.
#[derive(Clone, Copy)]
pub(crate) enum Either<A, B> {
    Left(A),
    Right(B),
}

macro_rules! either {
    ($either:expr, $part:ident => $call:expr) => {
        match $either {
            Either::Left($part) => $call,
            Either::Right($part) => $call,
        }
    };
}

impl<'a, A: Ministore<'a>, B: Ministore<'a>> Ministore<'a> for Either<A, B> {
    #[inline]
    fn commit(self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        either!(self, part => part.commit(group, kept))
    }

    #[inline]
    fn lookup(self, key: &[u8], walk: &mut Walk) -> Result<()> {
        either!(self, part => part.lookup(key, walk))
    }

    fn scan(
        self,
        range: &KeyRange,
        direction: Direction,
        window: Window,
    ) -> Result<Box<dyn Cursor + 'a>> {
        either!(self, part => part.scan(range, direction, window))
    }

    #[inline]
    fn is_whole(self) -> bool {
        either!(self, part => part.is_whole())
    }
}

/// The rule, on ministores that come newest first, and the fastest first where they overlap.
#[expect(private_bounds, reason = "all of its methods are private too")]
impl<'a, S: Ministore<'a>, I: Iterator<Item = (Window, S)>> Composed<I> {
    /// Gives each commit to every ministore whose window holds it, and to the fastest last.
    #[inline]
    pub(crate) fn write_all(self, group: &[Commit], kept: &Snapshots) -> Result<()>
    where
        I: Clone + DoubleEndedIterator,
    {
        let is_held = |ct| self.0.clone().any(|(window, _)| window.contains(ct));
        if let Some(stray) = group.iter().map(Commit::ct).find(|&ct| !is_held(ct)) {
            return Err(Error::InvalidInput(format!(
                "commit {stray} belongs to a sealed ministore"
            )));
        }
        let mut is_begun = false;
        for (window, store) in self.0.clone().rev() {
            let holds = |commit: &Commit| window.contains(commit.ct());
            for part in group.split(|commit| !holds(commit)).filter(|part| !part.is_empty()) {
                store.commit(part, kept).map_err(|error| after_writing(is_begun, error))?;
                is_begun = true;
            }
        }
        Ok(())
    }

    /// Each stretch of time, with the first ministore that covers it.
    #[inline]
    fn stretches(self) -> impl Iterator<Item = (Window, S)> {
        let mut uncovered = Timestamp::MAX;
        self.0.map(move |(window, store)| {
            let stretch = Window { high: window.high.min(uncovered), ..window };
            if store.is_whole() {
                uncovered = uncovered.min(window.low);
            }
            (stretch, store)
        })
    }

    #[inline]
    pub(crate) fn lookup_any(self, key: &[u8], walk: &mut Walk) -> Result<()> {
        self.stretches().try_for_each(|(stretch, store)| match walk.concerns(stretch) {
            true => walk.within(stretch, |walk| store.lookup(key, walk)),
            false => Ok(()),
        })
    }

    pub(crate) fn scan_any(
        self,
        range: &KeyRange,
        direction: Direction,
        window: Window,
    ) -> Result<Box<dyn Cursor + 'a>> {
        let needed = self.stretches().filter(|(read, _)| !read.intersection(window).is_empty());
        let sources = needed.map(|(read, store)| {
            Ok((read, store.scan(range, direction, read.intersection(window))?))
        });
        Ok(cursor::merge(sources.collect::<Result<_>>()?, direction))
    }
}

/// For mirrors: what `store` holds of `key` in `window`, unless it cannot tell.
pub(super) fn versions_at(store: &impl Store, key: &[u8], window: Window) -> Option<Vec<Version>> {
    let mut walk = Walk::collecting(window);
    store.lookup(key, &mut walk).ok()?;
    // Where no update is concurrent, a store may raise `st`. So only the effects are compared.
    let sample =
        |version: &Version| effect::sample_version(VersionRef { st: version.ct, ..version.into() });
    Some(walk.into_versions().iter().map(sample).collect())
}

/// Once one ministore has the commit, another's word that nothing was written is no longer true.
fn after_writing(is_begun: bool, error: Error) -> Error {
    if is_begun && error.wrote_nothing() { Error::Other(Arc::new(error)) } else { error }
}

/// A store may expect to hear of a transaction's begin and updates. Only now is it known which
/// ministores those belong to.
impl<'a> Ministore<'a> for &'a dyn Store {
    fn commit(self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        group.iter().enumerate().try_for_each(|(index, commit)| {
            let txn = commit.txn();
            let told = self.begin(txn, commit.st()).and_then(|()| {
                commit.updates().try_for_each(|(key, effect)| self.update(txn, key, effect))
            });
            let committed = told.and_then(|()| Store::commit(self, slice::from_ref(commit), kept));
            committed.map_err(|error| after_writing(index > 0, error))
        })
    }

    fn lookup(self, key: &[u8], walk: &mut Walk) -> Result<()> {
        // Not every store minds the walk's window.
        if walk.window().is_empty() { Ok(()) } else { Store::lookup(self, key, walk) }
    }

    fn scan(
        self,
        range: &KeyRange,
        direction: Direction,
        window: Window,
    ) -> Result<Box<dyn Cursor + 'a>> {
        Store::scan(self, range, direction, window)
    }
}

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
pub struct Composed<M = Ministores>(pub(crate) M);

/// Any stores, each with a window.
#[doc(hidden)]
pub struct Ministores {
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
        Ok(Self(Ministores { window, ministores, reads }))
    }

    /// The commit timestamps that it can hold.
    pub fn window(&self) -> Window {
        self.0.window
    }

    fn readers(&self) -> Composed<impl Iterator<Item = (Window, &dyn Store)>> {
        Composed(self.0.reads.iter().map(|&(read, index)| (read, &*self.0.ministores[index].1)))
    }

    /// Calls every ministore, even after one has failed.
    fn for_all(&self, call: impl Fn(&dyn Store) -> Result<()>) -> Result<()> {
        let results: Vec<_> = self.0.ministores.iter().map(|(_, store)| call(store)).collect();
        results.into_iter().collect()
    }

    /// Whether the ministores that hold `commit` now give the same version of its first key.
    fn agree_on(&self, commit: &Commit) -> bool {
        let Some((key, _)) = commit.updates().next() else { return true };
        let moment = Window::new(commit.ct(), commit.ct().next());
        let holders = self.0.ministores.iter().filter(|(window, _)| window.contains(commit.ct()));
        let held = holders.filter_map(|(_, store)| versions_at(store, key, moment));
        Vec::from_iter(held)
            .array_windows()
            .all(|[a, b]| propositions::overlapping_ministores_agree((moment, a), (moment, b)))
    }
}

// A ministore may not fold by itself, since it knows neither the other windows nor the horizons in
// them. So each is told to keep every snapshot.
impl Store for Composed {
    fn commit(&self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        if let Some(stray) = group.iter().find(|commit| !self.window().contains(commit.ct())) {
            let (ct, window) = (stray.ct(), self.window());
            return Err(Error::InvalidInput(format!("commit {ct} is outside the window {window}")));
        }
        let writers = self.0.ministores.iter().rev().map(|(window, store)| (*window, &**store));
        Composed(writers).write_all(group, &Snapshots::all(kept.newest()))?;
        mirror!(overlapping_ministores_agree, group.iter().all(|commit| self.agree_on(commit)));
        Ok(())
    }

    fn lookup(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        self.readers().lookup_any(key, walk)
    }

    fn scan(
        &self,
        range: &KeyRange,
        direction: Direction,
        window: Window,
    ) -> Result<Box<dyn Cursor + '_>> {
        self.readers().scan_any(range, direction, window)
    }

    fn high(&self) -> Timestamp {
        self.0.ministores.iter().map(|(_, store)| store.high()).max().unwrap_or_default()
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
        let windows = Vec::from_iter(self.0.ministores.iter().map(|(window, _)| window));
        f.debug_struct("Composed").field("windows", &windows).finish_non_exhaustive()
    }
}
