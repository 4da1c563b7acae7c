//! An open [`Engine`] with its transactions and cursors, which takes steps.
//!
//! Transactions borrow the engine and cursors their transaction, so each lives in a cell with what it
//! borrows.

use std::collections::BTreeMap;
use std::rc::Rc;

use self_cell::self_cell;

use super::{Engine, EngineCursor, EngineTxn};
use crate::protocol::{Begin, Reply, Step, SubjectError, SubjectResult};

type Txn<'e> = Box<dyn EngineTxn + 'e>;
type Txns<'e> = BTreeMap<u64, Running<'e>>;
type Cursors<'t> = BTreeMap<u64, Box<dyn EngineCursor + 't>>;

/// A cell cannot be generic, so it sees its engine through this.
trait Begins {
    fn begin(&self, begin: Begin) -> SubjectResult<Txn<'_>>;
}

impl<E: Engine> Begins for E {
    fn begin(&self, begin: Begin) -> SubjectResult<Txn<'_>> {
        Engine::begin(self, begin)
    }
}

self_cell! {
    struct WithTxns<'a> {
        owner: Rc<dyn Begins + 'a>,
        #[not_covariant]
        dependent: Txns,
    }
}

self_cell! {
    struct WithCursors<'e> {
        owner: Txn<'e>,
        #[not_covariant]
        dependent: Cursors,
    }
}

enum Running<'e> {
    Free(Txn<'e>),
    Lent(WithCursors<'e>),
}

impl<'e> Running<'e> {
    fn txn(&self) -> &dyn EngineTxn {
        match self {
            Self::Free(txn) => &**txn,
            Self::Lent(cell) => &**cell.borrow_owner(),
        }
    }

    /// Closes its cursors.
    fn free(self) -> Txn<'e> {
        match self {
            Self::Free(txn) => txn,
            Self::Lent(cell) => cell.into_owner(),
        }
    }

    fn lend(self) -> WithCursors<'e> {
        match self {
            Self::Free(txn) => WithCursors::new(txn, |_| Cursors::new()),
            Self::Lent(cell) => cell,
        }
    }
}

pub(crate) struct Session<'a, E> {
    // Declared first, so that the transactions are dropped before their store.
    txns: Option<WithTxns<'a>>,
    engine: Rc<E>,
}

impl<'a, E: Engine + 'a> Session<'a, E> {
    pub(crate) fn new(engine: E) -> Self {
        Self { txns: None, engine: Rc::new(engine) }
    }

    pub(crate) fn engine(&self) -> &E {
        &self.engine
    }

    /// Closes the session in `slot`, if there is one, and puts a new one there.
    pub(crate) fn reopen(
        slot: &mut Option<Self>,
        open: impl FnOnce() -> SubjectResult<E>,
    ) -> SubjectResult {
        slot.take().map_or(Ok(()), Self::close)?;
        *slot = Some(Self::new(open()?));
        Ok(())
    }

    pub(crate) fn close(self) -> SubjectResult {
        self.into_engine().close()
    }

    pub(crate) fn kill(self) {
        self.into_engine().kill();
    }

    fn into_engine(self) -> E {
        drop(self.txns);
        Rc::into_inner(self.engine).expect("only the transactions shared it")
    }

    /// Drops any transactions.
    fn engine_mut(&mut self) -> &mut E {
        self.txns = None;
        Rc::get_mut(&mut self.engine).expect("only the transactions shared it")
    }

    pub(crate) fn step(&mut self, step: &Step) -> Reply {
        self.dispatch(step).unwrap_or_else(Reply::Error)
    }

    fn dispatch(&mut self, step: &Step) -> SubjectResult<Reply> {
        let alone = |txn| Begin { write: step.is_update(), ..Begin::new(txn) };
        match (step.bare(), step.txn()) {
            (Step::Flush, _) => self.engine.flush(step.space())?,
            (Step::Compact, _) => self.engine.compact(step.space())?,
            (Step::Sync, _) => self.engine.sync()?,
            (Step::CreateSpace { space, .. }, _) => self.engine_mut().create_space(*space)?,
            (Step::DropSpace { space, .. }, _) => self.engine_mut().drop_space(*space)?,
            (Step::Batch { txn, updates, .. }, _) => self.engine.batch(alone(*txn), updates)?,
            (_, Some(txn)) if step.is_single() => {
                let mut txn = self.engine.single(alone(txn))?;
                let reply =
                    if step.is_read() { read(&*txn, step) } else { update(&mut *txn, step) }?;
                return txn.commit().map(|()| reply);
            }
            (_, Some(txn)) => {
                let new = || WithTxns::new(self.engine.clone(), |_| Txns::new());
                return self.txns.get_or_insert_with(new).with_dependent_mut(|engine, txns| {
                    let reply = step_in(&**engine, txns, txn, step);
                    if reply == Err(SubjectError::Conflict) {
                        txns.remove(&txn);
                    }
                    reply
                });
            }
            (_, None) => {
                return Err(SubjectError::failed("only the harness reopens or kills a subject"));
            }
        }
        Ok(Reply::Done)
    }
}

/// Takes a step of the transaction with this `number`.
fn step_in<'e>(
    engine: &'e dyn Begins,
    txns: &mut Txns<'e>,
    number: u64,
    step: &Step,
) -> SubjectResult<Reply> {
    let unknown = || SubjectError::failed(format_args!("transaction {number} is not running"));
    let closed = |cursor| SubjectError::failed(format_args!("cursor {cursor} is not open"));
    match (step.bare(), txns.get_mut(&number)) {
        (Step::Begin(_), Some(_)) => {
            return Err(SubjectError::failed("that transaction is already running"));
        }
        (Step::Begin(begin), None) => _ = txns.insert(number, Running::Free(engine.begin(*begin)?)),
        (_, None) => return Err(unknown()),
        (Step::Commit { .. }, _) => txns.remove(&number).ok_or_else(unknown)?.free().commit()?,
        (Step::Abort { .. }, _) => txns.remove(&number).ok_or_else(unknown)?.free().abort()?,
        (Step::Cursor { cursor, range, .. }, _) => {
            let mut cell = txns.remove(&number).ok_or_else(unknown)?.lend();
            let opened = cell.with_dependent_mut(|txn, cursors| {
                txn.cursor(step.space(), range).map(|new| _ = cursors.insert(*cursor, new))
            });
            txns.insert(number, Running::Lent(cell));
            opened?;
        }
        (Step::Move { cursor, way, .. }, Some(Running::Lent(cell))) => {
            return cell.with_dependent_mut(|_, cursors| {
                cursors.get_mut(cursor).ok_or_else(|| closed(cursor))?.go(way).map(Reply::Entry)
            });
        }
        (Step::Close { cursor, .. }, Some(Running::Lent(cell))) => {
            let left = cell.with_dependent_mut(|_, all| all.remove(cursor).map(|_| all.len()));
            if left.ok_or_else(|| closed(cursor))? == 0 {
                let txn = txns.remove(&number).ok_or_else(unknown)?.free();
                txns.insert(number, Running::Free(txn));
            }
        }
        (Step::Move { cursor, .. } | Step::Close { cursor, .. }, _) => return Err(closed(cursor)),
        (_, Some(running)) if step.is_read() => return read(running.txn(), step),
        (_, Some(Running::Free(txn))) => return update(&mut **txn, step),
        (_, Some(Running::Lent(_))) => return Err(SubjectError::failed("a cursor is open")),
    }
    Ok(Reply::Done)
}

fn read(txn: &dyn EngineTxn, step: &Step) -> SubjectResult<Reply> {
    let (space, reverse) = (step.space(), step.is_reverse());
    match step.bare() {
        Step::Get { key, .. } => txn.get(space, key).map(Reply::Value),
        Step::Scan { range, .. } => txn.scan(space, range, reverse).map(Reply::Entries),
        Step::PrefixScan { prefix, .. } => {
            txn.prefix_scan(space, prefix, reverse).map(Reply::Entries)
        }
        _ => Err(SubjectError::failed("that step needs a transaction")),
    }
}

fn update(txn: &mut dyn EngineTxn, step: &Step) -> SubjectResult<Reply> {
    let space = step.space();
    match step.bare() {
        Step::Put { key, value, .. } => txn.put(space, key, value),
        Step::Delete { key, .. } => txn.delete(space, key),
        Step::Incr { key, by, .. } => txn.incr(space, key, *by),
        Step::DeleteRange { range, .. } => txn.delete_range(space, range),
        _ => Err(SubjectError::failed("that step needs a transaction")),
    }?;
    Ok(Reply::Done)
}
