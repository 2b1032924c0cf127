//! When a stored response may stand in for the server, and when the server must confirm it.

use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use nearwire_lab::{Daemon, Lab, Lender};
use parking_lot::Mutex;

use crate::mock::{Message, Mock, receive, send};
use crate::script::SERVER4;

const OLD: &str = "Last-Modified: Wed, 01 Jan 2020 00:00:00 GMT";

/// Two hosts, and a server with one file.
struct Site {
    programs: Vec<Lender>,
    server: Mock,
    file: Arc<Mutex<Message>>,
    _daemons: Vec<Daemon>,
    _lab: Lab,
}

impl Site {
    fn new(config: &str, answer: fn(&Message, &Message) -> Message) -> Result<Self> {
        let lab = Lab::new(2)?;
        let daemons = lab.site_with(config)?;
        let file = Arc::new(Mutex::new(Message::response(404, "", "")));
        let served = file.clone();
        let server = Mock::on(&lab.dc, SERVER4, move |request| {
            let file = served.lock().clone();
            answer(request, &file)
        })?;
        let programs = lab.hosts.iter().map(|host| host.lender("nearwire run --")).collect::<Result<_>>()?;
        Ok(Self { programs, server, file, _daemons: daemons, _lab: lab })
    }

    fn publish(&self, status: u16, fields: &str, body: &str) {
        *self.file.lock() = Message::response(status, fields, body);
    }

    fn get(&self, host: usize, target: &str) -> Result<String> {
        Ok(self.server.ask(&self.programs[host], &format!("GET {target}"), "")?.text())
    }

    /// Sends 16 requests at once, and returns how many reach the server. On a busy machine, some may
    /// arrive too late for the first that does, and then share the next.
    fn ask_together(&self, expected: &str) -> Result<usize> {
        let before = self.server.answers().len();
        let connect = |n: usize| self.programs[n % 2].connect(self.server.address());
        let connections: Vec<TcpStream> = (0..16).map(connect).collect::<Result<_>>()?;
        connections.iter().try_for_each(|connection| send(connection, "GET /a", ""))?;
        for connection in &connections {
            assert!(receive(connection, "GET /a")?.text() == expected);
        }
        Ok(self.server.answers().len() - before)
    }
}

fn by_tag(request: &Message, file: &Message) -> Message {
    let is_same = request.field("if-none-match").is_some_and(|tag| Some(tag) == file.field("etag"));
    if is_same { Message::response(304, "", "") } else { file.clone() }
}

#[test]
fn apt_gets_a_package_that_was_rebuilt_under_its_old_name() -> Result<()> {
    let lab = Lab::new(1)?;
    let _origin = lab.origin()?;
    let daemon = lab.hosts[0].daemon("")?;
    for days_ago in [30, 29] {
        lab.dc.sh(&format!(
            "mkdir -p p/{{DEBIAN,opt}} www/plain/debian && head -c 50K /dev/urandom >p/opt/p
            printf '%s\\n' 'Package: p' 'Version: 1' 'Architecture: all' 'Maintainer: none' 'Description: data' >p/DEBIAN/control
            cd www/plain/debian && rm -f * && dpkg-deb -Zgzip --build ~/p . && apt-ftparchive packages . >Packages
            apt-ftparchive release . >~/Release && mv ~/Release . && touch -d '{days_ago} days ago' *"
        ))?;
        daemon.host.sh("rm -rf /etc/apt/{apt.conf.d,sources.list.d}/* /var/lib/apt/lists/* debs
            echo 'deb [trusted=yes] http://origin.test/plain/debian ./' >/etc/apt/sources.list
            echo \"Dir::Cache \\\"$HOME/cache\\\";\" >/etc/apt/apt.conf
            mkdir -p cache/archives/partial debs && chown _apt debs && cd debs
            nearwire run -- apt-get -qq update --error-on=any
            nearwire run -- apt-get -qq download p
            cmp p_1_all.deb ../../dc/www/plain/debian/p_1_all.deb")?;
    }
    Ok(())
}

#[test]
fn a_lifetime_is_guessed_or_taken_from_s_maxage_only_when_the_config_says_so() -> Result<()> {
    for (config, expected) in [("", "new"), ("cache.guess_lifetime = '1h'", "old")] {
        let site = Site::new(config, by_tag)?;
        for (target, fields) in [("/guess", OLD), ("/cdn", "Cache-Control: max-age=0, s-maxage=31536000")] {
            site.publish(200, &format!("{fields}|ETag: \"1\""), "old");
            assert_eq!(site.get(0, target)?, "old");
            site.publish(200, &format!("{fields}|ETag: \"2\""), "new");
            assert_eq!([site.get(1, target)?, site.get(0, target)?], [expected; 2], "{target} with {config:?}");
        }
    }
    Ok(())
}

#[test]
fn requests_that_arrive_together_share_a_confirmation() -> Result<()> {
    let site = Site::new("", |request, file| {
        std::thread::sleep(Duration::from_millis(700));
        by_tag(request, file)
    })?;
    site.publish(200, "ETag: \"1\"", "same");
    (0..2).try_for_each(|host| site.get(host, "/a").map(drop))?;
    assert!((1..=2).contains(&site.ask_together("same")?), "{:?}", site.server.answers());
    Ok(())
}

#[test]
fn a_request_does_not_share_a_confirmation_that_left_long_before_it_arrived() -> Result<()> {
    let site = Site::new("", |request, file| {
        std::thread::sleep(Duration::from_millis(1500));
        by_tag(request, file)
    })?;
    site.publish(200, "ETag: \"1\"", "old");
    site.get(0, "/a")?;
    let early = site.programs[0].connect(site.server.address())?;
    send(&early, "GET /a", "")?;
    // Well past the time for which requests count as arriving together.
    std::thread::sleep(Duration::from_millis(750));
    site.publish(200, "ETag: \"2\"", "new");
    let late = [0, 1].map(|host| site.programs[host].connect(site.server.address()).unwrap());
    late.iter().try_for_each(|connection| send(connection, "GET /a", ""))?;
    for connection in &late {
        assert_eq!(receive(connection, "GET /a")?.text(), "new");
    }
    Ok(())
}

#[test]
fn what_a_passing_answer_says_of_a_file_ends_the_freshness_of_another_version() -> Result<()> {
    let site = Site::new("", by_tag)?;
    let passing = [("HEAD", ""), ("GET", "Cache-Control: no-store"), ("GET", "Range: bytes=0-0,2-2")];
    for (n, (method, fields)) in passing.into_iter().enumerate() {
        // The old copy is on this host, and then only on its peer.
        for holder in [0, 1] {
            let target = format!("/{n}-{holder}");
            site.publish(200, "Cache-Control: max-age=600|ETag: \"1\"", "old");
            site.get(holder, &target)?;
            site.server.ask(&site.programs[0], &format!("HEAD {target}"), "")?;
            let asked = site.server.answers().len();
            assert_eq!((site.get(holder, &target)?.as_str(), site.server.answers().len()), ("old", asked));

            site.publish(200, "Cache-Control: no-store|ETag: \"2\"", "newer");
            site.server.ask(&site.programs[0], &format!("{method} {target}"), fields)?;
            assert_eq!(site.get(0, &target)?, "newer", "after {method} {fields}");
        }
    }
    Ok(())
}

#[test]
fn a_server_s_error_is_not_kept_whatever_lifetime_it_states() -> Result<()> {
    let site = Site::new("cache.guess_lifetime = '1h'", by_tag)?;
    for status in [500, 503, 409] {
        let target = format!("/{status}");
        site.publish(200, "Cache-Control: no-cache|ETag: \"1\"", "well");
        site.get(0, &target)?;
        site.publish(status, "Cache-Control: max-age=3600", "down");
        assert_eq!(site.get(0, &target)?, "down");
        site.publish(200, "Cache-Control: no-cache|ETag: \"1\"", "well");
        assert_eq!([site.get(1, &target)?, site.get(0, &target)?], ["well"; 2]);
        assert_eq!(site.server.answers().last().unwrap(), "GET 304", "the good copy was lost");
    }
    Ok(())
}

#[test]
fn an_older_file_that_is_put_back_on_a_server_that_goes_by_dates_is_seen() -> Result<()> {
    let lab = Lab::new(1)?;
    let daemon = lab.hosts[0].daemon("")?;
    lab.dc.sh("mkdir www")?;
    let _server = lab.dc.spawn("python3 -m http.server 80 --directory www 2>python.log")?;
    lab.dc.wait_for_port(80)?;
    for (days_ago, text) in [(1, "second"), (2, "first!")] {
        lab.dc.sh(&format!("printf {text} >www/file; touch -d '{days_ago} days ago' www/file"))?;
        for _ in 0..3 {
            assert_eq!(daemon.host.sh("nearwire run -- curl -sSf http://origin.test/file")?, text);
        }
    }
    assert_eq!(daemon.count("/bytes/local")?, 24, "an unchanged file was fetched again");
    assert_eq!(lab.dc.sh("grep -c ' 304 ' python.log")?, "3", "a 304 that says too little was asked for again");
    Ok(())
}

#[test]
fn a_tag_that_is_made_of_a_date_confirms_nothing_while_that_date_may_stay_the_same() -> Result<()> {
    let lab = Lab::new(1)?;
    let _origin = lab.origin()?;
    let daemon = lab.hosts[0].daemon("")?;
    lab.dc.sh("mkdir -p www/plain")?;
    // Reproducible builds give every file the same early date. Otherwise, the file is written within one second.
    for date in ["@1", "$(date -d '+10 minutes' +@%s)"] {
        let date = lab.dc.sh(&format!("echo {date}"))?;
        for text in ["one", "two"] {
            lab.dc.sh(&format!("printf {text} >www/plain/file; touch -d {date} www/plain/file"))?;
            assert_eq!(daemon.host.sh("nearwire run -- curl -sSf http://origin.test/plain/file")?, text);
        }
    }
    Ok(())
}

#[test]
fn a_large_file_that_cannot_be_confirmed_is_asked_for_once_by_requests_that_arrive_together() -> Result<()> {
    let site = Site::new("", |_, file| {
        std::thread::sleep(Duration::from_millis(700));
        file.clone()
    })?;
    let body = "x".repeat(300_000);
    site.publish(200, "ETag: \"1-493e0\"|Last-Modified: Thu, 01 Jan 1970 00:00:01 GMT", &body);
    assert!((1..=2).contains(&site.ask_together(&body)?), "{:?}", site.server.answers());
    Ok(())
}

#[test]
fn a_304_that_names_no_version_does_not_undo_what_a_head_has_shown() -> Result<()> {
    let site = Site::new("", by_tag)?;
    let ask = |start: &str, fields: &str| site.server.ask(&site.programs[0], start, fields);
    site.publish(200, "Cache-Control: max-age=3600|ETag: \"1\"", "old");
    assert_eq!(site.get(0, "/a")?, "old");
    site.publish(200, "Cache-Control: max-age=3600|ETag: \"2\"", "new");
    assert_eq!(ask("HEAD /a", "")?.field("etag"), Some("\"2\""));
    assert_eq!(ask("HEAD /a", "If-None-Match: \"2\"")?.status(), 304);
    assert_eq!(site.get(0, "/a")?, "new");
    Ok(())
}
