//! Keys, values and a subject's words, cut short and made safe for a terminal.

use cobbledb_spec::{Key, KeyRange, Value};

const MAX_BYTES: usize = 40;
const MAX_ENTRIES: usize = 6;
const MAX_TEXT: usize = 400;

/// Bytes in quotes. Long ones keep both ends, because that is where they tend to differ.
pub(crate) fn bytes(bytes: &[u8]) -> String {
    if bytes.len() <= MAX_BYTES {
        return format!("\"{}\"", bytes.escape_ascii());
    }
    let (head, tail) = (&bytes[..12], &bytes[bytes.len() - 8..]);
    format!("\"{}…{}\" ({} bytes)", head.escape_ascii(), tail.escape_ascii(), bytes.len())
}

pub(crate) fn value(value: Option<&Value>) -> String {
    match value {
        None => "nothing".to_owned(),
        Some(Value::Bytes(held)) => bytes(held),
        Some(Value::Counter(count)) => count.to_string(),
    }
}

pub(crate) fn range(range: &KeyRange) -> String {
    let bound = |key: &Option<Key>| key.as_deref().map(bytes).unwrap_or_default();
    format!("{}..{}", bound(&range.from), bound(&range.to))
}

pub(crate) fn entry((key, held): &(Key, Value)) -> String {
    format!("{}: {}", bytes(key), value(Some(held)))
}

pub(crate) fn entries(entries: &[(Key, Value)]) -> String {
    let mut shown: Vec<String> = entries.iter().take(MAX_ENTRIES).map(entry).collect();
    if entries.len() > MAX_ENTRIES {
        shown.push(format!("and {} more", entries.len() - MAX_ENTRIES));
    }
    format!("{{{}}}", shown.join(", "))
}

/// Someone else's text, on one line and without control characters.
pub(crate) fn text(text: &str) -> String {
    let mut shown = String::new();
    for (index, c) in text.trim_end().chars().enumerate() {
        match c {
            _ if index == MAX_TEXT => return shown + "…",
            c if c.is_control() => shown.extend(c.escape_default()),
            c => shown.push(c),
        }
    }
    shown
}

/// `word` as a POSIX shell needs it.
pub(crate) fn shell_word(word: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-./=:,+@%".contains(c);
    if !word.is_empty() && word.chars().all(is_plain) {
        return word.to_owned();
    }
    format!("'{}'", word.replace('\'', r"'\''"))
}
