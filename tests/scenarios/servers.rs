//! No request is given the answer that was meant for another request, or that another server gave.

use anyhow::Result;
use nearwire_lab::{Host, Lab, MIB, Nginx, eventually};

use crate::https::LISTED;
use crate::mock::{Message, Mock};
use crate::script::SERVER4;

const STAGING: &str = "198.51.100.8";

/// Production and staging, with one certificate. Their files have the same size and date, and so the same tag.
fn two_servers(lab: &Lab, settings: &str) -> Result<Nginx> {
    drop(lab.secure_origin()?);
    lab.dc.sh("mkdir -p www other; printf product >www/file; printf staging >other/file
        touch -d '1 day ago' www/file; touch -r www/file other/file")?;
    let server = |address: &str, root: &str| {
        format!(
            "server {{ listen {address}:80; listen {address}:443 ssl; root {root}; {settings}
                ssl_certificate server.pem; ssl_certificate_key server.key;
                if ($request_method = POST) {{ return 204; }} }}"
        )
    };
    lab.dc.nginx(&(server("198.51.100.7", "www") + &server(STAGING, "other")), 443)
}

fn curl(host: &Host, arguments: &str) -> Result<String> {
    host.sh(&format!("nearwire run -- curl -sSf {arguments}"))
}

#[test]
fn a_staging_server_with_a_valid_certificate_is_not_taken_for_production() -> Result<()> {
    let lab = Lab::new(2)?;
    let _nginx = two_servers(&lab, "expires 1h;")?;
    let _daemons = lab.site_with(LISTED)?;
    let staging = format!("--resolve origin.test:443:{STAGING} https://origin.test/file");
    for host in lab.hosts.iter().chain(&lab.hosts) {
        assert_eq!(curl(host, &staging)?, "staging");
        assert_eq!(curl(host, "https://origin.test/file")?, "product");
    }
    assert_eq!(lab.dc.sh("grep -c /file access.log")?, "2", "each server's file is shared by those who ask it");
    Ok(())
}

#[test]
fn one_server_does_not_vouch_for_another_s_file_by_its_date_or_by_a_tag_made_of_that() -> Result<()> {
    for settings in ["etag off; if_modified_since before;", ""] {
        let lab = Lab::new(2)?;
        let _nginx = two_servers(&lab, settings)?;
        let _daemons = lab.site_with(LISTED)?;
        lab.hosts[1].write("/etc/hosts", format!("{STAGING} origin.test"))?;
        for url in ["http://origin.test/file", "https://origin.test/file"].repeat(2) {
            assert_eq!([curl(&lab.hosts[0], url)?, curl(&lab.hosts[1], url)?], ["product", "staging"], "{url}");
        }
    }
    Ok(())
}

#[test]
fn another_server_s_file_is_used_when_our_own_confirms_its_hash() -> Result<()> {
    let lab = Lab::new(2)?;
    let _daemons = lab.site()?;
    lab.hosts[1].write("/etc/hosts", format!("{STAGING} origin.test"))?;
    let fields = "Cache-Control: max-age=600|ETag: \"9e107d9d372bb6826bd81d3542a419d6\"";
    let mut answers = Vec::new();
    for (host, address) in lab.hosts.iter().zip([SERVER4, &format!("{STAGING}:8080")]) {
        let server = Mock::on(&lab.dc, address, move |request| request.answer_with(fields, b"same"))?;
        assert_eq!(server.ask(&host.lender("nearwire run --")?, "GET /a", "")?.text(), "same");
        answers.extend(server.answers());
    }
    assert_eq!(answers, ["GET 200", "GET 304"]);
    Ok(())
}

#[test]
fn a_write_to_another_server_removes_nothing_and_no_write_removes_what_is_pinned() -> Result<()> {
    let lab = Lab::new(1)?;
    let _nginx = two_servers(&lab, "expires 1h;")?;
    let daemon = lab.hosts[0].daemon(LISTED)?;
    let host = &daemon.host;
    let last_answer = || lab.dc.sh("grep -v ^204 access.log | tail -1 | cut -c-3; grep -vc ^204 access.log");
    lab.dc.sh(&format!("head -c {MIB} /dev/urandom >www/pinned; touch -d '1 day ago' www/pinned"))?;
    host.sh("nearwire preload --pin 1h http://origin.test/pinned")?;
    curl(host, "http://origin.test/file https://origin.test/file")?;
    eventually("all three are stored", || Ok(daemon.count("/store/objects")? == 3))?;

    for path in ["file", "pinned"] {
        curl(host, &format!("-d x -H 'Host: origin.test' http://{STAGING}/{path}"))?;
        curl(host, &format!("-o /dev/null http://origin.test/{path}"))?;
    }
    assert_eq!(last_answer()?, "200\n3");
    curl(host, &format!("-d x --resolve origin.test:443:{STAGING} https://origin.test/file"))?;
    assert_eq!(daemon.count("/store/objects")?, 3);

    curl(host, "-d x http://origin.test/pinned")?;
    curl(host, "-o /dev/null http://origin.test/pinned")?;
    assert_eq!(last_answer()?, "304\n4");
    Ok(())
}

#[test]
fn a_request_that_asks_for_something_else_in_another_field_gets_it() -> Result<()> {
    let lab = Lab::new(1)?;
    let _daemon = lab.hosts[0].daemon("")?;
    let server = Mock::on(&lab.dc, SERVER4, |request| {
        let fields = "Cache-Control: max-age=600|ETag: \"1\"|Content-Type: application/json";
        match request.target() {
            "/coded" | "/plain" if request.field("accept-encoding") == Some("identity") => {
                Message::response(200, &format!("{fields}|Vary: Accept-Encoding"), "plain")
            }
            "/coded" | "/plain" => Message::response(200, &format!("{fields}|Content-Encoding: gzip"), "coded"),
            _ if request.field("x-goog-if-generation-match").is_some() => Message::response(412, "", "failed"),
            _ => request.answer_with(fields, request.field("x-api-version").unwrap_or("0123456789").as_bytes()),
        }
    })?;
    let programs = lab.hosts[0].lender("nearwire run --")?;
    let direct = lab.hosts[0].lender("")?;
    let requests = [
        ("GET /a", ""),
        ("GET /a", "x-ms-range: bytes=2-4"),
        ("GET /a", "x-goog-if-generation-match: 7"),
        ("GET /a", "X-Api-Version: 2"),
        ("GET /b", "x-ms-range: bytes=2-4"),
        ("GET /b", ""),
        ("GET /coded", ""),
        ("GET /coded", "Accept-Encoding: identity"),
        ("GET /plain", "Accept-Encoding: identity"),
        ("GET /plain", ""),
    ];
    for (start, fields) in requests.repeat(2) {
        let [ours, theirs] = [&programs, &direct].map(|programs| server.ask(programs, start, fields).unwrap());
        assert_eq!((ours.status(), ours.text()), (theirs.status(), theirs.text()), "{start} {fields}");
    }
    Ok(())
}

#[test]
fn after_a_name_has_moved_the_old_server_s_answers_are_not_taken_for_the_new_one_s() -> Result<()> {
    let lab = Lab::new(2)?;
    let _nginx = two_servers(&lab, "expires 1h;")?;
    let _daemons = lab.site()?;
    let moved = &lab.hosts[0];
    assert_eq!(curl(moved, "origin.test/file?before")?, "product");
    lab.hosts.iter().try_for_each(|host| host.write("/etc/hosts", format!("{STAGING} origin.test")))?;
    let mut attempt = 0;
    eventually("the daemon has noticed, and so shares its peer's files", || {
        attempt += 1;
        let ask = format!("-w '%header{{cache-status}}' origin.test/file?{attempt}");
        curl(&lab.hosts[1], &ask)?;
        Ok(curl(moved, &ask)?.contains("hit"))
    })?;
    assert_eq!(curl(moved, "--resolve origin.test:80:198.51.100.7 origin.test/file")?, "product");
    for host in &lab.hosts {
        assert_eq!(curl(host, "origin.test/file")?, "staging");
    }
    Ok(())
}
