//! Showing bytes to a person.

use std::fmt::{self, Write};

/// Bytes that display as one line of harmless text, whatever they hold.
///
/// Printable UTF-8 stays as it is. A backslash, control characters, characters that are invisible or
/// reorder text, and bytes that are not UTF-8 become escapes, so different bytes display differently.
///
/// ```
/// use cobbledb_jsonl::Escaped;
///
/// assert_eq!(Escaped::new(b"caf\xc3\xa9\n\x1b[2J\xff").to_string(), r"café\n\x1b[2J\xff");
/// assert_eq!(Escaped::new(b"abcdef").quoted().limit(3).to_string(), r#""abc"… (6 bytes)"#);
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Escaped<'a> {
    bytes: &'a [u8],
    limit: usize,
    quoted: bool,
}

impl<'a> Escaped<'a> {
    /// All of `bytes`, without quotes.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, limit: usize::MAX, quoted: false }
    }

    /// Shows only the first `characters`, and then the full length.
    #[must_use]
    pub fn limit(self, characters: usize) -> Self {
        Self { limit: characters, ..self }
    }

    /// Puts the text in double quotes, and escapes those inside it.
    #[must_use]
    pub fn quoted(self) -> Self {
        Self { quoted: true, ..self }
    }

    fn write(&self, out: &mut impl Write) -> fmt::Result {
        let mut units = self
            .bytes
            .utf8_chunks()
            .flat_map(|chunk| chunk.valid().chars().map(Ok).chain(chunk.invalid().iter().map(Err)));
        let quote = if self.quoted { "\"" } else { "" };
        out.write_str(quote)?;
        for unit in units.by_ref().take(self.limit) {
            match unit {
                Ok('\\') => out.write_str(r"\\")?,
                Ok('"') if self.quoted => out.write_str("\\\"")?,
                Ok(c) => write_char(out, c)?,
                Err(byte) => write!(out, r"\x{byte:02x}")?,
            }
        }
        out.write_str(quote)?;
        match units.next() {
            Some(_) => write!(out, "… ({} bytes)", self.bytes.len()),
            None => Ok(()),
        }
    }
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if f.width().is_none() {
            return self.write(f);
        }
        let mut text = String::new();
        self.write(&mut text)?;
        f.pad(&text)
    }
}

/// Writes `c`, or an escape if it is not safe to print.
pub(crate) fn write_char(out: &mut impl Write, c: char) -> fmt::Result {
    match c {
        ' '..='~' => out.write_char(c),
        '\n' | '\r' | '\t' => write!(out, "{}", c.escape_default()),
        _ if c.is_ascii() => write!(out, r"\x{:02x}", u32::from(c)),
        _ if is_printable(c) => out.write_char(c),
        _ => write!(out, "{}", c.escape_unicode()),
    }
}

/// Asks the standard library's tables. They pass an accent or a vowel sign only after a letter.
fn is_printable(c: char) -> bool {
    let mut pair = [b'a'; 5];
    let length = 1 + c.encode_utf8(&mut pair[1..]).len();
    str::from_utf8(&pair[..length]).is_ok_and(|pair| pair.escape_debug().nth(1) == Some(c))
}
