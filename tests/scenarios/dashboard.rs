//! The dashboard of a daemon and of a coordinator, in Chromium and by plain HTTP.

use anyhow::Result;
use nearwire_lab::{Daemon, Host, KIB, Lab, MIB, Shape, eventually};
use serde_json::{Value, json};

use crate::dedup::SERVERS;
use crate::observing::metric;

/// Loads a page, and returns its DOM. It fails on any complaint in the console, such as one of the page's policy.
fn render(host: &Host, options: &str, path: &str) -> Result<String> {
    let load = format!("{} --enable-logging=stderr --virtual-time-budget=1500 {options}", nearwire_lab::CHROMIUM);
    let dom = host.sh(&format!("{load} --dump-dom 'http://localhost:7422{path}' 2>browser.log"))?;
    assert_eq!(host.sh("grep CONSOLE browser.log || true")?, "");
    Ok(dom)
}

fn api(host: &Host, path: &str) -> Result<Value> {
    Ok(serde_json::from_str(&host.sh(&format!("curl -sSf 'localhost:7422/api/{path}'"))?)?)
}

fn assert_has(dom: &str, parts: &[&str]) {
    for part in parts.iter() {
        assert!(dom.contains(part), "no {part} in {dom}");
    }
}

#[test]
fn it_is_read_only_on_loopback_for_its_own_names_and_a_port_in_use_is_a_warning() -> Result<()> {
    let lab = Lab::new(2)?;
    let host = &lab.hosts[0];
    let squatter = host.spawn("nc -lk 127.0.0.1 7422")?;
    host.wait_for_port(7422)?;
    let daemon = host.daemon("")?;
    assert!(daemon.status()?["warnings"][0].as_str().unwrap().contains("set dashboard.listen"));
    drop(squatter);
    eventually("it has the port", || Ok(daemon.status()?["dashboard"] == "127.0.0.1:7422"))?;
    assert_eq!(daemon.status()?["warnings"], json!([]));

    let code =
        |from: &Host, request: &str| from.sh(&format!("curl -s -o /dev/null -w '%{{http_code}}' {request} || true"));
    for path in ["", "metrics", "healthz", "api/overview", "api/search"] {
        for (options, expected) in
            [("", "200"), ("-I", "200"), ("-H 'Host: evil.test:7422'", "403"), ("-H Host:", "403"), ("-d a", "405")]
        {
            assert_eq!(code(host, &format!("{options} 127.0.0.1:7422/{path}"))?, expected, "{options} {path}");
        }
    }
    assert_eq!(code(host, "-H 'Sec-Fetch-Site: cross-site' localhost:7422/api/search")?, "403");
    assert_eq!(code(&lab.hosts[1], "10.1.0.11:7422")?, "000");
    let idle = host.inside(|| {
        Ok((0..100).map(|_| std::net::TcpStream::connect("127.0.0.1:7422")).collect::<Result<Vec<_>, _>>()?)
    })?;
    assert_eq!((code(host, "localhost:7422/healthz")?, idle.len()), ("200".into(), 100));

    host.configure("[dashboard]\nlisten = '0.0.0.0:7500'\nhosts = ['H1']")?;
    host.sh("nearwire reload")?;
    for (request, expected) in [("10.1.0.11:7500", "200"), ("h1:7500", "200"), ("-H 'Host: h2' h1:7500", "403")] {
        assert_eq!(code(&lab.hosts[1], request)?, expected, "{request}");
    }
    host.configure("dashboard.listen = 'off'")?;
    host.sh("nearwire reload")?;
    eventually("both ports are closed", || Ok(host.sh("ss -Hltn 'sport = 7422 or sport = 7500'")?.is_empty()))
}

#[test]
fn the_page_works_when_empty_in_both_themes_and_shows_public_content_as_text_and_nothing_private() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.origin()?;
    let host = &lab.hosts[0];
    let alone = host.daemon("")?;
    let corner = |theme: u8| {
        let dom = render(host, &format!("--blink-settings=preferredColorScheme={theme} --screenshot=page.png"), "/")?;
        assert_has(
            &dom,
            &["Nothing has come through", "No public content", "Nothing public is stored", "No fleet key"],
        );
        // The first pixel of a PNG is the same under every filter.
        let first = "import zlib; png = open('page.png', 'rb').read(); print(zlib.decompressobj().decompress(png[png.index(b'IDAT') + 4:][:200])[1])";
        anyhow::Ok(host.sh(&format!("python3 -c \"{first}\""))?.parse::<u8>()?)
    };
    assert!(corner(0)? < 40 && corner(1)? > 220, "the background does not follow the theme");
    drop(alone);

    lab.hosts[1].sh("printf '<img/src=a>' >/proc/sys/kernel/hostname")?;
    let _daemons = lab.site_with("cache.share_authorized = ['origin.test']")?;
    let near = origin.publish("near", 3 * MIB)?;
    let markup = "/<script>alert(1)</script>";
    for path in ["basic/PRIVATE", "PRIVATE-by-cookie", "signed/PRIVATE", "query", &markup[1..]] {
        origin.publish(path, 10 * KIB)?;
    }
    [&lab.hosts[1], host, host].iter().try_for_each(|host| host.fetch(&near))?;
    lab.hosts[1].fetch(&origin.publish("only-there", KIB)?)?;
    host.sh(&format!(
        "cp /usr/bin/curl PRIVATE; get() {{ nearwire run -- ./PRIVATE -sf -o /dev/null \"$@\"; }}
        get -u alice:alices-password origin.test/basic/PRIVATE; get 'origin.test/signed/PRIVATE?Signature=good'
        get -b user=alice -H 'Host: PRIVATE.test' origin.test/PRIVATE-by-cookie; get 'origin.test/query?PRIVATE'
        get --request-target '{markup}' -H 'Host: <b>bold' origin.test || get --request-target '{markup}' origin.test"
    ))?;
    eventually("all is stored", || Ok(host.sh("nearwire cache ls")?.lines().count() >= 6))?;

    let dom = render(host, "", "/")?;
    assert_has(
        &dom,
        &[
            "<strong>6.0 MiB</strong>",
            "filled peers",
            "filled local",
            "this host",
            "&lt;img/src=a&gt;",
            "<td>origin.test</td>",
        ],
    );
    assert_has(&dom, &["/&lt;script&gt;alert(1)&lt;/script&gt;", "http://origin.test/only-there", "2 hosts"]);
    let all = format!("{dom}{}{}", api(host, "overview")?, api(host, "search?q=PRIVATE")?).to_lowercase();
    assert!(!all.contains("private") && !dom.contains("<img/") && !dom.contains("<b>"), "{all}");
    let found = render(host, "", "/?q=ONLY")?;
    assert!(found.contains("/only-there") && !found.contains("/near"));
    Ok(())
}

#[test]
fn a_coordinator_shows_the_same_for_the_fleet() -> Result<()> {
    let lab = Lab::shaped(Shape { hosts: 2, branch: 1, agents: 2, round_trip_ms: 20, ..Shape::PLAIN })?;
    let origin = lab.origin()?;
    let centre = &lab.agents[1];
    lab.share_key()?;
    centre.configure(&format!("{}coordinator.interval = '200ms'", Daemon::KEYED))?;
    let _coordinator = centre.spawn("nearwire coordinator 2>/dev/null")?;
    centre.wait_for_port(7422)?;
    assert_has(&render(centre, "", "/")?, &["No member has signed up"]);

    let enrolled = "fleet.coordinators = ['a2']\n";
    let _agent =
        lab.agents[0].daemon(&format!("{}{enrolled}fleet.site = 'dc'\nagent.serves = ['{SERVERS}']", Daemon::KEYED))?;
    let clients =
        lab.hosts.iter().chain(&lab.branch).map(|host| host.client(enrolled)).collect::<Result<Vec<Daemon>>>()?;
    eventually("all have met", || {
        Ok(clients[0].peers()? == ["h2"] && clients[1].peers()? == ["h1"] && metric(centre, "fleet_members")? == 4.0)
    })?;
    let file = origin.publish("file", 4 * MIB)?;
    [&lab.hosts[0], &lab.hosts[1], &lab.branch[0], &lab.branch[0]].iter().try_for_each(|host| host.fetch(&file))?;
    let bytes = json!({ "local": 4 * MIB, "peers": 4 * MIB, "wan": 8 * MIB });
    eventually("all have reported", || {
        let overview = api(centre, "overview")?;
        let found =
            json!([overview["bytes"], overview["origins"][0]["requests"], overview["spans"].as_array().unwrap().len()]);
        anyhow::ensure!(found == json!([bytes, 4, 2]), "{found}");
        Ok(true)
    })?;
    assert!(api(centre, "overview")?["spans"][0]["quality"]["round_trip_ms"].as_f64() >= Some(20.0));
    assert_eq!(metric(centre, "fleet_sites")?, 3.0);
    let dom = render(centre, "", "/")?;
    assert_has(
        &dom,
        &["<strong>8.0 MiB</strong>", "class=\"span ", ">b1<", ">agent<", "http://origin.test/file", "4 hosts"],
    );
    Ok(())
}
