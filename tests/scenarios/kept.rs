//! Connections that a program keeps open while the cache, and not the server, answers it.

use std::net::TcpStream;
use std::time::Duration;

use anyhow::Result;
use nearwire_lab::{Lab, Shape, eventually};
use nix::sys::signal::Signal;

use crate::http::{Bench, FRESH, GET};
use crate::https::LISTED;
use crate::mock::{Message, Mock, receive, send};
use crate::script::{End, SERVER4};

/// Has the router drop every packet of a connection to the data centre that has been idle for 3 s.
fn forget_idle_flows(lab: &Lab) -> Result<()> {
    let rules = "table inet firewall {
        set flows { typeof tcp sport; flags dynamic, timeout; timeout 3s; }
        chain forward {
            type filter hook forward priority 0;
            tcp dport { 8080, 9443 } tcp flags syn update @flows { tcp sport } accept
            tcp dport { 8080, 9443 } tcp sport @flows update @flows { tcp sport } accept
            tcp dport { 8080, 9443 } drop
        }
    }";
    lab.router.write("rules", rules)?;
    lab.router.sh("nft -f rules").map(drop)
}

/// Asks for the stored file, and says whether the answer ends the connection.
fn is_told_to_close(program: &TcpStream) -> Result<bool> {
    program.say(GET)?;
    let answer = receive(program, "GET")?;
    assert_eq!(answer.text(), "hello");
    Ok(answer.field("connection") == Some("close"))
}

#[test]
fn an_idle_program_sees_the_server_close_after_a_hit() -> Result<()> {
    let bench = Bench::new()?;
    let (program, server) = bench.stored(FRESH)?;
    assert!(!is_told_to_close(&program)?);
    drop(server);
    assert_eq!(program.rest(), (Vec::new(), None));
    Ok(())
}

#[test]
fn a_program_that_is_busy_when_the_server_closes_is_told_in_a_response() -> Result<()> {
    let bench = Bench::new()?;
    let (program, server) = bench.stored(FRESH)?;
    let miss = GET.replace("/a", "/b");
    program.say(&[GET, &miss, GET].concat())?;
    server.hear(&miss)?;
    drop(server);
    let server = bench.server.accept()?;
    server.hear(&miss)?;
    server.say("HTTP/1.1 200 OK|Content-Length: 0||")?;
    let answers = [(); 3].map(|()| receive(&program, "GET").unwrap());
    assert_eq!(answers.each_ref().map(|answer| answer.field("connection")), [None, None, Some("close")]);
    assert_eq!(program.rest(), (Vec::new(), None));
    Ok(())
}

#[test]
fn a_daemon_that_stops_moves_a_busy_program_off_between_two_requests() -> Result<()> {
    for fields in ["Cache-Control: max-age=600", "Cache-Control: no-store|Connection: keep-alive"] {
        let lab = Lab::new(1)?;
        let mut daemon = lab.hosts[0].daemon("intercept.drain = '1h'")?;
        let server = Mock::on(&lab.dc, SERVER4, move |_| Message::response(200, fields, "hello"))?;
        let program = lab.hosts[0].lender("nearwire run --")?.connect(server.address())?;
        assert!(!is_told_to_close(&program)?);
        daemon.process.signal(Signal::SIGTERM)?;
        eventually("a response ends the connection", || Ok(is_told_to_close(&program).unwrap()))?;
        assert_eq!(program.rest(), (Vec::new(), None));
        drop(program);
        assert!(daemon.process.ended()?.success());
    }
    Ok(())
}

#[test]
fn a_miss_after_hits_passes_a_firewall_that_forgets_idle_flows() -> Result<()> {
    let lab = Lab::new(1)?;
    let _daemon = lab.hosts[0].daemon("")?;
    forget_idle_flows(&lab)?;
    let server = Mock::on(&lab.dc, SERVER4, |_| Message::response(200, "Cache-Control: max-age=600", "hello"))?;
    let lenders = [lab.hosts[0].lender("")?, lab.hosts[0].lender("nearwire run --")?];
    let programs = lenders.each_ref().map(|lender| lender.connect(server.address()).unwrap());
    for target in ["/hit"; 10].into_iter().chain(["/miss"]) {
        for program in &programs {
            send(program, &format!("GET {target}"), "")?;
            assert_eq!(receive(program, "GET")?.text(), "hello");
        }
        // Together, these pauses outlast the firewall's memory.
        std::thread::sleep(Duration::from_millis(450));
    }
    Ok(())
}

/// Runs a client of `kept.js` direct and then under Nearwire, against a server that allows so many `streams`.
fn http2_answers(lab: &Lab, client: &str, streams: u32) -> Result<[String; 2]> {
    let _origin = lab.secure_origin()?;
    let daemon = lab.hosts[0].daemon(LISTED)?;
    [&lab.dc, &daemon.host].iter().try_for_each(|host| host.write("kept.js", include_str!("kept.js")))?;
    let _server = lab.dc.spawn(&format!("node kept.js serve {streams}"))?;
    lab.dc.wait_for_port(9443)?;
    let run = |under: &str| daemon.host.sh(&format!("NODE_EXTRA_CA_CERTS=root.pem {under} node kept.js {client}"));
    Ok([run("")?, run("nearwire run --")?])
}

#[test]
fn a_server_that_allows_few_http2_streams_refuses_none() -> Result<()> {
    let lab = Lab::shaped(Shape { round_trip_ms: 40, ..Shape::PLAIN })?;
    assert_eq!(http2_answers(&lab, "many", 10)?, ["204"; 2]);
    Ok(())
}

#[test]
fn cancelling_many_http2_streams_ends_no_other() -> Result<()> {
    assert_eq!(http2_answers(&Lab::new(1)?, "cancel", 128)?, ["answered"; 2]);
    Ok(())
}

#[test]
fn http2_pings_keep_the_way_to_the_server_open() -> Result<()> {
    let lab = Lab::new(1)?;
    forget_idle_flows(&lab)?;
    assert_eq!(http2_answers(&lab, "ping", 128)?, ["204"; 2]);
    Ok(())
}

#[test]
fn retries_after_a_429_share_one_download() -> Result<()> {
    let lab = Lab::new(3)?;
    let _daemons = lab.site()?;
    let server = Mock::on(&lab.dc, SERVER4, |request| match request.field("x-attempt") {
        Some("1") => Message::response(429, "", "later"),
        _ => {
            // Long enough for every retry to have arrived.
            std::thread::sleep(Duration::from_millis(500));
            Message::response(200, "Cache-Control: max-age=600", "hello")
        }
    })?;
    let lenders = lab.hosts.iter().map(|host| host.lender("nearwire run --")).collect::<Result<Vec<_>>>()?;
    for lender in &lenders {
        assert_eq!(server.ask(lender, "GET /a", "X-Attempt: 1")?.status(), 429);
    }
    let programs = lenders.iter().map(|lender| lender.connect(server.address())).collect::<Result<Vec<_>>>()?;
    programs.iter().try_for_each(|program| send(program, "GET /a", ""))?;
    for program in &programs {
        assert_eq!(receive(program, "GET")?.text(), "hello");
    }
    assert_eq!(server.answers()[lenders.len()..], ["GET 200"]);
    Ok(())
}
