//! The kinds of value in the configuration. Each is checked as it is read, and says what would be right.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::path::{Component, PathBuf};
use std::time::Duration;

use ipnet::IpNet;
use serde::de::{Error, IgnoredAny};
use serde::{Deserialize, Deserializer};

use super::FLEET_PORT;
use super::mistakes::suggest;
use super::observing::DASHBOARD_PORT;

/// A value as it was written, before we know that it is of the right kind.
#[derive(Deserialize)]
#[serde(untagged)]
enum Written {
    Text(String),
    Number(u64),
    Switch(bool),
    Texts(Vec<String>),
    Other(IgnoredAny),
}

/// Whose connections are intercepted, besides those of commands under `run`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Written")]
pub enum Scope {
    Run,
    Host,
    Cgroups(Vec<PathBuf>),
}

impl TryFrom<Written> for Scope {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, Self::Error> {
        match written {
            Written::Text(name) if name.trim().eq_ignore_ascii_case("run") => Ok(Self::Run),
            Written::Text(name) if name.trim().eq_ignore_ascii_case("host") => Ok(Self::Host),
            Written::Texts(names) => {
                let paths: Vec<PathBuf> = names.iter().map(|name| name.trim().into()).collect();
                let climbs = |path: &PathBuf| path.components().any(|part| part == Component::ParentDir);
                if paths.iter().any(|path| climbs(path) || path.as_os_str().is_empty()) {
                    return Err("a cgroup's path must not be empty or contain `..`".into());
                }
                Ok(Self::Cgroups(paths))
            }
            other => {
                let mend =
                    if let Written::Text(name) = other { suggest(&name, ["run", "host"]) } else { String::new() };
                Err(format!(r#"the scope must be "run", "host" or a list of cgroups such as ["/ci.slice"]{mend}"#))
            }
        }
    }
}

impl Scope {
    pub fn cgroups(&self) -> Vec<PathBuf> {
        match self {
            Self::Run => Vec::new(),
            Self::Host => vec!["/".into()],
            Self::Cgroups(cgroups) => cgroups.clone(),
        }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Run => "run",
            Self::Host => "host",
            Self::Cgroups(_) => "cgroups",
        })
    }
}

/// What a host saves when the peers that have some content are slower than its server.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(try_from = "Written")]
pub enum Preference {
    #[default]
    Time,
    Bytes,
}

impl TryFrom<Written> for Preference {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, Self::Error> {
        let mend = match written {
            Written::Text(name) if name.trim().eq_ignore_ascii_case("time") => return Ok(Self::Time),
            Written::Text(name) if name.trim().eq_ignore_ascii_case("bytes") => return Ok(Self::Bytes),
            Written::Text(name) => suggest(&name, ["time", "bytes"]),
            Written::Texts(_) => "; a list of hosts belongs in `prefer` under [ranking]".into(),
            _ => String::new(),
        };
        Err(format!(r#"expected "time" or "bytes"{mend}"#))
    }
}

/// A store's size in bytes. Units are powers of 1024, however they are spelled.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Written")]
pub struct Size(pub u64);

impl TryFrom<Written> for Size {
    type Error = &'static str;

    fn try_from(written: Written) -> Result<Self, Self::Error> {
        Some(bytes(written)?).filter(|bytes| *bytes >= 16 << 20).map(Self).ok_or("the store needs at least 16 MiB")
    }
}

/// The disk that is left to other programs.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Written")]
pub enum MinFree {
    /// It follows from the size of the disk.
    Auto,
    Bytes(u64),
}

impl TryFrom<Written> for MinFree {
    type Error = &'static str;

    fn try_from(written: Written) -> Result<Self, Self::Error> {
        match written {
            Written::Text(text) if text.trim().eq_ignore_ascii_case("auto") => Ok(Self::Auto),
            written => bytes(written).map(Self::Bytes).map_err(|_| r#"expected a size such as "5 GiB", or "auto""#),
        }
    }
}

fn bytes(written: Written) -> Result<u64, &'static str> {
    match written {
        Written::Number(bytes) => Ok(bytes),
        Written::Text(text) => parse_size(&text),
        _ => parse_size(""),
    }
}

pub fn parse_size(text: &str) -> Result<u64, &'static str> {
    let text = text.trim().to_ascii_lowercase();
    let number = text.trim_end_matches(['b', 'i']);
    let unit = if number.ends_with(['k', 'm', 'g', 't', 'p']) { "ib" } else { "b" };
    format!("{number}{unit}")
        .parse()
        .map(|size: bytesize::ByteSize| size.0)
        .map_err(|_| r#"expected a size such as "20 GiB""#)
}

pub fn size<'de, D: Deserializer<'de>>(from: D) -> Result<u64, D::Error> {
    bytes(Written::deserialize(from)?).map_err(Error::custom)
}

/// Bytes a second, or no limit. Bits go by powers of 1000, as links do.
pub fn rate<'de, D: Deserializer<'de>>(from: D) -> Result<Option<u64>, D::Error> {
    let rate = match Written::deserialize(from)? {
        Written::Text(text) if is_off(&text) || text.trim().eq_ignore_ascii_case("unlimited") => return Ok(None),
        Written::Text(text) => parse_rate(text.trim()),
        written => bytes(written).ok(),
    };
    match rate {
        Some(..1024) => {
            Err(Error::custom("the limit must be at least 1 KiB/s; to serve nothing, set fleet.share = false"))
        }
        Some(rate) => Ok(Some(rate)),
        None => Err(Error::custom(r#"expected a rate such as "10 MiB/s" or "100 Mbit/s", or "none""#)),
    }
}

fn parse_rate(text: &str) -> Option<u64> {
    let per_second = ["/s", "/sec", "ps"].iter().find_map(|unit| text.strip_suffix(unit));
    // Only in a rate does a small `b` mean bits: `20gb` is a size.
    let bits = per_second.and_then(|amount| amount.strip_suffix('b')).filter(|amount| !amount.ends_with('i'));
    let amount = per_second.unwrap_or(text).to_ascii_lowercase();
    match bits.or_else(|| amount.trim_end_matches('s').strip_suffix("bit")) {
        Some(bits) => format!("{bits}b").parse().ok().map(|bits: bytesize::ByteSize| bits.0 / 8),
        None => parse_size(&amount).ok(),
    }
}

fn is_off(text: &str) -> bool {
    ["", "off", "none"].iter().any(|word| text.trim().eq_ignore_ascii_case(word))
}

/// A length of time, up to a day.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Written")]
pub struct Span(pub Duration);

impl TryFrom<Written> for Span {
    type Error = &'static str;

    fn try_from(written: Written) -> Result<Self, Self::Error> {
        let span = match written {
            Written::Number(0) => Some(Duration::ZERO),
            Written::Text(text) => humantime::parse_duration(text.trim()).ok(),
            _ => None,
        };
        let span = span.filter(|span| span.as_secs() <= 24 * 3600);
        span.map(Self).ok_or(r#"expected a time with its unit, such as "5s" or "2m", of at most a day"#)
    }
}

/// A range of addresses. A bare address is a range of one.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Cidr(pub IpNet);

impl TryFrom<String> for Cidr {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let text = text.trim();
        let range = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
        let range = range.ok_or_else(|| format!("`{text}` is not an address or a range such as 192.0.2.0/24"))?.trunc();
        let unmapped = match range.addr().to_canonical() {
            address if address == range.addr() => None,
            address => IpNet::new(address, range.prefix_len().saturating_sub(96)).ok(),
        };
        Ok(Self(unmapped.unwrap_or(range)))
    }
}

/// Another member's name or address, and its port, which is `PORT` unless it is given.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct HostPort<const PORT: u16 = FLEET_PORT> {
    pub host: String,
    pub port: u16,
}

impl<const PORT: u16> TryFrom<String> for HostPort<PORT> {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let text = text.trim().to_ascii_lowercase();
        if let Some(address) = socket_address(&text, PORT) {
            return Ok(Self { host: address.ip().to_string(), port: address.port() });
        }
        let (host, port) = text.split_once(':').map_or((&*text, Ok(PORT)), |(host, port)| (host, port.parse()));
        let is_name = !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        match port {
            Ok(port @ 1..) if is_name => Ok(Self { host: host.to_owned(), port }),
            _ => Err(format!("`{text}` is not a name or an address, with or without a port, such as host:{PORT}")),
        }
    }
}

impl<const PORT: u16> fmt::Display for HostPort<PORT> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(out, "[{host}]:{port}") } else { write!(out, "{host}:{port}") }
    }
}

fn socket_address(text: &str, port: u16) -> Option<SocketAddr> {
    let bare = || text.trim_matches(['[', ']']).parse().ok().map(|address| SocketAddr::new(address, port));
    text.parse().ok().or_else(bare)
}

fn own_address(text: &str, port: u16) -> Option<SocketAddr> {
    socket_address(&text.trim().to_ascii_lowercase().replace("localhost", "127.0.0.1"), port)
}

pub fn dashboard<'de, D: Deserializer<'de>>(from: D) -> Result<Option<SocketAddr>, D::Error> {
    let address = match Written::deserialize(from)? {
        Written::Switch(false) => return Ok(None),
        Written::Text(text) if is_off(&text) => return Ok(None),
        Written::Text(text) => own_address(&text, DASHBOARD_PORT),
        Written::Number(port) => own_address(&format!("localhost:{port}"), DASHBOARD_PORT),
        _ => None,
    };
    let mend = || Error::custom(format!(r#"expected an address such as "127.0.0.1:{DASHBOARD_PORT}", or "off""#));
    address.filter(|address| address.port() > 0).map(Some).ok_or_else(mend)
}

pub fn optional_file<'de, D: Deserializer<'de>>(from: D) -> Result<Option<std::path::PathBuf>, D::Error> {
    match Written::deserialize(from)? {
        Written::Switch(false) => Ok(None),
        Written::Text(text) => Ok((!text.is_empty() && !is_off(&text)).then(|| text.into())),
        _ => Err(Error::custom(r#"expected the path of a file, or "off""#)),
    }
}

pub fn listen<'de, D: Deserializer<'de>, const PORT: u16>(from: D) -> Result<SocketAddr, D::Error> {
    let text = String::deserialize(from)?;
    own_address(&text, PORT).ok_or_else(|| Error::custom(format!("`{text}` is not an address such as [::]:{PORT}")))
}

pub fn ports<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<NonZeroU16>, D::Error> {
    let ports = Vec::deserialize(from).ok().filter(|ports| ports.len() <= 512);
    ports.ok_or_else(|| Error::custom("expected a list of up to 512 ports from 1 to 65535, such as [80, 8080]"))
}
