//! Who may use the server: a program on this machine or with the token, and never a web page.

use std::{
    env,
    fs::File,
    io::Read,
    net::{IpAddr, SocketAddr},
    path::Path,
};

use axum::http::{HeaderMap, Uri, header, uri::Authority};
use subtle::ConstantTimeEq;

use super::headers::authorities;
use crate::failure::{Code, Failure, Result};

const TOKEN_VARIABLE: &str = "COBBLEDB_TOKEN";
const TOKEN_LENGTHS: std::ops::RangeInclusive<usize> = 16..=1024;

/// The token in `file`, or else in the environment.
pub(super) fn token(file: Option<&Path>) -> Result<Option<Vec<u8>>> {
    let Some(path) = file else {
        return Ok(env::var_os(TOKEN_VARIABLE).map(|token| token.into_encoded_bytes()));
    };
    let mut token = Vec::new();
    let read = File::open(path).and_then(|file| file.take(64 << 10).read_to_end(&mut token));
    read.map_err(|error| Failure::cannot(format_args!("read {}", path.display()), error))?;
    Ok(Some(token))
}

#[derive(Default)]
pub(super) struct Access {
    token: Option<Vec<u8>>,
}

impl Access {
    /// The rules for a server at `address`, or a refusal to listen there.
    pub(super) fn new(address: SocketAddr, token: Option<Vec<u8>>) -> Result<Self> {
        if token.is_none() && !is_loopback(address.ip()) {
            return Err(Failure::invalid(format!(
                "{address} is not a loopback address, so it needs a bearer token: give one with \
                 --token-file or in {TOKEN_VARIABLE}"
            )));
        }
        Ok(Self { token: token.as_deref().map(parse_token).transpose()? })
    }

    /// Refuses a request that a web page may have made.
    pub(super) fn check_origin(&self, target: &Uri, headers: &HeaderMap) -> Result<()> {
        // We serve no pages, so no origin is ours. `none` marks an address that the user typed.
        let mut sites = headers.get_all("sec-fetch-site").iter();
        if headers.contains_key(header::ORIGIN) || sites.any(|site| site != "none") {
            return Err(Failure::new(Code::Forbidden, "requests from web pages are refused"));
        }
        // A page whose own name has been pointed at us may send neither header. But it sends that
        // name, and it does not know the token.
        let mut names = authorities(target, headers).flatten();
        if self.token.is_none() && !names.all(|name| names_loopback(&name)) {
            let message = "without a token, the Host must be localhost or a loopback address";
            return Err(Failure::new(Code::Forbidden, message));
        }
        Ok(())
    }

    pub(super) fn check_token(&self, headers: &HeaderMap) -> Result<()> {
        let Some(token) = &self.token else { return Ok(()) };
        let mut lines = headers.get_all(header::AUTHORIZATION).iter();
        let credentials = lines.next().filter(|_| lines.next().is_none());
        let credentials = credentials.and_then(|value| value.to_str().ok());
        match credentials.and_then(|credentials| credentials.split_once(' ')) {
            Some((scheme, given))
                if scheme.eq_ignore_ascii_case("bearer")
                    && bool::from(given.trim().as_bytes().ct_eq(token)) =>
            {
                Ok(())
            }
            _ => Err(Failure::new(
                Code::Unauthorized,
                "send this server's token in the header `Authorization: Bearer TOKEN`",
            )),
        }
    }
}

/// Takes the token as any editor saves it. A refusal must not quote it.
fn parse_token(text: &[u8]) -> Result<Vec<u8>> {
    let text = cobbledb_jsonl::decode(text);
    let token = text.trim_ascii();
    let fault = match token.iter().find(|byte| !byte.is_ascii_graphic()) {
        None if TOKEN_LENGTHS.contains(&token.len()) => return Ok(token.to_vec()),
        None => format!("{} characters", token.len()),
        Some(_) if token.iter().any(|byte| b"\r\n".contains(byte)) => "several lines".to_owned(),
        Some(b' ' | b'\t') => "a space".to_owned(),
        Some(_) => "a character that is not printable ASCII".to_owned(),
    };
    Err(Failure::invalid(format!(
        "the token must be {} to {} ASCII characters with no spaces, and this one has {fault}; \
         `head -c 24 /dev/urandom | base64` makes one",
        TOKEN_LENGTHS.start(),
        TOKEN_LENGTHS.end()
    )))
}

fn is_loopback(address: IpAddr) -> bool {
    address.to_canonical().is_loopback()
}

fn names_loopback(authority: &Authority) -> bool {
    let name = authority.host();
    name.eq_ignore_ascii_case("localhost")
        || name.trim_matches(['[', ']']).parse().is_ok_and(is_loopback)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Binds nothing, so even a broken rule exposes nothing.
    fn may_listen(address: &str, token: Option<&str>) -> bool {
        Access::new(address.parse().unwrap(), token.map(Vec::from)).is_ok()
    }

    #[test]
    fn only_loopback_goes_without_a_token() {
        for address in ["127.0.0.1:0", "127.8.9.1:80", "[::1]:0", "[::ffff:127.0.0.1]:0"] {
            assert!(may_listen(address, None), "{address}");
        }
        for address in ["0.0.0.0:0", "[::]:0", "192.0.2.1:80", "[::ffff:192.0.2.1]:0"] {
            assert!(!may_listen(address, None), "{address}");
            assert!(may_listen(address, Some("0123456789abcdef\n")), "{address}");
        }
    }

    #[test]
    fn a_token_that_is_short_or_cannot_be_sent_is_refused() {
        for token in ["", "\n", "secret", "0123456789 abcdef", "0123456789abcdefé"] {
            assert!(!may_listen("127.0.0.1:0", Some(token)), "{token:?}");
        }
    }

    #[test]
    fn a_token_may_be_saved_in_any_encoding() {
        for text in ["#123456789abcdef", "\u{feff}#123456789abcdef\r\n"] {
            let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
            for bytes in [Vec::from(text), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                assert_eq!(parse_token(&bytes).unwrap(), b"#123456789abcdef");
            }
        }
    }

    #[test]
    fn a_name_that_only_looks_like_loopback_is_not_taken_for_it() {
        for host in ["localhost", "LocalHost:80", "127.0.0.1:7622", "[::1]:7622"] {
            assert!(names_loopback(&host.parse().unwrap()), "{host}");
        }
        for host in ["localhost.example", "127.0.0.1.example:80", "0.0.0.0", "localhost@a.example"]
        {
            assert!(!names_loopback(&host.parse().unwrap()), "{host}");
        }
    }
}
