//! The cache on the wire, against a server that the test plays.

use std::io::ErrorKind::ConnectionReset;
use std::net::TcpStream;

use anyhow::Result;
use nearwire_lab::{Daemon, Lab, Lender, eventually};

use crate::script::{End, SERVER4, Server, lines};

pub const GET: &str = "GET /a HTTP/1.1|Host: origin.test:8080||";
pub const FRESH: &str = "HTTP/1.1 200 OK|Cache-Control: max-age=600|ETag: \"1\"|";

pub struct Bench {
    pub programs: Lender,
    pub server: Server,
    pub daemon: Daemon,
    pub lab: Lab,
}

impl Bench {
    pub fn new() -> Result<Self> {
        let lab = Lab::new(1)?;
        // Every connection is then dialled at once, so that the server can accept it.
        let daemon = lab.hosts[0].daemon("intercept.trust_recent = '0s'")?;
        Ok(Self {
            programs: lab.hosts[0].lender("nearwire run --")?,
            server: Server::on(&lab.dc, SERVER4)?,
            daemon,
            lab,
        })
    }

    pub fn connect(&self) -> Result<(TcpStream, TcpStream)> {
        Ok((self.programs.connect(self.server.address)?, self.server.accept()?))
    }

    /// A connection on which `request` has reached the server as it was written.
    pub fn ask(&self, request: &str) -> Result<(TcpStream, TcpStream)> {
        let (program, server) = self.connect()?;
        program.say(request)?;
        server.hear(request)?;
        Ok((program, server))
    }

    /// The same, after `GET` has been answered with `head` and the body `hello`.
    pub fn stored(&self, head: &str) -> Result<(TcpStream, TcpStream)> {
        let (program, server) = self.ask(GET)?;
        server.say(&format!("{head}Content-Length: 5||hello"))?;
        assert!(program.head()?.ends_with("|Cache-Status: nearwire; fwd=uri-miss; stored; share=no-fleet||"));
        program.hear("hello")?;
        Ok((program, server))
    }
}

#[test]
fn a_program_gets_the_head_and_each_byte_as_they_arrive() -> Result<()> {
    let bench = Bench::new()?;
    let (program, server) = bench.ask(GET)?;
    let head = format!("{FRESH}content-LENGTH:   3||");
    server.say(&head)?;
    program.hear_head(&head)?;
    server.say("a")?;
    program.hear("a")?;

    let (follower, _unused) = bench.connect()?;
    follower.say(GET)?;
    assert!(follower.head()?.contains("nearwire; hit"));
    follower.hear("a")?;
    for byte in ["b", "c"] {
        server.say(byte)?;
        [&program, &follower].iter().try_for_each(|program| program.hear(byte))?;
    }
    Ok(())
}

#[test]
fn pipelined_hits_misses_and_other_methods_are_answered_in_order() -> Result<()> {
    let bench = Bench::new()?;
    let (program, server) = bench.stored(FRESH)?;
    let miss = GET.replace("/a", "/b");
    let head = GET.replace("GET", "HEAD");
    program.say(&[GET, &miss, &head, GET].concat())?;
    server.hear(&miss)?;
    server.say("HTTP/1.1 404 No|Transfer-Encoding: chunked||2;x|no|0||")?;
    server.hear(&head)?;
    server.say("HTTP/1.1 200 OK|Content-Length: 5||")?;
    for (status, body) in
        [("hit; ttl", "hello"), ("detail=no-lifetime", "2;x|no|0||"), ("fwd=method", ""), ("hit; ttl", "hello")]
    {
        let head = program.head()?;
        assert!(head.contains(status), "{head}");
        program.hear(body)?;
    }
    Ok(())
}

#[test]
fn a_body_that_the_server_cuts_short_fails_the_same_way_and_is_not_kept() -> Result<()> {
    let bench = Bench::new()?;
    for (framing, body) in [("Content-Length: 5", "he"), ("Transfer-Encoding: chunked", "2|he|")] {
        for ending in [None, Some(ConnectionReset)] {
            let (program, server) = bench.ask(GET)?;
            server.say(&format!("{FRESH}{framing}||{body}"))?;
            program.head()?;
            program.hear(body)?;
            if ending.is_some() {
                server.reset()?
            } else {
                drop(server)
            };
            assert_eq!(program.rest(), (Vec::new(), ending));
        }
    }
    Ok(())
}

#[test]
fn a_stale_response_is_confirmed_and_the_program_sees_no_304_that_it_did_not_ask_for() -> Result<()> {
    let bench = Bench::new()?;
    let (program, server) = bench.stored("HTTP/1.1 200 OK|Cache-Control: no-cache|ETag: \"1\"|X: old|")?;
    let conditional = GET.replace("||", "|If-None-Match: \"1\"||");
    for (request, status, body) in [(GET, "HTTP/1.1 200", "hello"), (&conditional, "HTTP/1.1 304", "")] {
        program.say(request)?;
        server.hear(&conditional)?;
        server.say("HTTP/1.1 304 Not Modified|ETag: \"1\"|X: new||")?;
        let head = program.head()?;
        assert!(
            head.starts_with(status) && head.contains("|X: new|") && head.contains("fwd=stale; fwd-status=304"),
            "{head}"
        );
        program.hear(body)?;
    }
    program.say(GET)?;
    server.hear(&conditional)?;
    server.say("HTTP/1.1 503 Down|Content-Length: 0||")?;
    program.hear_head("HTTP/1.1 503 Down|Content-Length: 0||")
}

#[test]
fn a_write_makes_the_stored_response_stale_and_a_body_cannot_smuggle_one_in() -> Result<()> {
    let bench = Bench::new()?;
    let (program, server) = bench.stored(FRESH)?;
    let put = "PUT /a HTTP/1.1|Host: origin.test:8080|Content-Length: 22||GET /evil HTTP/1.1||";
    program.say(put)?;
    server.hear(put)?;
    server.say("HTTP/1.1 204 Done||")?;
    program.hear_head("HTTP/1.1 204 Done||")?;
    // A server that took the body for a request would now answer that one.
    program.say(GET)?;
    bench.server.accept()?.hear("GET /a HTTP/1.1|")
}

/// Asks for `hello` so often that the daemon has its answer ready, and returns the last head.
fn repeat(program: &TcpStream) -> Result<String> {
    let mut head = String::new();
    for _ in 0..20 {
        program.say(GET)?;
        head = program.head()?;
        assert!(head.contains("nearwire; hit"), "{head}");
        program.hear("hello")?;
    }
    Ok(head)
}

#[test]
fn a_repeated_hit_ends_at_once_with_a_write_and_is_not_for_another_server() -> Result<()> {
    let bench = Bench::new()?;
    let (program, _server) = bench.stored(FRESH)?;
    let other = Server::on(&bench.lab.dc, "198.51.100.8:8080")?;
    let stranger = bench.programs.connect(other.address)?;
    let its_server = other.accept()?;
    let (writer, server) = bench.ask("DELETE /a HTTP/1.1|Host: origin.test:8080||")?;
    let (reader, readers_server) = bench.connect()?;

    repeat(&program)?;
    stranger.say(GET)?;
    its_server.hear(GET)?;

    repeat(&program)?;
    server.say("HTTP/1.1 204 Done||")?;
    writer.head()?;
    reader.say(GET)?;
    readers_server.hear(GET)
}

#[test]
fn a_repeated_hit_ages() -> Result<()> {
    let bench = Bench::new()?;
    let (program, _server) = bench.stored(FRESH)?;
    let age = || -> Result<u64> {
        let head = repeat(&program)?;
        Ok(head.split('|').find_map(|field| field.strip_prefix("Age: ")).unwrap().parse()?)
    };
    let first = age()?;
    eventually("it is older", || Ok(age()? > first))
}

#[test]
fn an_answer_that_follows_a_request_body_is_never_kept() -> Result<()> {
    let bench = Bench::new()?;
    // After an answer that could not be kept, the next request stays on the program's connection.
    let (program, server) = bench.ask(GET)?;
    let post = "POST /b HTTP/1.1|Host: origin.test:8080|Content-Length: 1||x";
    for (response, request) in [("HTTP/1.1 204 Done||", post), ("HTTP/1.1 204 Done||", GET)] {
        server.say(response)?;
        program.head()?;
        program.say(request)?;
        server.hear(request)?;
    }
    server.say(&format!("{FRESH}Content-Length: 4||evil"))?;
    assert!(program.head()?.contains("detail=connection"));
    bench.stored(FRESH).map(drop)
}

#[test]
fn a_program_that_tries_again_is_not_put_back_on_a_stalled_download() -> Result<()> {
    let bench = Bench::new()?;
    let (_waiting, stalled) = bench.ask(GET)?;
    stalled.say(&format!("{FRESH}Content-Length: 5||he"))?;
    // Just over the time after which a download counts as stalled.
    std::thread::sleep(std::time::Duration::from_millis(1500));
    let (program, server) = bench.connect()?;
    program.say(GET)?;
    server.hear(GET)?;
    server.say(&format!("{FRESH}Content-Length: 5||hello"))?;
    program.head()?;
    program.hear("hello")
}

#[test]
fn a_body_with_bare_line_feeds_or_no_byte_at_all_keeps_its_head() -> Result<()> {
    let bench = Bench::new()?;
    let head = format!("{FRESH}Transfer-Encoding: chunked||");
    for (sent, received) in [("", ""), ("2\nhe\n0\n\n", "2|he|0||")] {
        let (program, server) = bench.ask(GET)?;
        server.say(&format!("{head}{sent}"))?;
        drop(server);
        program.hear_head(&head)?;
        assert_eq!(program.rest(), (lines(received).into_bytes(), None));
    }
    Ok(())
}

#[test]
fn an_offer_of_http2_is_the_server_s_to_take_and_does_not_stop_a_hit() -> Result<()> {
    let bench = Bench::new()?;
    let offer = GET.replace("||", "|Connection: Upgrade, HTTP2-Settings|Upgrade: h2c|HTTP2-Settings: AA||");
    let (program, server) = bench.ask(&offer)?;
    server.say("HTTP/1.1 101 Switching||\0")?;
    program.hear_head("HTTP/1.1 101 Switching||")?;
    program.hear("\0")?;

    let (program, server) = bench.stored("HTTP/1.1 200 OK|Cache-Control: no-cache|ETag: \"1\"|")?;
    program.say(&offer)?;
    server.hear(&GET.replace("||", "|If-None-Match: \"1\"||"))?;
    server.say("HTTP/1.1 304 Same||")?;
    program.head()?;
    program.hear("hello")
}

#[test]
fn a_server_that_closes_a_connection_which_only_hits_have_kept_busy_is_dialled_again() -> Result<()> {
    let bench = Bench::new()?;
    let (program, server) = bench.stored(FRESH)?;
    let miss = GET.replace("/a", "/b");
    program.say(&[GET, &miss].concat())?;
    server.hear(&miss)?;
    drop(server);
    let server = bench.server.accept()?;
    server.hear(&miss)?;
    server.say("HTTP/1.1 204 Done||")?;
    program.head()?;
    program.hear("hello")?;
    program.hear_head("HTTP/1.1 204 Done||")
}

#[test]
fn a_hit_keeps_to_what_the_program_said_about_its_connection() -> Result<()> {
    let bench = Bench::new()?;
    let _first = bench.stored(FRESH)?;
    for request in [GET.replace("1.1", "1.0"), GET.replace("||", "|Connection: close||")] {
        let (program, _server) = bench.connect()?;
        program.say(&request)?;
        assert!(program.head()?.contains("|Connection: close|Cache-Status: nearwire; hit"));
        assert_eq!(program.rest(), (b"hello".to_vec(), None));
    }
    Ok(())
}

#[test]
fn what_is_not_understood_passes_untouched() -> Result<()> {
    let bench = Bench::new()?;
    let ambiguous = "POST /a HTTP/1.1|Host: a|Content-Length: 3|Transfer-Encoding: chunked||0||";
    for request in ["GET /a HTTP/1.1\nHost: a\n\n", "GET /a|", "\x16\x03\x01\x02", "HELO", ambiguous] {
        let (program, server) = bench.ask(request)?;
        server.say(&format!("{FRESH}Content-Length: 1||x"))?;
        program.hear(&format!("{FRESH}Content-Length: 1||x"))?;
    }
    for response in [
        "ICY 200 OK||",
        "HTTP/1.1 200 OK\nCache-Control: max-age=600\n\nbody",
        "HTTP/1.1 200 OK|A: b| c||",
        "HTTP/1.1 2",
    ] {
        let (program, server) = bench.ask(GET)?;
        server.say(response)?;
        program.hear(response)?;
    }
    Ok(())
}

#[test]
fn what_is_for_one_user_or_one_moment_reaches_no_other() -> Result<()> {
    let bench = Bench::new()?;
    for head in [
        format!("{FRESH}sEt-cOOkie: a=b|"),
        format!("{FRESH}cache-control: PRIVATE|"),
        format!("{FRESH}CACHE-CONTROL: No-Store|"),
        "HTTP/1.1 301 Moved|Cache-Control: max-age=31536000|Location: http://a.test/b?Expires=60&Signature=c|".into(),
    ] {
        for _ in 0..2 {
            let (program, server) = bench.ask(GET)?;
            server.say(&format!("{head}Content-Length: 0||"))?;
            program.hear_head(&format!("{head}Content-Length: 0||"))?;
        }
    }
    // A file on which a CDN has put its own cookie is kept, without that.
    let (program, _server) =
        bench.stored("HTTP/1.1 200 OK|Cache-Control: public, immutable, max-age=600|Set-Cookie: a=b|")?;
    program.say(GET)?;
    let head = program.head()?;
    assert!(head.contains("nearwire; hit") && !head.contains("a=b"), "{head}");
    Ok(())
}

#[test]
fn json_is_not_served_for_html_even_without_vary() -> Result<()> {
    let bench = Bench::new()?;
    let (program, server) = bench.connect()?;
    for is_stored in [false, true] {
        for (kind, body) in [("application/json", "json"), ("text/html", "html")] {
            let request = GET.replace("||", &format!("|Accept: {kind}||"));
            program.say(&request)?;
            if !is_stored {
                server.hear(&request)?;
                server.say(&format!("{FRESH}Content-Type: {kind}|Content-Length: 4||{body}"))?;
            }
            program.head()?;
            program.hear(body)?;
        }
    }
    Ok(())
}

#[test]
fn slow_requests_for_one_url_are_all_at_the_server_before_any_is_answered() -> Result<()> {
    let bench = Bench::new()?;
    let ends: Vec<(TcpStream, TcpStream)> = (0..40).map(|_| bench.connect()).collect::<Result<_>>()?;
    ends.iter().try_for_each(|(program, _)| program.say(GET))?;
    // One after the other, each waiting its two seconds, the last would outlast our patience.
    ends.iter().rev().try_for_each(|(_, server)| server.hear(GET))?;
    ends.iter().try_for_each(|(_, server)| server.say("HTTP/1.1 204 Done||"))?;
    ends.iter().try_for_each(|(program, _)| program.hear_head("HTTP/1.1 204 Done||"))
}

#[test]
fn a_response_with_two_lengths_or_a_huge_head_is_not_kept_and_shifts_no_other() -> Result<()> {
    let bench = Bench::new()?;
    let smuggled = format!("{FRESH}Content-Length: 4||evil");
    for fields in [
        "Content-Length: 0|Transfer-Encoding: chunked".into(),
        "Content-Length: 0|Content-Length: 60".into(),
        format!("Content-Length: 0|X: {}", "x".repeat(66_000)),
        format!("Content-Length: 0{}", "|X: x".repeat(300)),
    ] {
        let (program, server) = bench.ask(GET)?;
        server.say(&format!("{FRESH}{fields}||"))?;
        program.hear_head(&format!("{FRESH}{fields}||"))?;
        // From here on, all is relayed, and the program is the judge of where a response ends.
        program.say(GET)?;
        server.hear(GET)?;
        server.say(&smuggled)?;
        program.hear(&smuggled)?;
    }
    bench.stored(FRESH).map(drop)
}
