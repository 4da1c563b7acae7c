//! Words that the harness does not know.
//!
//! A subject or a file may be newer than the harness, so they are passed over. But one may also be a
//! misspelling, which turns a part of the check off. So each gets a warning.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use cobbledb_jsonl::Escaped;
use serde::de::value::StrDeserializer;
use serde::de::{DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::{Error, Feature};

/// Input that makes up new words without end is warned of only this often.
const MAX_WARNINGS: usize = 100;
const MAX_WORD_BYTES: usize = 64;
/// Words that are near in meaning, though not in spelling.
const SYNONYMS: [(&str, &str); 7] = [
    ("status", "outcome"),
    ("result", "outcome"),
    ("result", "expect"),
    ("level", "isolation"),
    ("start", "from"),
    ("end", "to"),
    ("amount", "by"),
];

/// A word that has no effect. A file may repeat one on every line, so it is put into words late.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Unknown {
    /// With the known fields.
    Field(String, &'static [&'static str]),
    Feature(String),
    /// A field that only other ops have.
    Misplaced {
        op: &'static str,
        field: &'static str,
    },
}

impl fmt::Display for Unknown {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (kind, word, known) = match self {
            Self::Field(word, known) => ("field", word, known.to_vec()),
            Self::Feature(word) => {
                ("feature", word, Feature::ALL.iter().map(|it| it.name()).collect())
            }
            Self::Misplaced { op, field } => return write!(f, "`{op}` has no field `{field}`"),
        };
        let start = word[..word.floor_char_boundary(MAX_WORD_BYTES)].to_lowercase();
        let likeness = |other: &str| match SYNONYMS.contains(&(start.as_str(), other)) {
            true => 1.0,
            false => strsim::normalized_damerau_levenshtein(&start, other),
        };
        write!(f, "unknown {kind} `{}`", Escaped::new(word.as_bytes()).limit(MAX_WORD_BYTES))?;
        let nearest = known.iter().rev().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        nearest.iter().try_for_each(|nearest| write!(f, " (the nearest known is `{nearest}`)"))
    }
}

/// The unknown words of a file, each with the line on which it first stands.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct UnknownWords(Vec<(u64, Unknown)>);

impl UnknownWords {
    pub(crate) fn add(&mut self, line: u64, words: impl IntoIterator<Item = Unknown>) {
        for word in words {
            if self.0.len() < MAX_WARNINGS && self.0.iter().all(|(_, known)| *known != word) {
                self.0.push((line, word));
            }
        }
    }

    /// Takes in those of later lines.
    pub(crate) fn append(&mut self, later: Self) {
        later.0.into_iter().for_each(|(line, word)| self.add(line, [word]));
    }

    /// Each as `file:line: sentence`.
    pub(crate) fn in_file(&self, file: &str) -> impl Iterator<Item = String> {
        let place = |(line, word): &(u64, Unknown)| {
            cobbledb_jsonl::Error::new(file, Some(*line), word).to_string()
        };
        self.0.iter().map(place)
    }
}

/// What a check does about unknown words. Its clones share what has been said.
#[derive(Clone, Debug, Default)]
pub(crate) struct Warnings {
    pub(crate) is_strict: bool,
    said: Arc<Mutex<BTreeSet<String>>>,
}

impl Warnings {
    /// Prints each sentence to standard error, once. In a strict check they are an error instead.
    pub(crate) fn give(&self, sentences: impl IntoIterator<Item = String>) -> Result<(), Error> {
        let sentences = Vec::from_iter(sentences);
        if self.is_strict && !sentences.is_empty() {
            return Err(Error::Usage(sentences.join("\n       ")));
        }
        for sentence in sentences {
            let mut said = self.said.lock().unwrap_or_else(PoisonError::into_inner);
            if said.len() < MAX_WARNINGS && said.insert(sentence.clone()) {
                eprintln!("warning: {sentence}: it is ignored");
            }
        }
        Ok(())
    }

    /// The same for the `words` in some `message` of a subject.
    pub(crate) fn give_for(&self, message: &str, words: Vec<Unknown>) -> Result<(), Error> {
        self.give(words.into_iter().map(|word| format!("{message}: {word}")))
    }

    /// Prints a warning that is about no word, unless there has been one on this `topic`.
    pub(crate) fn once(&self, topic: &str, detail: impl fmt::Display) {
        if self.said.lock().unwrap_or_else(PoisonError::into_inner).insert(topic.to_owned()) {
            eprintln!("warning: {topic}: {detail}");
        }
    }
}

/// A struct that derives `Deserialize`, with the fields that it passed over.
pub(crate) struct Watched<T>(pub(crate) T, pub(crate) Vec<Unknown>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Watched<T> {
    fn deserialize<D: Deserializer<'de>>(inner: D) -> Result<Self, D::Error> {
        let mut unknown = Vec::new();
        let value = T::deserialize(Watch { inner, known: &[], unknown: &mut unknown })?;
        Ok(Self(value, unknown))
    }
}

/// Stands in for each of serde's parties in turn, down to the one that gets a field's name.
struct Watch<'a, T> {
    inner: T,
    known: &'static [&'static str],
    unknown: &'a mut Vec<Unknown>,
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Watch<'_, D> {
    type Error = D::Error;

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        known: &'static [&'static str],
        inner: V,
    ) -> Result<V::Value, D::Error> {
        self.inner.deserialize_struct(name, known, Watch { inner, known, unknown: self.unknown })
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.inner.deserialize_any(visitor)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option
        unit unit_struct newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Watch<'_, V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.expecting(f)
    }

    fn visit_map<A: MapAccess<'de>>(self, inner: A) -> Result<V::Value, A::Error> {
        self.inner.visit_map(Watch { inner, known: self.known, unknown: self.unknown })
    }

    fn visit_seq<A: SeqAccess<'de>>(self, fields: A) -> Result<V::Value, A::Error> {
        self.inner.visit_seq(fields)
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for Watch<'_, A> {
    type Error = A::Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        inner: K,
    ) -> Result<Option<K::Value>, A::Error> {
        self.inner.next_key_seed(Name(Watch { inner, known: self.known, unknown: self.unknown }))
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, A::Error> {
        self.inner.next_value_seed(seed)
    }
}

struct Name<'a, K>(Watch<'a, K>);

impl<'de, K: DeserializeSeed<'de>> DeserializeSeed<'de> for Name<'_, K> {
    type Value = K::Value;

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<K::Value, D::Error> {
        from.deserialize_identifier(self)
    }
}

impl<'de, K: DeserializeSeed<'de>> Visitor<'de> for Name<'_, K> {
    type Value = K::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a field's name")
    }

    fn visit_str<E: serde::de::Error>(self, name: &str) -> Result<K::Value, E> {
        let Watch { inner, known, unknown } = self.0;
        if !known.contains(&name) && unknown.len() < MAX_WARNINGS {
            unknown.push(Unknown::Field(name.to_owned(), known));
        }
        inner.deserialize(StrDeserializer::new(name))
    }
}
