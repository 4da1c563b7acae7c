//! A whole request, and reading its path, query and body.

use std::{fmt, marker::PhantomData, str::FromStr, time::Duration};

use axum::{body::HttpBody, extract, http::Uri};
use cobbledb_jsonl::Escaped;
use http_body_util::BodyExt;
use percent_encoding::percent_decode_str;
use serde::{
    Deserialize, Deserializer,
    de::{DeserializeOwned, MapAccess, Visitor, value::MapAccessDeserializer},
};

use crate::{
    data::check_size,
    failure::{Code, Failure, Result, quoted},
};

/// How long we wait for the head of a request, or for the next piece of its body.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);

pub(super) struct Request {
    pub(super) uri: Uri,
    pub(super) body: Vec<u8>,
}

impl Request {
    /// Reads the body, and stops as soon as it is known to be over `limit`.
    pub(super) async fn receive(request: extract::Request, limit: usize) -> Result<Self> {
        let (head, mut incoming) = request.into_parts();
        let mut body = Vec::new();
        loop {
            let announced = usize::try_from(incoming.size_hint().lower()).unwrap_or(usize::MAX);
            check_size("request's body", body.len().saturating_add(announced), limit)?;
            match tokio::time::timeout(PATIENCE, incoming.frame()).await {
                Ok(None) => return Ok(Self { uri: head.uri, body }),
                Ok(Some(Ok(frame))) => {
                    body.extend_from_slice(&frame.into_data().unwrap_or_default());
                }
                Ok(Some(Err(error))) => {
                    return Err(Failure::invalid(format!("the body is incomplete: {error}")));
                }
                Err(_) => {
                    let message = format!("no more of the body came for {PATIENCE:?}");
                    return Err(Failure::new(Code::Timeout, message));
                }
            }
        }
    }

    /// The query's parameters with these names. Any other is refused, as is a repeated one.
    pub(super) fn parameters<const N: usize>(
        &self,
        names: [&'static str; N],
    ) -> Result<[Parameter; N]> {
        let mut parameters = names.map(|name| Parameter { name, bytes: None });
        for pair in self.uri.query().unwrap_or_default().split('&').filter(|p| !p.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let Some(parameter) = parameters.iter_mut().find(|known| known.name == name) else {
                let known = if N == 0 { "none".to_owned() } else { names.join(", ") };
                let name = quoted(name.as_bytes());
                let message = format!("unknown parameter {name}: this route takes {known}");
                return Err(Failure::invalid(message));
            };
            let bytes = percent_decode_str(&value.replace('+', " ")).collect();
            if parameter.bytes.replace(bytes).is_some() {
                return Err(Failure::invalid(format!("the parameter {name} is given twice")));
            }
        }
        Ok(parameters)
    }

    /// The body as a JSON object, for a route without parameters. No body means `{}`.
    pub(super) fn json<T: DeserializeOwned>(&self) -> Result<T> {
        self.parameters([])?;
        let text = self.body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.body);
        let parsed =
            serde_json::from_slice(if text.trim_ascii().is_empty() { b"{}" } else { text });
        parsed.map(|Object(object)| object).map_err(|error| {
            // The message may quote the body, at any length.
            let mut cause = error.to_string();
            if cause.len() > 400 {
                cause = Escaped::new(cause.as_bytes()).limit(400).to_string();
            }
            Failure::invalid(format!("bad JSON in the body: {cause}"))
        })
    }
}

/// One parameter of a query, which may be absent.
pub(super) struct Parameter {
    name: &'static str,
    pub(super) bytes: Option<Vec<u8>>,
}

impl Parameter {
    pub(super) fn parse<T: FromStr>(&self, expected: &str) -> Result<Option<T>> {
        let Some(bytes) = &self.bytes else { return Ok(None) };
        match str::from_utf8(bytes).map(|text| text.trim().parse()) {
            Ok(Ok(value)) => Ok(Some(value)),
            _ => Err(self.refusal(expected)),
        }
    }

    pub(super) fn refusal(&self, expected: &str) -> Failure {
        let given = quoted(self.bytes.as_deref().unwrap_or_default());
        Failure::invalid(format!("the parameter {} must be {expected}, not {given}", self.name))
    }
}

/// A struct that only a JSON object can stand for. Serde would also take an array of its fields in
/// order, and that order would then be promised.
pub(super) struct Object<T>(pub(super) T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Object<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Fields<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for Fields<T> {
            type Value = T;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, fields: A) -> Result<T, A::Error> {
                T::deserialize(MapAccessDeserializer::new(fields))
            }
        }

        from.deserialize_map(Fields(PhantomData)).map(Self)
    }
}
