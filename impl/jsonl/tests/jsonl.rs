//! The forms of keys and values, the reader and the escapes.

use std::io::{self, Read};

use cobbledb_jsonl::{Error, Escaped, Json, Line, Reader};
use cobbledb_spec::{Key, Value};
use serde::de::IgnoredAny;

#[derive(Debug, serde::Deserialize)]
struct Record {
    value: Json<Option<Value>>,
}

fn value(json: &str) -> Result<Option<Value>, Error> {
    let record = Line::new("file", 1, &format!(r#"{{"value":{json}}}"#)).parse::<Record>();
    record.map(|record| record.value.0)
}

#[test]
fn each_value_has_one_form_and_reads_back() {
    let forms: [(Option<Value>, &str); 7] = [
        (None, "null"),
        (Some("".into()), r#""""#),
        (Some("7".into()), r#""7""#),
        (Some("é\0\n".into()), r#""é\u0000\n""#),
        (Some(b"\xff\x00\x9a".into()), r#"{"hex":"ff009a"}"#),
        (Some(i64::MIN.into()), "-9223372036854775808"),
        (Some(i64::MAX.into()), "9223372036854775807"),
    ];
    for (held, json) in forms {
        assert_eq!(Json(&held).to_string(), json);
        assert_eq!(value(json), Ok(held));
    }
}

#[test]
fn hex_may_be_upper_case_empty_or_beside_unknown_fields() {
    assert_eq!(value(r#"{"note":[1],"hex":"aBF0"}"#), Ok(Some(b"\xab\xf0".into())));
    assert_eq!(value(r#"{"hex":""}"#), Ok(Some("".into())));
}

#[test]
fn entries_are_pairs() {
    let json = r#"[["a",1],[{"hex":"ff"},"b"]]"#;
    let Json(entries): Json<Vec<(Key, Value)>> = serde_json::from_str(json).unwrap();
    assert_eq!(entries, [(b"a".to_vec(), 1.into()), (vec![0xff], "b".into())]);
    assert_eq!(Json(entries).to_string(), json);
}

#[test]
fn a_bad_value_is_refused_with_its_cause() {
    for (json, cause) in [
        ("1.5", "1.5 is not an integer"),
        ("2.0", "2.0 is not an integer"),
        ("9223372036854775808", "9223372036854775808 is out of range"),
        ("-9223372036854775809", "is out of range"),
        ("100000000000000000000000", "is out of range"),
        ("NaN", "invalid JSON"),
        ("true", "expected a string, an integer or"),
        ("[1]", "expected a string, an integer or"),
        ("{}", r#"needs "hex""#),
        (r#"{"hex":"abc"}"#, "3 is an odd number"),
        (r#"{"hex":"0x"}"#, "'x' is not a hex digit"),
        (r#"{"hex":"00","hex":"01"}"#, "duplicate field"),
        (r#""open"#, "the line ends before"),
    ] {
        let error = value(json).unwrap_err();
        assert!(error.cause().contains(cause), "{json} gave {error}");
    }
}

#[test]
fn a_number_is_not_a_key() {
    let error = serde_json::from_str::<Json<Key>>("7").unwrap_err();
    assert!(error.to_string().contains("expected a string or"), "{error}");
}

/// Gives one byte a call, which puts the end of a buffer at every place.
struct Trickle<'a>(&'a [u8]);

impl Read for Trickle<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        (&mut self.0).take(1).read(out)
    }
}

fn lines_of(source: impl Read) -> Result<Vec<(u64, String)>, Error> {
    let mut reader = Reader::new("file", source, 20);
    let mut lines = Vec::new();
    while let Some(line) = reader.next_line()? {
        lines.push((line.number(), line.text().to_owned()));
    }
    Ok(lines)
}

fn lines(bytes: &[u8]) -> Result<Vec<(u64, String)>, Error> {
    assert_eq!(lines_of(Trickle(bytes)), lines_of(bytes));
    lines_of(bytes)
}

fn encodings(text: &str) -> [Vec<u8>; 3] {
    let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    [text.into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
}

#[test]
fn every_encoding_and_line_ending_reads_the_same() {
    // In UTF-16 these characters hold the bytes of LF and CR, and a surrogate pair.
    let (first, last) = ("{\"\u{a0d}\u{10a}\":1}", "{\"😀\":2}");
    for mark in ["", "\u{feff}"] {
        for ending in ["\n", "\r\n", "\r"] {
            for end in ["", ending] {
                let text = ["# note", first, "", " \t", "  # more", last].join(ending);
                for bytes in encodings(&format!("{mark}{text}{end}")) {
                    assert_eq!(lines(&bytes), Ok(vec![(2, first.into()), (6, last.into())]));
                }
            }
        }
    }
}

#[test]
fn joined_files_may_each_have_a_mark() {
    assert_eq!(
        lines("\u{feff}{}\n\u{feff}{}".as_bytes()),
        Ok(vec![(1, "{}".into()), (2, "{}".into())])
    );
}

#[test]
fn an_empty_file_has_no_lines() {
    for bytes in [encodings(""), encodings("\u{feff}")].concat() {
        assert_eq!(lines(&bytes), Ok(Vec::new()));
    }
}

#[test]
fn bad_text_is_refused_at_its_line_and_never_altered() {
    let [_, start, _] = encodings("{}\n{");
    let utf32: Vec<u8> = "#\n{}".chars().flat_map(|c| u32::from(c).to_le_bytes()).collect();
    let lone_surrogate = [&start[..], &[0x00, 0xd8, b'}', 0]].concat();
    let cut_short = [&start[..], b"}"].concat();
    for bytes in [b"# caf\xe9\n{\"caf\xe9\"}".to_vec(), lone_surrogate, cut_short, utf32] {
        let error = lines(&bytes).unwrap_err();
        assert!(error.to_string().starts_with("file:2: this is not UTF-8 or UTF-16"), "{error}");
    }
    assert!(lines(b"\x1f\x8b\x08").unwrap_err().cause().contains("gzip"));
}

#[test]
fn a_line_may_reach_the_limit_and_an_endless_one_is_refused() {
    assert!(lines(b"12345678901234567890\r\n").is_ok());
    assert_eq!(lines(b"{}\n123456789012345678901").unwrap_err().line(), Some(2));

    let mut reader = Reader::new("file", io::repeat(b'x'), 1 << 20);
    let error = reader.next_line().unwrap_err();
    assert_eq!(error.to_string(), "file:1: the line is over the limit of 1048576 bytes");
    assert!(reader.next_line().unwrap().is_none());
}

#[test]
fn deep_nesting_is_refused_but_brackets_in_strings_and_long_lists_are_not() {
    let parse =
        |json: String| Line::new("file", 1, &format!(r#"{{"x":{json}}}"#)).parse::<IgnoredAny>();
    assert!(parse("[".repeat(63) + &"]".repeat(63)).is_ok());
    assert!(parse("[".repeat(64) + &"]".repeat(64)).unwrap_err().cause().contains("nests"));
    assert!(parse(format!(r#""\"{}""#, "[{".repeat(500))).is_ok());
    assert!(parse(format!("[{}[]]", "[],".repeat(500))).is_ok());
}

#[test]
fn a_line_is_one_object() {
    for text in ["[7]", "7", r#"{"value":7},"#] {
        assert!(Line::new("file", 1, text).parse::<Record>().is_err(), "{text}");
    }
}

#[test]
fn a_file_that_cannot_be_read_is_named() {
    let error = Reader::open("no/such.jsonl", 10).unwrap_err();
    assert_eq!((error.file(), error.line()), ("no/such.jsonl", None));
    let error = Reader::open(".", 10).and_then(|mut folder| folder.next_line().map(drop));
    assert!(error.unwrap_err().to_string().starts_with(".: cannot"));
}

#[test]
fn an_error_that_quotes_its_input_stays_short_and_harmless() {
    let cause = format!("unknown \x1b[2J{} expected this", "é".repeat(10_000));
    let shown = Error::new("file", Some(1), cause).to_string();
    assert!(shown.starts_with(r"file:1: unknown \x1b[2Jé") && shown.ends_with("é expected this"));
    assert!(shown.len() < 500);
}

#[test]
fn escapes_keep_text_and_disarm_the_rest() {
    let shown = |text: &str| Escaped::new(text.as_bytes()).to_string();
    assert_eq!(shown("naïve 鍵 हिंदी 😀 \"'"), "naïve 鍵 हिंदी 😀 \"'");
    assert_eq!(shown("\0\t\x7f\\x00"), r"\x00\t\x7f\\x00");
    assert_eq!(shown("\u{9b}\u{202e}\u{200b}\u{2028}"), r"\u{9b}\u{202e}\u{200b}\u{2028}");
    assert_eq!(format!("{:9}|", Escaped::new(b"\"\x9b").quoted()), r#""\"\x9b" |"#);
    assert_eq!(Escaped::new(b"abc").limit(3).to_string(), "abc");
}
