//! The plain types: their bounds, their names and their serialised forms.

use std::fmt::Debug;

use cobbledb_spec::propositions::Call;
use cobbledb_spec::{
    Effect, Isolation, KeyRange, MergeRule, Proposition, Timestamp, Value, Window,
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;

use super::build::*;

#[test]
fn a_key_range_holds_its_start_and_not_its_end() {
    let held = ["a", "b", "c", "d"].map(|key| range("b", "d").contains(key.as_bytes()));
    assert_eq!(held, [false, true, true, false]);
    assert!(KeyRange::default().contains(b"\0") && KeyRange::default().contains(b"\xff"));
}

#[test]
fn a_prefix_ends_at_the_next_key_that_does_not_begin_with_it() {
    let end = |prefix: &[u8]| KeyRange::prefix(prefix).to;
    assert_eq!(KeyRange::prefix(b"ab"), range("ab", "ac"));
    assert_eq!(end(b"a\xff\xff"), Some(b"b".to_vec()));
    assert_eq!([end(b"\xff"), end(b"")], [None, None]);
}

#[test]
fn a_window_holds_its_start_and_not_its_end() {
    let held = [1, 2, 3, 4].map(|ct| Window::new(2, 4).contains(Timestamp(ct)));
    assert_eq!(held, [false, true, true, false]);
    assert_eq!([1, 2, 3].map(|high| Window::new(2, high).is_empty()), [true, true, false]);
    assert_eq!(Window::new(1, 5).intersection(Window::new(3, 9)), Window::new(3, 5));
}

#[test]
fn the_next_timestamp_stops_at_the_last() {
    assert_eq!((Timestamp(7).next(), Timestamp::MAX.next()), (Timestamp(8), Timestamp::MAX));
}

#[test]
fn windows_display_as_half_open_intervals() {
    assert_eq!(format!("{} {}", Window::new(2, 4), Window::ALL), "[2, 4) [0, ∞)");
}

#[test]
fn a_value_is_bytes_or_a_counter_and_never_both() {
    let texts: [Value; 5] = [
        "12".into(),
        String::from("12").into(),
        b"12".into(),
        b"12"[..].into(),
        b"12".to_vec().into(),
    ];
    for text in texts {
        assert_eq!((text.as_bytes(), text.as_counter()), (Some(&b"12"[..]), None));
    }
    assert_eq!((Value::from(12).as_bytes(), Value::from(12).as_counter()), (None, Some(12)));
}

#[test]
fn a_level_has_one_name_in_flags_and_in_files() {
    assert_eq!(Isolation::default(), Isolation::Snapshot);
    for (&level, name) in Isolation::ALL.iter().zip(["causal", "snapshot", "serializable"]) {
        assert_eq!((level.to_string(), name.parse()), (name.to_owned(), Ok(level)));
        assert_serialises(level, json!(name));
    }
}

#[test]
fn an_unknown_level_is_refused_with_the_known_ones() {
    assert_eq!(
        "strict".parse::<Isolation>().unwrap_err().to_string(),
        r#"unknown isolation level "strict": use causal, snapshot or serializable"#
    );
}

#[test]
fn a_proposition_is_serialised_under_the_name_of_its_predicate() {
    for &proposition in Proposition::ALL {
        assert_serialises(proposition, json!(proposition.name()));
        assert_eq!(proposition.to_string(), proposition.name());
    }
}

#[test]
fn the_serialised_forms_stay_as_they_are() {
    assert_serialises(Effect::DELETE, json!({"assign": null}));
    assert_serialises(Effect::assign("a"), json!({"assign": {"bytes": [97]}}));
    assert_serialises(add(1, 2, -3), json!({"st": 1, "ct": 2, "effect": {"incr": -3}}));
    assert_serialises(Window::new(1, 2), json!({"low": 1, "high": 2}));
    assert_serialises(MergeRule::CommitOrder, json!("commit_order"));
    assert_serialises(Call::Begin, json!("begin"));

    let ops = [get("a", 1), scan("a", "b", &[]), incr("a", 1)];
    let trace = trace([by(7, committed(1, 2, &ops))]);
    assert_serialises(trace.dag(), json!({"successors": [[]]}));
    let ops = json!([
        {"get": [[97], {"counter": 1}]},
        {"scan": [{"from": [97], "to": [98]}, []]},
        {"update": [[97], {"incr": 1}]},
    ]);
    let txn = json!({
        "id": 0, "client": 7, "isolation": "snapshot", "st": 1, "ops": ops, "outcome": {"committed": 2},
    });
    assert_serialises(trace, json!({"transactions": [txn], "rule": "observed_reset"}));
}

fn assert_serialises<T: Serialize + DeserializeOwned + PartialEq + Debug>(
    value: T,
    form: serde_json::Value,
) {
    assert_eq!(serde_json::to_value(&value).unwrap(), form);
    assert_eq!(serde_json::from_value::<T>(form).unwrap(), value);
}
