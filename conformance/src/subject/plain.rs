//! A [`Subject`] as an [`Engine`].

use std::cell::RefCell;

use cobbledb_spec::{Key, KeyRange, Value};

use super::{Engine, EngineTxn, Subject};
use crate::protocol::{Begin, SubjectResult};

pub(crate) struct Plain<S>(RefCell<S>);

struct Txn<'a, S: Subject> {
    subject: &'a RefCell<S>,
    txn: RefCell<S::Txn>,
}

impl<S> Plain<S> {
    pub(crate) fn new(subject: S) -> Self {
        Self(RefCell::new(subject))
    }
}

impl<S: Subject> Engine for Plain<S> {
    fn begin(&self, begin: Begin) -> SubjectResult<Box<dyn EngineTxn + '_>> {
        let txn = RefCell::new(self.0.borrow_mut().begin(begin)?);
        Ok(Box::new(Txn { subject: &self.0, txn }))
    }

    fn flush(&self, _: u64) -> SubjectResult {
        self.0.borrow_mut().flush()
    }

    fn compact(&self, _: u64) -> SubjectResult {
        self.0.borrow_mut().compact()
    }

    fn sync(&self) -> SubjectResult {
        self.0.borrow_mut().sync()
    }

    fn close(self) -> SubjectResult {
        self.0.into_inner().close()
    }

    fn kill(self) {
        self.0.into_inner().kill();
    }
}

impl<S: Subject> EngineTxn for Txn<'_, S> {
    fn get(&self, _: u64, key: &[u8]) -> SubjectResult<Option<Value>> {
        self.subject.borrow_mut().get(&mut self.txn.borrow_mut(), key)
    }

    fn commit(self: Box<Self>) -> SubjectResult {
        self.subject.borrow_mut().commit(self.txn.into_inner())
    }

    fn abort(self: Box<Self>) -> SubjectResult {
        self.subject.borrow_mut().abort(self.txn.into_inner())
    }

    fn put(&mut self, _: u64, key: &[u8], value: &Value) -> SubjectResult {
        self.subject.borrow_mut().put(self.txn.get_mut(), key, value)
    }

    fn delete(&mut self, _: u64, key: &[u8]) -> SubjectResult {
        self.subject.borrow_mut().delete(self.txn.get_mut(), key)
    }

    fn incr(&mut self, _: u64, key: &[u8], by: i64) -> SubjectResult {
        self.subject.borrow_mut().incr(self.txn.get_mut(), key, by)
    }

    fn scan(&self, _: u64, range: &KeyRange, reverse: bool) -> SubjectResult<Vec<(Key, Value)>> {
        self.subject.borrow_mut().scan(&mut self.txn.borrow_mut(), range, reverse)
    }
}
