//! Naming what a file is when it is not JSON Lines, and what to do about it.

const CONVERT: &str = r#"write each record on a line of its own, as {"key":K,"value":V}"#;
const UNPACK: &str = "unpack it first";

/// For a file that begins with these bytes, if they mark a binary format.
pub(super) fn of_file(start: &[u8]) -> Option<String> {
    let (format, advice) = match start {
        [0x28, 0xb5, 0x2f, 0xfd, ..] => ("a zstd file", UNPACK),
        [0xfd, b'7', b'z', b'X', b'Z', ..] => ("an xz file", UNPACK),
        [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A', ..] => ("a bzip2 file", UNPACK),
        [0x04, 0x22, 0x4d, 0x18, ..] => ("an LZ4 file", UNPACK),
        [b'P', b'K', 3, 4, ..] => ("a zip archive or a spreadsheet", CONVERT),
        _ if start.get(257..263) == Some(b"ustar\0")
            || start.get(257..265) == Some(b"ustar  \0") =>
        {
            ("a tar archive", UNPACK)
        }
        _ if start.starts_with(b"PAR1") => ("Parquet", CONVERT),
        _ if start.starts_with(b"REDIS0") => ("a Redis dump", CONVERT),
        _ if start.starts_with(b"SQLite format 3") => ("an SQLite database", CONVERT),
        _ => return None,
    };
    Some(format!("this looks like {format}, and not JSON Lines: {advice}"))
}

/// For a line that is not a record, if it has the look of another format.
pub(super) fn of_line(line: &str) -> Option<String> {
    let line = line.trim();
    let opens = |starts: &[&str]| {
        let start = String::from_iter(line.chars().filter(|c| !c.is_whitespace()).take(16));
        starts.iter().any(|known| start.to_ascii_lowercase().starts_with(known))
    };
    let is_section = line.starts_with('[') && line[1..].starts_with(char::is_alphabetic);
    let (format, advice) = match line {
        _ if opens(&["{:", "[{:", "({:", "[[:", "[:"]) => ("EDN", CONVERT),
        _ if opens(&["{'", "[{'"]) => ("Python's notation", "write each record with `json.dumps`"),
        _ if is_section => ("TOML or INI", CONVERT),
        _ if opens(&["["]) => ("a JSON array", "`jq -c '.[]' FILE` gives one record a line"),
        _ if line == "{" || opens(&["{\""]) && line.ends_with(',') && !line.contains('}') => {
            ("JSON that is spread over lines", "`jq -c . FILE` gives one record a line")
        }
        _ if opens(&["{"]) => return None,
        _ if opens(&["```"]) => ("Markdown", "remove the fences"),
        _ if opens(&["//", "/*"]) => ("JSON with comments", "start a comment with `#`"),
        _ if opens(&["<"]) => ("XML or HTML", CONVERT),
        _ if opens(&["insertinto", "createtable", "begintransaction", "pragma"]) => {
            ("SQL", CONVERT)
        }
        _ if line.starts_with("---") || line.starts_with("- ") => ("YAML", CONVERT),
        _ if line.contains('\t') => ("TSV, or the output of `scan` in place of `export`", CONVERT),
        _ if line.contains([',', ';']) => ("CSV", CONVERT),
        _ if line.contains(": ") || line.ends_with(':') => ("YAML", CONVERT),
        _ if line.contains('=') => ("KEY=VALUE lines", CONVERT),
        _ => return None,
    };
    Some(format!("this looks like {format}, and not JSON Lines: {advice}"))
}
