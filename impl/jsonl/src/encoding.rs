//! Telling UTF-16 from UTF-8, and turning the one into the other.

use std::borrow::Cow;
use std::io::{self, BufRead, BufReader, Cursor, Read};

const BUFFER: usize = 64 << 10;

/// The text of `source` as UTF-8. A byte-order mark stays, as U+FEFF.
///
/// Every file of ours starts with a mark or an ASCII character, so its first two bytes tell.
pub(crate) fn as_utf8<'a>(mut source: Box<dyn Read + 'a>) -> io::Result<Box<dyn BufRead + 'a>> {
    let mut start = Vec::new();
    source.by_ref().take(2).read_to_end(&mut start)?;
    if start == [0x1f, 0x8b] {
        return Err(io::Error::other("it is compressed with gzip: unpack it first"));
    }
    let unit = utf16_unit(&start);
    let source = BufReader::with_capacity(BUFFER, Cursor::new(start).chain(source));
    Ok(match unit {
        Some(unit) => {
            let decoder = Utf16 { source, unit, undecoded: Vec::new(), decoded: Cursor::default() };
            Box::new(BufReader::with_capacity(BUFFER, decoder))
        }
        None => Box::new(source),
    })
}

/// The whole of a text in either encoding, as UTF-8 with no byte-order mark.
#[doc(hidden)]
pub fn decode(text: &[u8]) -> Cow<'_, [u8]> {
    if utf16_unit(text).is_none() {
        return without_mark(text).into();
    }
    let mut decoded = Vec::new();
    let read = as_utf8(Box::new(text)).and_then(|mut text| text.read_to_end(&mut decoded));
    read.expect("reading UTF-16 from memory cannot fail");
    without_mark(&decoded).to_vec().into()
}

pub(crate) fn without_mark(text: &[u8]) -> &[u8] {
    text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text)
}

/// How to read a code unit, if this is the start of UTF-16.
fn utf16_unit(start: &[u8]) -> Option<fn([u8; 2]) -> u16> {
    match start {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Some(u16::from_be_bytes),
        _ => None,
    }
}

/// Decodes UTF-16. What is not UTF-16 becomes a byte that is not UTF-8, so the line that holds it is
/// refused like any other bad text, and never silently altered.
struct Utf16<R> {
    source: R,
    unit: fn([u8; 2]) -> u16,
    undecoded: Vec<u8>,
    decoded: Cursor<Vec<u8>>,
}

const INVALID: u8 = 0xff;

impl<R: BufRead> Utf16<R> {
    /// Decodes what the source has ready. Returns whether more may follow.
    fn decode(&mut self) -> io::Result<bool> {
        let ready = self.source.fill_buf()?;
        let count = ready.len();
        self.undecoded.extend_from_slice(ready);
        self.source.consume(count);

        let mut text = Vec::new();
        let mut units = self.undecoded.as_chunks::<2>().0;
        if let [whole @ .., last] = units
            && (0xd800..0xdc00).contains(&(self.unit)(*last))
        {
            // The other half of this surrogate pair is still to come.
            units = whole;
        }
        for decoded in char::decode_utf16(units.iter().copied().map(self.unit)) {
            match decoded {
                Ok(c) => text.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes()),
                Err(_) => text.push(INVALID),
            }
        }
        self.undecoded.drain(..2 * units.len());
        if count == 0 && !self.undecoded.is_empty() {
            self.undecoded.clear();
            text.push(INVALID);
        }
        self.decoded = Cursor::new(text);
        Ok(count > 0)
    }
}

impl<R: BufRead> Read for Utf16<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.decoded.fill_buf()?.is_empty() && self.decode()? {}
        self.decoded.read(out)
    }
}
