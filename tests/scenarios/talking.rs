//! Whatever two ends say to each other, and however they stop, arrives as it does direct.

use std::io::ErrorKind::{BrokenPipe, ConnectionReset, TimedOut, WouldBlock};
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::Result;
use nearwire_lab::{Lab, MIB, eventually, noise};
use nix::sys::socket::setsockopt;
use nix::sys::socket::{MsgFlags, recv};
use nix::{setsockopt_impl, sockopt_impl};
use socket2::{SockRef, TcpKeepalive};

use crate::differential::{Route, every_way};
use crate::script::{End, SERVER4, Server};

const GET: &str = "GET /a HTTP/1.1|Host: a||";
const BINARY: &str = "\0\x01";
/// Longer than any of the daemon's own timers.
const LONG: Duration = Duration::from_secs(6);

/// An opening, and the start of its answer, for each way that the daemon can carry a connection:
/// relayed, passed on as HTTP from the start or after the response's head, and stored.
const CARRIED: [(&str, &str); 4] = [
    (BINARY, "\x02||"),
    ("POST /a HTTP/1.1|Host: a|Content-Length: 1||x", "HTTP/1.1 200 OK|Content-Length: 9000000||"),
    ("GET /b HTTP/1.1|Host: a||", "HTTP/1.1 200 OK|Content-Length: 9000000||"),
    ("GET /c HTTP/1.1|Host: a||", "HTTP/1.1 200 OK|Cache-Control: max-age=600|Content-Length: 9000000||"),
];

/// Sends `size` bytes one way, and checks them.
fn carry(mut from: &TcpStream, to: &TcpStream, size: u64) -> Result<()> {
    let hash = |bytes: &mut dyn Read| blake3::Hasher::new().update_reader(bytes).map(|hash| hash.finalize());
    std::thread::scope(|scope| {
        scope.spawn(move || io::copy(&mut noise("carried", size), &mut from));
        assert_eq!(hash(&mut to.take(size))?, hash(&mut noise("carried", size))?);
        Ok(())
    })
}

fn both_ways(program: &TcpStream, server: &TcpStream) -> Result<()> {
    carry(server, program, MIB).and_then(|()| carry(program, server, MIB))
}

#[test]
fn sshd_and_an_smtp_server_speak_first_on_an_http_port() -> Result<()> {
    every_way(|way| {
        way.stop_listening();
        let dc = &way.lab.dc;
        let name = &way.host.name;
        let address = way.address;
        let ip = way.address.ip();
        let greets = |greeting: &str| {
            eventually("the server listens", || Ok(!dc.sh(&format!("ss -Hltn src '{address}'"))?.is_empty()))?;
            way.programs.connect(address)?.hear(greeting)
        };
        dc.sh(&format!(
            "ssh-keygen -qt ed25519 -N '' -f {name}.key; mkdir -p /run/sshd; echo sshd:x:999:999::/:/bin/false >>/etc/passwd"
        ))?;
        let sshd =
            dc.spawn(&format!("/usr/sbin/sshd -Dq -f /dev/null -h ~/{name}.key -o 'ListenAddress {address}'"))?;
        greets("SSH-2.0-OpenSSH")?;
        let key = way.sh(&format!("ssh-keyscan -T 60 -t ed25519 -p 8080 {ip} | cut -d' ' -f3"))?;
        assert_eq!(key, dc.sh(&format!("cut -d' ' -f2 {name}.key.pub"))?);
        drop(sshd);

        let mut smtp = dc.spawn(&format!("python3 -u -m aiosmtpd --nosetuid --listen {ip}:8080"))?;
        greets("220 ")?;
        let client =
            format!(r#"smtplib.SMTP("{ip}", 8080, "a.test").sendmail("a@a.test", "b@b.test", "Subject: sent")"#);
        way.sh(&format!("python3 -c 'import smtplib; {client}'"))?;
        while smtp.line()? != "Subject: sent" {}
        Ok(())
    })
}

#[test]
fn tls_and_http2_with_prior_knowledge_pass() -> Result<()> {
    every_way(|way| {
        way.stop_listening();
        // Each way has an nginx of its own in the data centre.
        let mut dc = way.lab.dc.clone();
        dc.home = dc.home.join(&way.host.name);
        dc.write("www/file", "content")?;
        dc.sh("openssl req -x509 -newkey ed25519 -nodes -subj /CN=a -keyout key -out certificate")?;
        for (listen, options, scheme) in
            [("ssl http2", "--insecure", "https"), ("http2", "--http2-prior-knowledge", "http")]
        {
            let tls = "ssl_certificate certificate; ssl_certificate_key key;";
            let _nginx = dc.nginx(&format!("server {{ listen {} {listen}; root www; {tls} }}", way.address), 8080)?;
            let curl = format!("curl -sSf {options} -w ' %{{http_version}}' {scheme}://{}/file", way.address);
            eventually("this nginx listens", || Ok(!dc.sh(&format!("ss -Hltn src '{}'", way.address))?.is_empty()))?;
            assert_eq!(way.sh(&curl)?, "content 2");
        }
        Ok(())
    })
}

#[test]
fn binary_data_and_urgent_bytes_pass() -> Result<()> {
    every_way(|way| {
        let (program, server) = way.open(BINARY)?;
        both_ways(&program, &server)?;
        program.say("before")?;
        SockRef::from(&program).send_out_of_band(b"!")?;
        program.say("after")?;
        program.shutdown(Shutdown::Write)?;
        let mut urgent = [0];
        eventually("the urgent byte is there", || Ok(recv(server.as_raw_fd(), &mut urgent, MsgFlags::MSG_OOB)? == 1))?;
        assert_eq!((urgent, server.rest()), (*b"!", (b"beforeafter".to_vec(), None)));
        Ok(())
    })
}

#[test]
fn a_request_that_is_typed_reaches_the_server_byte_by_byte() -> Result<()> {
    every_way(|way| {
        let (program, server) = way.connect()?;
        for byte in GET.split_inclusive(|_| true) {
            program.say(byte)?;
            server.hear(byte)?;
        }
        server.say("HTTP/1.1 204 Done||")?;
        program.hear_head("HTTP/1.1 204 Done||")
    })
}

#[test]
fn a_reply_comes_long_after_a_half_close_or_a_silence() -> Result<()> {
    every_way(|way| {
        let mut half_closed = Vec::new();
        for (opening, answer) in CARRIED {
            for is_answered in [false, true] {
                let (program, server) = way.open(&opening.replace(" HTTP", &format!("{is_answered} HTTP")))?;
                if is_answered {
                    server.say(answer)?;
                    program.hear_head(answer)?;
                }
                program.shutdown(Shutdown::Write)?;
                assert_eq!(server.rest(), (Vec::new(), None), "{opening}");
                half_closed.push((program, server, (!is_answered).then_some(answer)));
            }
        }
        let (talker, listener) = way.connect()?;
        listener.shutdown(Shutdown::Write)?;
        assert_eq!(talker.rest(), (Vec::new(), None));
        let (silent, silent_server) = way.connect()?;
        let (poller, poll_server) = way.open(GET)?;

        std::thread::sleep(LONG);
        for (program, server, answer) in half_closed {
            answer
                .map(|answer| server.say(answer).map_err(Into::into).and_then(|()| program.hear_head(answer)))
                .transpose()?;
            carry(&server, &program, 9_000_000)?;
            drop(server);
            assert_eq!(program.rest(), (Vec::new(), None));
        }
        carry(&talker, &listener, MIB)?;
        both_ways(&silent, &silent_server)?;
        poll_server.say("HTTP/1.1 204 Done||")?;
        poller.hear_head("HTTP/1.1 204 Done||")
    })
}

/// Waits until the other end's kernel has all that was written, since a reset discards the rest.
fn acknowledged(host: &nearwire_lab::Host, end: &TcpStream, port: &str) -> Result<()> {
    let port = format!("{port} = {}", end.local_addr()?.port().max(end.peer_addr()?.port()));
    eventually("all is acknowledged", || Ok(host.sh(&format!("ss -Htn {port} | awk '$3 > 0'"))?.is_empty()))
}

#[test]
fn a_reset_stays_a_reset_and_the_bytes_before_it_arrive() -> Result<()> {
    every_way(|way| {
        let last_words = "x".repeat(30_000);
        for (opening, answer) in CARRIED {
            let (program, server) = way.open(opening)?;
            server.say(&format!("{answer}{last_words}"))?;
            acknowledged(&way.lab.dc, &server, "dport")?;
            server.reset()?;
            program.hear_head(answer)?;
            assert_eq!(program.rest(), (last_words.clone().into_bytes(), Some(ConnectionReset)), "{opening}");

            let (program, server) = way.open(&opening.replace(" HTTP", "2 HTTP"))?;
            server.reset()?;
            assert_eq!(program.rest(), (Vec::new(), Some(ConnectionReset)), "{opening}");

            let (program, server) = way.open(&opening.replace(" HTTP", "3 HTTP"))?;
            server.say(answer)?;
            program.hear_head(answer)?;
            program.reset()?;
            assert_eq!(server.rest(), (Vec::new(), Some(ConnectionReset)), "{opening}");
        }
        for (opening, sent) in [
            (BINARY, &last_words[..]),
            ("PUT /a HTTP/1.1|Host: a|Content-Length: 99999||", &last_words),
            (BINARY, ""),
            ("", "GET / HT"),
            ("", GET),
        ] {
            let (program, server) = way.open(opening)?;
            program.say(sent)?;
            acknowledged(way.host, &program, "sport")?;
            program.reset()?;
            assert_eq!(
                server.rest(),
                (crate::script::lines(sent).into_bytes(), Some(ConnectionReset)),
                "{opening}{sent:.20}"
            );
        }
        Ok(())
    })
}

#[test]
fn writing_to_an_end_that_has_closed_fails() -> Result<()> {
    every_way(|way| {
        let fails = |mut end: &TcpStream| {
            let error =
                std::iter::repeat_with(|| end.write(&[b'x'; 1000])).find_map(Result::err).expect("it is endless");
            assert!([BrokenPipe, ConnectionReset].contains(&error.kind()), "{error}");
        };
        for (opening, answer) in CARRIED {
            let (program, server) = way.open(opening)?;
            drop(program);
            server.say(&answer.replace("9000000", "9000000000"))?;
            fails(&server);
        }
        for opening in [BINARY, "PUT /a HTTP/1.1|Host: a|Content-Length: 9000000000||"] {
            let (program, server) = way.open(opening)?;
            drop(server);
            fails(&program);
        }
        Ok(())
    })
}

#[test]
fn closing_an_idle_connection_closes_the_other_end() -> Result<()> {
    every_way(|way| {
        for response in
            ["", "HTTP/1.1 204 Done||", "HTTP/1.1 200 OK|Cache-Control: no-cache|ETag: \"a\"|Content-Length: 0||"]
        {
            for closer in 0..3 {
                let (program, server) = way.open(&if response.is_empty() {
                    String::new()
                } else {
                    GET.replace("/a", &format!("/{closer}"))
                })?;
                if !response.is_empty() {
                    server.say(response)?;
                    program.hear_head(response)?;
                }
                let (first, second) = if closer == 0 { (program, server) } else { (server, program) };
                let last_words = if closer == 2 { "HTTP/1.1 408 Timeout" } else { "" };
                first.say(last_words)?;
                drop(first);
                assert_eq!(second.rest(), (last_words.into(), None), "{response}");
            }
        }
        Ok(())
    })
}

#[test]
fn websocket_and_connect_become_tunnels() -> Result<()> {
    every_way(|way| {
        for (request, response) in [
            (
                "GET /a HTTP/1.1|Host: a|Connection: Upgrade|Upgrade: websocket||",
                "HTTP/1.1 101 Switching|Upgrade: websocket||",
            ),
            ("CONNECT a:443 HTTP/1.1|Host: a:443||", "HTTP/1.1 200 Established||"),
        ] {
            let (program, server) = way.open(GET)?;
            server.say("HTTP/1.1 204 Done||")?;
            program.head()?;
            // Each sends on without waiting, and what it sends looks like HTTP.
            program.say(&format!("{request}{GET}"))?;
            server.hear(&format!("{request}{GET}"))?;
            server.say(&format!("{response}HTTP/1.1 204 Done||"))?;
            program.hear(&format!("{response}HTTP/1.1 204 Done||"))?;
            both_ways(&program, &server)?;
        }
        Ok(())
    })
}

#[test]
fn events_hints_and_trailers_arrive_one_by_one() -> Result<()> {
    every_way(|way| {
        let (program, server) = way.connect()?;
        for fields in ["Content-Type: text/event-stream", "Cache-Control: max-age=600", "Cache-Control: max-age=600"] {
            program.say(GET)?;
            server.hear(GET)?;
            for head in
                ["HTTP/1.1 103 Hints|Link: </b>||", &format!("HTTP/1.1 200 OK|{fields}|Transfer-Encoding: chunked||")]
            {
                server.say(head)?;
                program.hear_head(head)?;
            }
            for part in ["9|data: 1\n\n|", "9|data: 2\n\n|", "0|Checksum: 7||"] {
                server.say(part)?;
                program.hear(part)?;
            }
        }
        Ok(())
    })
}

#[test]
fn two_long_polls_of_one_url_both_reach_the_server() -> Result<()> {
    every_way(|way| {
        for (program, server) in [way.open(GET)?, way.open(GET)?].into_iter().rev() {
            server.say("HTTP/1.1 204 Done||")?;
            program.hear_head("HTTP/1.1 204 Done||")?;
        }
        Ok(())
    })
}

#[test]
fn uploads_wait_for_continue_run_both_ways_and_can_be_refused() -> Result<()> {
    every_way(|way| {
        let put = format!("PUT /a HTTP/1.1|Host: a|Expect: 100-continue|Content-Length: {}||", 64 * MIB);
        let (program, server) = way.open(&put)?;
        let exchange = |from: &TcpStream, to: &TcpStream, text: &str| {
            from.say(text).map_err(Into::into).and_then(|()| to.hear(text))
        };
        let respond = |head: &str| server.say(head).map_err(Into::into).and_then(|()| program.hear_head(head));
        respond("HTTP/1.1 100 Continue||")?;
        carry(&program, &server, 64 * MIB)?;
        respond("HTTP/1.1 204 Done||")?;

        exchange(&program, &server, "POST /echo HTTP/1.1|Host: a|Transfer-Encoding: chunked||")?;
        respond("HTTP/1.1 200 OK|Transfer-Encoding: chunked||")?;
        for part in ["1;a=b|x|", "2|y", "z|", "0|Checksum: 7||"] {
            exchange(&program, &server, part)?;
            exchange(&server, &program, part)?;
        }

        exchange(&program, &server, &put)?;
        respond("HTTP/1.1 413 Too Large|Content-Length: 0||")?;
        exchange(&program, &server, GET)?;
        respond("HTTP/1.1 204 Done||")
    })
}

#[test]
fn http_1_0_ends_with_the_server_s_close() -> Result<()> {
    every_way(|way| {
        for (path, length) in [("a", ""), ("b", "Content-Length: 4|"), ("c", "Content-Length: 2|")] {
            let (program, server) = way.open(&format!("GET /{path} HTTP/1.0|Host: a||"))?;
            let head = format!("HTTP/1.0 200 OK|Cache-Control: max-age=600|{length}|");
            server.say(&format!("{head}body"))?;
            drop(server);
            program.hear_head(&head)?;
            assert_eq!(program.rest(), (b"body".to_vec(), None), "{length}");
        }
        Ok(())
    })
}

#[test]
fn keepalive_finds_a_server_that_has_vanished_and_without_it_nothing_times_out() -> Result<()> {
    every_way(|way| {
        let (watchful, _server) = way.open(GET)?;
        let (patient, server) = way.open(BINARY)?;
        way.at_server(8080, "drop")?;
        let second = Duration::from_secs(1);
        SockRef::from(&watchful)
            .set_tcp_keepalive(&TcpKeepalive::new().with_time(second).with_interval(second).with_retries(1))?;
        // No packet can make a kernel report a timeout.
        let expected = if way.route == Route::Direct { TimedOut } else { ConnectionReset };
        assert_eq!(watchful.rest(), (Vec::new(), Some(expected)));
        way.at_server(8080, "accept")?;
        both_ways(&patient, &server)
    })
}

sockopt_impl!(ReceiveLowWaterMark, SetOnly, libc::SOL_SOCKET, libc::SO_RCVLOWAT, usize);

#[test]
fn a_reader_that_has_stopped_holds_back_its_server_through_a_pipe() -> Result<()> {
    let lab = Lab::new(1)?;
    let daemon = lab.hosts[0].daemon("intercept.trust_recent = 0")?;
    let listening = Server::on(&lab.dc, SERVER4)?;
    let programs = lab.hosts[0].lender("nearwire run --")?;
    let mut stalled = Vec::new();
    for (opening, answer) in CARRIED {
        let program = programs.connect(listening.address)?;
        let mut server = listening.accept()?;
        // Any other program is given so little ahead that its socket never fills.
        setsockopt(&program, ReceiveLowWaterMark, &(32 * 1024))?;
        program.say(opening)?;
        server.hear(opening)?;
        server.say(&answer.replace("9000000", "1000000000"))?;
        server.set_write_timeout(Some(Duration::from_millis(500)))?;
        let mut content = noise(opening, 200 * MIB);
        let error = io::copy(&mut content, &mut server).expect_err("the daemon took it all");
        assert_eq!(error.kind(), WouldBlock);
        stalled.push((program, server));
    }
    let pipes = daemon.descriptors()?.into_iter().filter(|(_, to)| to.starts_with("pipe")).map(|(path, _)| path);
    let count = "import fcntl, os, sys; print(any(fcntl.ioctl(os.open(p, os.O_NONBLOCK), 0x541b, bytes(4)) != bytes(4) for p in sys.argv[1:]))";
    let pipes: Vec<String> = pipes.map(|path| path.display().to_string()).collect();
    assert_eq!(
        daemon.host.sh(&format!("python3 -c '{count}' {}", pipes.join(" ")))?,
        "True",
        "the relayed flow is not spliced"
    );
    Ok(())
}
