//! The server's reading of requests. An input is all that a client sends on one connection.
//!
//! The oracle reads the same bytes by itself, and applies to a map each request that the server says
//! it has carried out. Such a request must be well formed and its conditions must hold, reads must
//! agree with the map, and so must the database in the end. So a refusal must change nothing.

#![no_main]

use std::collections::BTreeMap;

use cobbledb::{Db, Durability, Options, Value};
use httparse::{EMPTY_HEADER, Status};
use serde_json::Value as Json;

type Map = BTreeMap<Vec<u8>, Value>;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| run(bytes));

fn run(mut input: &[u8]) {
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let options = Options::new().durability(Durability::Buffered).background_threads(false);
    let db = Db::open_with(dir.path(), options.cache_bytes(0)).unwrap();
    let mut map = Map::from([(b"a".into(), "old".into()), (b"n".into(), 7.into())]);
    map.iter().for_each(|(key, value)| db.put(key, value.clone()).unwrap());

    // The length picks how the bytes arrive, so that an input is requests and nothing more.
    let output = cobbledb_cli::exchange(&db, input, [7, 64, 1 << 16][input.len() % 3]);
    let mut output = &output[..];
    while !output.is_empty() {
        let is_head = input.trim_ascii_start().starts_with(b"HEAD ");
        let request = Message::request(&mut input);
        let (status, reply) = Message::reply(&mut output, is_head);
        assert!(status < 500 || status == 501, "{status} {}", reply.body.escape_ascii());
        if status < 400 && reply.header("cobbledb-repeated").is_none() {
            let request = request.expect("the server took a malformed request");
            check_headers(&request);
            if apply(&request, status, &reply, &mut map).is_none() {
                return;
            }
        }
    }
    assert_eq!(Map::from_iter(db.snapshot().unwrap().range(..).map(Result::unwrap)), map);
}

fn check_headers(request: &Message) {
    for name in ["content-range", "x-http-method-override"] {
        assert_eq!(request.header(name), None, "{name} was ignored");
    }
    for (name, allowed) in [
        ("content-encoding", "identity"),
        ("transfer-encoding", "chunked"),
        ("expect", "100-continue"),
    ] {
        let list = request.header(name).unwrap_or_default().to_lowercase();
        let mut items = list.split(',').map(str::trim);
        assert!(items.all(|item| item.is_empty() || item == allowed), "{name} was ignored");
    }
    let hosts = request.headers.iter().filter(|(name, _)| name == "host").count();
    assert!(hosts == 1 || hosts == 0 && !request.is_http_11, "{hosts} Host headers were taken");
}

/// `None` if the map cannot follow: it has no old snapshots, and reads only plain JSON.
fn apply(request: &Message, status: u16, reply: &Message, map: &mut Map) -> Option<()> {
    let (path, query) = request.path_and_query();
    if let Some(key) = path.strip_prefix("/v1/keys/") {
        (!query.contains_key("snapshot")).then_some(())?;
        apply_to_key(decode(key), request, status, reply, map);
    } else if (&*request.method, path) == ("DELETE", "/v1/keys") {
        let bound = |name| query.get(name).map(Vec::as_slice);
        map.retain(|key, _| {
            !key.starts_with(bound("prefix").unwrap_or_default())
                || bound("from").is_some_and(|from| **key < *from)
                || bound("to").is_some_and(|to| **key >= *to)
        });
    } else if path == "/v1/transact" {
        let body: Json = serde_json::from_slice(&request.body).ok()?;
        body["snapshot"].is_null().then_some(())?;
        let reply: Json = serde_json::from_slice(&reply.body).expect("a reply is JSON");
        for (index, op) in body["ops"].as_array().into_iter().flatten().enumerate() {
            let Some(Value::Bytes(key)) = value(&op["key"]) else { continue };
            match op["op"].as_str()? {
                "put" => _ = map.insert(key, value(&op["value"]).unwrap()),
                "delete" => _ = map.remove(&key),
                "incr" => add(map, key, op["by"].as_i64().unwrap()),
                _ => assert_eq!(value(&reply["results"][index]["value"]).as_ref(), map.get(&key)),
            }
        }
    }
    Some(())
}

fn apply_to_key(key: Vec<u8>, request: &Message, status: u16, reply: &Message, map: &mut Map) {
    let tag = map.get(&key).map(|value| match value {
        Value::Bytes(bytes) => format!("\"{:032x}\"", xxhash_rust::xxh3::xxh3_128(bytes)),
        Value::Counter(count) => format!("\"n{count}\""),
    });
    let names_value = |list: String| tag.as_ref().is_some_and(|t| list == "*" || list.contains(t));
    assert!(request.header("if-match").is_none_or(names_value), "If-Match was ignored");
    assert_eq!(request.header("if-none-match").is_some_and(names_value), status == 304);
    let is_ranged = request.header("range").is_some() && request.header("if-range").is_none();
    assert!(!is_ranged || status == 206 || status == 304, "Range was ignored");

    let query = request.path_and_query().1;
    let number = |text: &[u8]| {
        let digits = text.iter().filter(|byte| byte.is_ascii_digit() || **byte == b'-');
        String::from_iter(digits.map(|&byte| char::from(byte))).parse::<i64>().unwrap()
    };
    match &*request.method {
        "PUT" if query.get("type").is_some_and(|kind| kind == b"counter") => {
            map.insert(key, number(&request.body).into());
        }
        "PUT" => _ = map.insert(key, Value::Bytes(request.body.clone())),
        "DELETE" => _ = map.remove(&key),
        "POST" => {
            add(map, key.clone(), number(&query["incr"]));
            assert!(status == 204 || map[&key] == number(&reply.body).into(), "a wrong sum");
        }
        "GET" if status != 304 => {
            let whole = match &map[&key] {
                Value::Bytes(bytes) => bytes.clone(),
                Value::Counter(count) => count.to_string().into(),
            };
            let part = reply.header("content-range").map_or(0..whole.len(), |range| {
                let ends = Vec::from_iter(range.split([' ', '-', '/']).flat_map(str::parse));
                ends[0]..ends[1] + 1
            });
            assert_eq!(reply.body, whole[part]);
        }
        _ => {}
    }
}

fn add(map: &mut Map, key: Vec<u8>, amount: i64) {
    if let Value::Counter(count) = map.entry(key).or_insert(0.into()) {
        *count = count.wrapping_add(amount);
    }
}

fn value(json: &Json) -> Option<Value> {
    match json {
        Json::Null => None,
        Json::String(text) => Some(text.as_str().into()),
        Json::Number(count) => Some(count.as_i64().unwrap().into()),
        _ => {
            assert_eq!(json.as_object().unwrap().len(), 1, "a field beside hex was dropped");
            Some(Value::Bytes(hex::decode(json["hex"].as_str().unwrap()).unwrap()))
        }
    }
}

fn decode(text: &str) -> Vec<u8> {
    percent_encoding::percent_decode_str(text).collect()
}

#[derive(Default)]
struct Message {
    method: String,
    target: String,
    is_http_11: bool,
    headers: Vec<(String, String)>,
    body: Vec<u8>,
}

impl Message {
    /// Takes the next request off `input`, if it is whole and well formed.
    fn request(input: &mut &[u8]) -> Option<Self> {
        let mut headers = [EMPTY_HEADER; 100];
        let mut head = httparse::Request::new(&mut headers);
        let Ok(Status::Complete(length)) = head.parse(input) else { return None };
        *input = &input[length..];
        let mut request = Self {
            method: head.method?.to_owned(),
            target: head.path?.to_owned(),
            is_http_11: head.version == Some(1),
            ..Self::with_headers(head.headers)
        };
        request.body = match request.header("transfer-encoding") {
            Some(_) => unchunk(input)?,
            None => input.split_off(..request.length()?)?.to_vec(),
        };
        Some(request)
    }

    /// Takes the next final reply off `output`.
    fn reply(output: &mut &[u8], is_head: bool) -> (u16, Self) {
        let mut headers = [EMPTY_HEADER; 100];
        let mut head = httparse::Response::new(&mut headers);
        *output = &output[head.parse(output).unwrap().unwrap()..];
        let (status, mut reply) = (head.code.unwrap(), Self::with_headers(head.headers));
        if status == 100 {
            return Self::reply(output, is_head);
        }
        if !is_head && status != 304 {
            reply.body = output.split_off(..reply.length().unwrap()).unwrap().to_vec();
        }
        (status, reply)
    }

    fn with_headers(headers: &[httparse::Header<'_>]) -> Self {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        let headers = headers.iter().map(|h| (h.name.to_lowercase(), text(h.value))).collect();
        Self { headers, ..Self::default() }
    }

    /// All its lines, as one list.
    fn header(&self, name: &str) -> Option<String> {
        let lines = self.headers.iter().filter(|header| header.0 == name);
        lines.map(|header| header.1.clone()).reduce(|list, line| list + "," + &line)
    }

    fn length(&self) -> Option<usize> {
        let Some(list) = self.header("content-length") else { return Some(0) };
        let lengths = list.split(',').map(|length| length.parse().ok());
        lengths.reduce(|one, other| one.filter(|_| one == other))?
    }

    fn path_and_query(&self) -> (&str, BTreeMap<&str, Vec<u8>>) {
        let target = self.target.split('#').next().unwrap();
        let (url, query) = target.split_once('?').unwrap_or((target, ""));
        let path = match url.split_once("://") {
            Some((_, rest)) if !url.starts_with('/') => &rest[rest.find('/').unwrap()..],
            _ => url,
        };
        let pairs = query.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        (path, pairs.map(|(name, value)| (name, decode(&value.replace('+', " ")))).collect())
    }
}

fn unchunk(input: &mut &[u8]) -> Option<Vec<u8>> {
    let mut body = Vec::new();
    loop {
        let line = take_line(input)?;
        let digits = line.split(|&byte| byte == b';').next()?.trim_ascii_end();
        match usize::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()? {
            0 => break,
            size => body.extend(input.split_off(..size)?),
        }
        *input = input.strip_prefix(b"\r\n")?;
    }
    while !take_line(input)?.is_empty() {}
    Some(body)
}

fn take_line<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let end = input.windows(2).position(|pair| pair == b"\r\n")?;
    Some(&input.split_off(..end + 2)?[..end])
}
