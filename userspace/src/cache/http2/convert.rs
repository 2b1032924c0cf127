//! Between HTTP/2's messages and the heads that the cache rules read.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Uri, request, response};

use crate::message::{Request, Response, is, write_fields};

fn fields(map: &HeaderMap) -> impl Iterator<Item = (&[u8], &[u8])> {
    map.iter().map(|(name, value)| (name.as_str().as_bytes(), value.as_bytes()))
}

pub fn header_map<'a>(fields: impl IntoIterator<Item = (&'a [u8], &'a [u8])>) -> HeaderMap {
    let convert = |(name, value): (&[u8], &[u8])| {
        Some((HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(value).ok()?))
    };
    fields.into_iter().filter_map(convert).collect()
}

pub fn read_request(parts: &request::Parts) -> Option<Request> {
    let authority = parts.uri.authority()?;
    let target = parts.uri.path_and_query()?;
    let start = format!("{} {target} HTTP/1.1\r\nHost: {authority}\r\n", parts.method).into_bytes();
    let request = Request::parse(&write_fields(start, fields(&parts.headers))).complete();
    request.filter(|_| parts.uri.scheme_str() == Some("https"))
}

pub fn write_request(request: &Request) -> Option<http::Request<()>> {
    let uri = Uri::builder().scheme("https").authority(request.fields.one("host")?).path_and_query(request.target());
    let mut written = http::Request::builder().method(request.method()).uri(uri.build().ok()?).body(()).ok()?;
    *written.headers_mut() = header_map(request.fields.iter().filter(|(name, _)| !is(name, "host")));
    Some(written)
}

pub fn read_response(parts: &response::Parts) -> Option<Response> {
    Response::build(
        parts.status.as_u16(),
        parts.status.canonical_reason().unwrap_or_default().as_bytes(),
        fields(&parts.headers),
    )
}

pub fn write_response<'a>(status: u16, fields: impl IntoIterator<Item = (&'a [u8], &'a [u8])>) -> http::Response<()> {
    let mut written = http::Response::new(());
    *written.status_mut() = status.try_into().unwrap_or_default();
    *written.headers_mut() = header_map(fields);
    written
}

/// As HTTP/1 writes a trailer section.
pub fn read_trailers(trailers: &HeaderMap) -> Bytes {
    write_fields(Vec::new(), fields(trailers)).into()
}

pub fn write_trailers(section: &[u8]) -> HeaderMap {
    header_map(section.split(|byte| *byte == b'\n').filter_map(|line| {
        let (name, value) = line.split_at(line.iter().position(|byte| *byte == b':')?);
        Some((name, value[1..].trim_ascii()))
    }))
}
