//! The JSON forms of keys and values, for `#[serde(with = "cobbledb_jsonl::form")]`.
//!
//! The attribute fits a field of type `Vec<u8>`, [`Value`], `i64` or `Vec<(Vec<u8>, Value)>`, or
//! an `Option` of one of those. Add `default` to let an `Option` be left out.

use std::fmt;

use cobbledb_spec::Value;
use serde::de::{self, Deserialize, Deserializer, MapAccess, Visitor};
use serde::ser::{Serialize, SerializeMap, Serializer};

use self::sealed::{FromJson, ToJson};

/// A key, a value or a list of entries, in its JSON form. `Display` prints that JSON.
///
/// ```
/// use cobbledb_jsonl::Json;
/// use cobbledb_spec::Value;
///
/// assert_eq!(Json(&b"\xff"[..]).to_string(), r#"{"hex":"ff"}"#);
/// let Json(value): Json<Option<Value>> = serde_json::from_str("7").unwrap();
/// assert_eq!(value, Some(Value::Counter(7)));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Json<T>(pub T);

/// Reads as [`Json`] does, but refuses a field beside `hex`, where dropping it would lose data.
#[doc(hidden)]
#[derive(Debug)]
pub struct Strict<T>(pub T);

/// Writes a field in its JSON form.
pub fn serialize<T: ToJson + ?Sized, S: Serializer>(field: &T, to: S) -> Result<S::Ok, S::Error> {
    field.write(to)
}

/// Reads a field from its JSON form.
pub fn deserialize<'de, T: FromJson, D: Deserializer<'de>>(from: D) -> Result<T, D::Error> {
    T::read::<false, D>(from)
}

impl<T: ToJson> Serialize for Json<T> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.0.write(to)
    }
}

impl<'de, T: FromJson> Deserialize<'de> for Json<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        T::read::<false, D>(from).map(Json)
    }
}

impl<'de, T: FromJson> Deserialize<'de> for Strict<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        T::read::<true, D>(from).map(Strict)
    }
}

impl<T: ToJson> fmt::Display for Json<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&serde_json::to_string(self).map_err(|_| fmt::Error)?)
    }
}

mod sealed {
    use serde::{Deserializer, Serializer};

    pub trait ToJson {
        fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error>;
    }

    pub trait FromJson: Sized {
        fn read<'de, const STRICT: bool, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error>;
    }
}

impl<T: ToJson + ?Sized> ToJson for &T {
    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        T::write(self, to)
    }
}

impl ToJson for [u8] {
    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        if let Ok(text) = str::from_utf8(self) {
            return to.serialize_str(text);
        }
        let digit = |nibble: u8| char::from(b"0123456789abcdef"[usize::from(nibble)]);
        let hex: String = self.iter().flat_map(|byte| [byte >> 4, byte & 15]).map(digit).collect();
        let mut object = to.serialize_map(Some(1))?;
        object.serialize_entry("hex", &hex)?;
        object.end()
    }
}

impl ToJson for Vec<u8> {
    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.as_slice().write(to)
    }
}

impl ToJson for Value {
    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Bytes(bytes) => bytes.write(to),
            Self::Counter(count) => to.serialize_i64(*count),
        }
    }
}

impl<T: ToJson> ToJson for Option<T> {
    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.as_ref().map(Json).serialize(to)
    }
}

impl ToJson for [(Vec<u8>, Value)] {
    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(self.iter().map(|(key, value)| (Json(key), Json(value))))
    }
}

impl ToJson for Vec<(Vec<u8>, Value)> {
    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.as_slice().write(to)
    }
}

impl FromJson for Vec<u8> {
    fn read<'de, const STRICT: bool, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(BytesVisitor::<STRICT>)
    }
}

impl FromJson for Value {
    fn read<'de, const STRICT: bool, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(ValueVisitor::<STRICT>)
    }
}

impl<T: FromJson> FromJson for Option<T> {
    fn read<'de, const STRICT: bool, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Ok(Option::<Form<T, STRICT>>::deserialize(from)?.map(|form| form.0))
    }
}

impl FromJson for Vec<(Vec<u8>, Value)> {
    fn read<'de, const STRICT: bool, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let entries = Vec::<(Form<Vec<u8>, STRICT>, Form<Value, STRICT>)>::deserialize(from)?;
        Ok(entries.into_iter().map(|(key, value)| (key.0, value.0)).collect())
    }
}

/// An amount to add to a counter, which is refused for the same reasons as a counter.
impl FromJson for i64 {
    fn read<'de, const STRICT: bool, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(CounterVisitor)
    }
}

impl ToJson for i64 {
    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_i64(*self)
    }
}

/// Carries the strictness into an option or a list.
struct Form<T, const STRICT: bool>(T);

impl<'de, T: FromJson, const STRICT: bool> Deserialize<'de> for Form<T, STRICT> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        T::read::<STRICT, D>(from).map(Self)
    }
}

struct BytesVisitor<const STRICT: bool>;

impl<'de, const STRICT: bool> Visitor<'de> for BytesVisitor<STRICT> {
    type Value = Vec<u8>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"a string or {"hex":"..."}"#)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<u8>, E> {
        Ok(text.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Vec<u8>, A::Error> {
        let mut hex = None;
        while let Some(field) = object.next_key::<String>()? {
            if field != "hex" {
                if STRICT {
                    return Err(de::Error::unknown_field(&field, &["hex"]));
                }
                object.next_value::<de::IgnoredAny>()?;
            } else if hex.replace(object.next_value::<String>()?).is_some() {
                return Err(de::Error::duplicate_field("hex"));
            }
        }
        let hex =
            hex.ok_or(r#"an object stands for raw bytes and needs "hex", as in {"hex":"ff"}"#);
        from_hex(&hex.map_err(de::Error::custom)?).map_err(de::Error::custom)
    }
}

fn from_hex(hex: &str) -> Result<Vec<u8>, String> {
    if let Some(bad) = hex.chars().find(|c| !c.is_ascii_hexdigit()) {
        return Err(format!("{bad:?} is not a hex digit"));
    }
    let (pairs, []) = hex.as_bytes().as_chunks::<2>() else {
        return Err(format!("hex needs two digits a byte, and {} is an odd number", hex.len()));
    };
    let nibble = |digit: u8| if digit <= b'9' { digit - b'0' } else { (digit | 32) - b'a' + 10 };
    Ok(pairs.iter().map(|&[high, low]| nibble(high) << 4 | nibble(low)).collect())
}

struct CounterVisitor;

impl Visitor<'_> for CounterVisitor {
    type Value = i64;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an integer")
    }

    fn visit_i64<E: de::Error>(self, count: i64) -> Result<i64, E> {
        Ok(count)
    }

    fn visit_u64<E: de::Error>(self, count: u64) -> Result<i64, E> {
        count.try_into().map_err(|_| out_of_range(count))
    }

    // An integer beyond 64 bits arrives here too, already rounded.
    fn visit_f64<E: de::Error>(self, number: f64) -> Result<i64, E> {
        if number.abs() >= i64::MAX as f64 {
            return Err(out_of_range(format_args!("{number:e}")));
        }
        Err(E::custom(format_args!(
            "{number:?} is not an integer: write a counter with no point or exponent, and other \
             numbers as strings"
        )))
    }
}

fn out_of_range<E: de::Error>(number: impl fmt::Display) -> E {
    E::custom(format_args!("{number} is out of range: a counter is a signed 64-bit integer"))
}

struct ValueVisitor<const STRICT: bool>;

impl<'de, const STRICT: bool> Visitor<'de> for ValueVisitor<STRICT> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"a string, an integer or {"hex":"..."}"#)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Value, E> {
        Ok(text.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, object: A) -> Result<Value, A::Error> {
        BytesVisitor::<STRICT>.visit_map(object).map(Value::Bytes)
    }

    fn visit_i64<E: de::Error>(self, count: i64) -> Result<Value, E> {
        Ok(Value::Counter(count))
    }

    fn visit_u64<E: de::Error>(self, count: u64) -> Result<Value, E> {
        CounterVisitor.visit_u64(count).map(Value::Counter)
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<Value, E> {
        CounterVisitor.visit_f64(number).map(Value::Counter)
    }
}
