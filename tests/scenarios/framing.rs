//! Servers that send more than their heads allow, or frame a body at great cost.

use std::io::{Read, Write};

use anyhow::Result;
use nearwire_lab::{KIB, MIB};

use crate::http::{Bench, FRESH, GET};
use crate::mock::receive;
use crate::script::End;

#[test]
fn bytes_after_the_end_of_a_response_reach_the_program_as_they_would_and_are_never_kept() -> Result<()> {
    let bench = Bench::new()?;
    let stray = format!("{FRESH}Content-Length: 4||evil");
    let length = format!("Content-Length: {}", stray.replace('|', "\r\n").len());
    for (method, head) in [
        ("HEAD", format!("HTTP/1.1 200 OK|{length}||")),
        ("GET", format!("HTTP/1.1 204 Done|{length}||")),
        ("GET", "HTTP/1.1 200 OK|Content-Length: 0||".into()),
    ] {
        let (program, server) = bench.connect()?;
        let first = GET.replace("GET /a", &format!("{method} /first"));
        program.say(&[&first, GET].concat())?;
        server.hear(&first)?;
        server.say(&format!("{head}{stray}"))?;
        program.hear_head(&head)?;
        program.hear(&stray)?;
    }
    bench.stored(FRESH).map(drop)
}

#[test]
fn a_body_that_comes_late_after_a_head_request_is_not_kept() -> Result<()> {
    let bench = Bench::new()?;
    let answer = format!("{FRESH}Content-Length: 5||");
    let (program, server) = bench.ask(&GET.replace("GET /a", "HEAD /other"))?;
    server.say(&answer)?;
    program.head()?;
    program.say(GET)?;
    bench.server.accept()?.hear(GET)?;

    // A request for the same file stays on the connection. Its answer is kept if it is what the first one announced.
    for (second, status) in
        [(format!("{FRESH}Content-Length: 4||evil"), "detail=connection"), (format!("{answer}hello"), "stored")]
    {
        let (program, server) = bench.ask(&GET.replace("GET /a", "HEAD /b"))?;
        server.say(&answer)?;
        program.head()?;
        program.say(&GET.replace("/a", "/b"))?;
        server.hear(&GET.replace("/a", "/b"))?;
        server.say(&second)?;
        let head = program.head()?;
        assert!(head.contains(status), "{head}");
    }
    Ok(())
}

#[test]
fn a_body_after_the_304_that_only_we_asked_for_does_not_reach_the_program() -> Result<()> {
    let bench = Bench::new()?;
    let (program, server) = bench.stored("HTTP/1.1 200 OK|Cache-Control: no-cache|ETag: \"1\"|")?;
    program.say(GET)?;
    server.head()?;
    server.say("HTTP/1.1 304 Same|Content-Length: 5||stray")?;
    assert_eq!(receive(&program, "GET")?.text(), "hello");
    program.say(GET)?;
    let server = bench.server.accept()?;
    server.head()?;
    server.say("HTTP/1.1 304 Same||")?;
    assert_eq!(receive(&program, "GET")?.text(), "hello");
    Ok(())
}

#[test]
fn tiny_chunks_take_little_memory_however_long_their_extensions_are() -> Result<()> {
    let bench = Bench::new()?;
    let before = bench.daemon.process.memory("VmHWM")?;
    for (target, extension, chunks) in [("/long", 256 * KIB, 1200), ("/many", 1, 1_500_000)] {
        let (program, mut server) = bench.ask(&GET.replace("/a", target))?;
        server.say(&format!("{FRESH}Transfer-Encoding: chunked||"))?;
        program.head()?;
        let chunk = format!("1;{}\r\nx\r\n", "e".repeat(extension as usize));
        let hundred = chunk.repeat(100);
        let sending = std::thread::spawn(move || {
            (0..chunks / 100).try_for_each(|_| server.write_all(hundred.as_bytes()))?;
            server.say("0||")
        });
        let mut body = Vec::new();
        (&program).read_to_end(&mut body)?;
        sending.join().unwrap()?;
        assert_eq!(body.iter().filter(|byte| **byte == b'x').count(), chunks);
    }
    let grown = bench.daemon.process.memory("VmHWM")? - before;
    assert!(grown < 48 * MIB, "the daemon grew by {} MiB", grown / MIB);
    Ok(())
}
