//! The dashboard's HTTP server.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use http::header::{ALLOW, CONTENT_TYPE, HOST};
use http::uri::Authority;
use http::{HeaderName, HeaderValue, Method, Request, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::RwLock;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::{AbortHandle, JoinSet};

use super::{Exposition, Subject};
use crate::config::Hosts;
use crate::swarm::search::Search;

/// With more, the oldest is closed, so that idle connections cannot keep a scrape out.
const MAX_CONNECTIONS: usize = 16;
const CONNECTION_LASTS: Duration = Duration::from_secs(15);
const MAX_HEAD_LEN: usize = 64 * 1024;
const MAX_SEARCH_LEN: usize = 512;
const SEARCHES_AT_ONCE: usize = 2;

const TEXT: &str = "text/plain; charset=utf-8";
const FILES: [(&str, &str, &str); 7] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/style.css", "text/css", include_str!("page/style.css")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/main.js", "text/javascript", include_str!("page/main.js")),
    ("/chart.js", "text/javascript", include_str!("page/chart.js")),
    ("/map.js", "text/javascript", include_str!("page/map.js")),
    ("/show.js", "text/javascript", include_str!("page/show.js")),
];
const GUARDS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    ),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "no-referrer"),
    ("cache-control", "no-store"),
];

type Response = http::Response<Full<Bytes>>;

#[derive(Clone)]
struct Server {
    hosts: Arc<RwLock<Hosts>>,
    subject: Weak<dyn Subject>,
    is_on_loopback: bool,
    searches: Arc<Semaphore>,
}

pub async fn serve(listener: TcpListener, hosts: Arc<RwLock<Hosts>>, subject: Weak<dyn Subject>) {
    let is_on_loopback = listener.local_addr().is_ok_and(|address| address.ip().is_loopback());
    let server = Server { hosts, subject, is_on_loopback, searches: Semaphore::new(SEARCHES_AT_ONCE).into() };
    let mut connections = JoinSet::new();
    let mut by_age = Vec::<AbortHandle>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        while connections.try_join_next().is_some() {}
        by_age.retain(|connection| !connection.is_finished());
        if by_age.len() >= MAX_CONNECTIONS {
            by_age.remove(0).abort();
        }
        let server = server.clone();
        let answer = service_fn(move |request| server.clone().answer(request));
        let serving = http1::Builder::new()
            .keep_alive(false)
            .half_close(true)
            .max_buf_size(MAX_HEAD_LEN)
            .serve_connection(TokioIo::new(stream), answer);
        by_age.push(connections.spawn(tokio::time::timeout(CONNECTION_LASTS, serving)));
    }
}

/// An address cannot be made to point here by another's DNS, as a name can.
fn is_ours(host: &str, is_on_loopback: bool, listed: &Hosts) -> bool {
    let Some(authority) = host.parse::<Authority>().ok().filter(|_| !host.contains('@')) else { return false };
    match authority.host().trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(address) => !is_on_loopback || address.to_canonical().is_loopback(),
        Err(_) => authority.host().eq_ignore_ascii_case("localhost") || listed.contains(authority.host()),
    }
}

fn respond(status: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    let guards = GUARDS.map(|(name, value)| (HeaderName::from_static(name), value));
    let fields = guards.into_iter().chain([(CONTENT_TYPE, kind), (ALLOW, "GET, HEAD")]);
    response.headers_mut().extend(fields.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

fn respond_with(kind: &'static str, body: Result<String, impl ToString>) -> Response {
    match body {
        Ok(body) => respond(StatusCode::OK, kind, body),
        Err(error) => respond(StatusCode::INTERNAL_SERVER_ERROR, TEXT, error.to_string()),
    }
}

impl Server {
    async fn answer(self, request: Request<Incoming>) -> Result<Response, Infallible> {
        let hosts: Vec<&str> = request.headers().get_all(HOST).iter().flat_map(HeaderValue::to_str).collect();
        let is_for_us = matches!(hosts[..], [host] if is_ours(host, self.is_on_loopback, &self.hosts.read()));
        Ok(match (self.subject.upgrade(), request.method()) {
            _ if !is_for_us => {
                respond(StatusCode::FORBIDDEN, TEXT, "Open this as localhost, or add its name to dashboard.hosts.\n")
            }
            (Some(subject), &Method::GET | &Method::HEAD) => self.get(&*subject, &request).await,
            (Some(_), _) => respond(StatusCode::METHOD_NOT_ALLOWED, TEXT, "The dashboard is read-only.\n"),
            (None, _) => respond(StatusCode::SERVICE_UNAVAILABLE, TEXT, "stopping\n"),
        })
    }

    async fn get(&self, subject: &dyn Subject, request: &Request<Incoming>) -> Response {
        let is_from_elsewhere =
            request.headers().get("sec-fetch-site").is_some_and(|site| site != "same-origin" && site != "none");
        match request.uri().path() {
            "/healthz" => match subject.ailment() {
                None => respond(StatusCode::OK, TEXT, "ok\n"),
                Some(ailment) => respond(StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("{ailment}\n")),
            },
            "/metrics" => {
                let metrics = Exposition::default();
                respond_with(prometheus::TEXT_FORMAT, subject.measure(&metrics).and_then(|()| metrics.text()))
            }
            // Another page cannot read the answer, but it could time it.
            "/api/search" if is_from_elsewhere => respond(StatusCode::FORBIDDEN, TEXT, "Search from the dashboard.\n"),
            "/api/search" => {
                let mut pairs = url::form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes());
                let text = pairs.find(|(name, _)| name == "q").unwrap_or_default().1;
                let search = Search(text.chars().take(MAX_SEARCH_LEN).collect());
                let _turn = self.searches.acquire().await;
                respond_with("application/json", serde_json::to_string(&subject.search(search).await))
            }
            "/api/overview" => respond_with("application/json", serde_json::to_string(&subject.overview())),
            path => match FILES.iter().find(|(name, ..)| *name == path) {
                Some((_, kind, content)) => respond(StatusCode::OK, kind, *content),
                None => respond(StatusCode::NOT_FOUND, TEXT, "There are /, /metrics and /healthz.\n"),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_host_that_no_other_can_claim_is_answered() {
        let listed = Hosts(vec!["cache.test".to_owned().try_into().unwrap()]);
        for host in ["localhost", "LocalHost:9", "127.0.0.1:7422", "[::1]:7422", "Cache.Test:80"] {
            assert!(is_ours(host, true, &listed), "{host}");
        }
        for host in ["", "evil.test", "localhost.evil.test", "127.0.0.1.evil.test", "evil.test@localhost", "a b"] {
            assert!(!is_ours(host, true, &listed) && !is_ours(host, false, &listed), "{host}");
        }
        assert!(is_ours("192.0.2.1:7422", false, &listed) && !is_ours("192.0.2.1:7422", true, &listed));
    }
}
