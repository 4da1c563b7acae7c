//! A tiny store with one flaw, to make failures from.

use std::collections::BTreeMap;

use cobbledb_conformance::{
    Begin, Check, Feature, Hello, Isolation, Key, KeyRange, Subject, SubjectResult, Value,
};

/// Every update takes effect at once, for everyone and for good. Scans ascend, whatever is asked.
#[derive(Default)]
struct Unisolated(BTreeMap<Key, Value>);

pub(crate) fn unisolated(name: &str) -> Check {
    let hello = Hello::new(name, Isolation::Snapshot).with([
        Feature::Binary,
        Feature::Incr,
        Feature::Scan,
        Feature::ReverseScan,
        Feature::Flush,
    ]);
    Check::new(hello, |_, _| Ok(Unisolated::default()))
}

impl Subject for Unisolated {
    type Txn = ();

    fn begin(&mut self, _: Begin) -> SubjectResult {
        Ok(())
    }

    fn get(&mut self, (): &mut (), key: &[u8]) -> SubjectResult<Option<Value>> {
        Ok(self.0.get(key).cloned())
    }

    fn put(&mut self, (): &mut (), key: &[u8], value: &Value) -> SubjectResult {
        self.0.insert(key.into(), value.clone());
        Ok(())
    }

    fn incr(&mut self, (): &mut (), key: &[u8], by: i64) -> SubjectResult {
        let count = self.0.get(key).and_then(Value::as_counter).unwrap_or(0);
        self.put(&mut (), key, &(count + by).into())
    }

    fn scan(&mut self, (): &mut (), _: &KeyRange, _: bool) -> SubjectResult<Vec<(Key, Value)>> {
        Ok(self.0.clone().into_iter().collect())
    }

    fn commit(&mut self, (): ()) -> SubjectResult {
        Ok(())
    }

    fn flush(&mut self) -> SubjectResult {
        Ok(())
    }
}
