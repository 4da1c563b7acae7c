//! A whole request, and reading its path, query and body.

use std::{fmt, marker::PhantomData, str::FromStr};

use axum::{
    body::{Body, HttpBody},
    extract,
    http::{Method, Uri},
};
use cobbledb_jsonl::Escaped;
use http_body_util::BodyExt;
use percent_encoding::percent_decode_str;
use serde::{
    Deserialize, Deserializer,
    de::{DeserializeOwned, MapAccess, Visitor, value::MapAccessDeserializer},
};
use xxhash_rust::xxh3::Xxh3Default;

use super::{Limits, Server, conditions::Conditions, headers, memory::Lease};
use crate::{
    data::check_size,
    failure::{Code, Failure, Result, quoted},
};

pub(super) struct Request {
    pub(super) method: Method,
    pub(super) uri: Uri,
    pub(super) conditions: Conditions,
    pub(super) idempotency_key: Option<String>,
    pub(super) body: Vec<u8>,
    _body_memory: Lease,
}

impl Request {
    pub(super) async fn receive(request: extract::Request, server: &Server) -> Result<Self> {
        let (head, incoming) = request.into_parts();
        let mut lease = server.memory.lease();
        Ok(Self {
            conditions: Conditions::parse(&head.method, &head.headers)?,
            idempotency_key: headers::idempotency_key(&head.headers)?,
            body: receive_body(incoming, &server.limits, &mut lease).await?,
            _body_memory: lease,
            method: head.method,
            uri: head.uri,
        })
    }

    /// The same for a request that is sent again.
    pub(super) fn fingerprint(&self) -> u128 {
        let mut hash = Xxh3Default::new();
        hash.update(format!("{} {}\n", self.method, self.uri).as_bytes());
        hash.update(&self.body);
        hash.digest128()
    }

    /// For a route whose caller might think that a body narrows what it does.
    pub(super) fn refuse_body(&self) -> Result<()> {
        match self.body.trim_ascii() {
            b"" | b"{}" => Ok(()),
            _ => Err(Failure::invalid("this route takes parameters in its query, and no body")),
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
        let text = &*cobbledb_jsonl::decode(&self.body);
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

/// Stops as soon as the body is known to be too long.
async fn receive_body(mut incoming: Body, limits: &Limits, lease: &mut Lease) -> Result<Vec<u8>> {
    let Limits { max_body_size, client_timeout, .. } = *limits;
    let mut body = Vec::new();
    loop {
        let announced = usize::try_from(incoming.size_hint().lower()).unwrap_or(usize::MAX);
        check_size("request's body", body.len().saturating_add(announced), max_body_size)?;
        let frame = tokio::time::timeout(client_timeout, incoming.frame()).await.map_err(|_| {
            Failure::new(Code::Timeout, format!("no more of the body came for {client_timeout:?}"))
        })?;
        let incomplete = |error| Failure::invalid(format!("the body is incomplete: {error}"));
        let Some(frame) = frame.transpose().map_err(incomplete)? else { return Ok(body) };
        frame.trailers_ref().map_or(Ok(()), headers::check_trailers)?;
        let data = frame.into_data().unwrap_or_default();
        lease.grow(data.len())?;
        body.extend_from_slice(&data);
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
