//! What an operator is shown of requests and connections: the access log, `top`, `status` and `/metrics`.

use anyhow::Result;
use nearwire_lab::{Daemon, Host, KIB, Lab, MIB, Process, Shape, eventually};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::commands::AS_NOBODY;
use crate::dedup::SERVERS;

const LOGGED: &str = "log.access = '/run/log/access.log'\n";

/// Waits until the log has `lines`.
fn access_log(host: &Host, lines: usize) -> Result<Vec<Value>> {
    let read = || std::fs::read_to_string(host.path("/run/log/access.log"));
    eventually("the log has been written", || Ok(read()?.matches('\n').count() >= lines))?;
    read()?.lines().map(|line| Ok(serde_json::from_str(line)?)).collect()
}

#[test]
fn each_request_is_logged_with_its_reason_and_no_log_holds_a_secret() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.secure_origin()?;
    let host = &lab.hosts[1];
    for path in ["file", "other", "no-store/a", "private/a", "basic/a", "signed/a"] {
        origin.publish(path, 10 * KIB)?;
    }
    origin.publish("large", 32 * MIB)?;
    lab.share_key()?;
    let first = lab.hosts[0].daemon(Daemon::KEYED)?;
    host.configure(&format!("{}{LOGGED}https.hosts = ['origin.test']\nstore.max_size = '16 MiB'", Daemon::KEYED))?;
    let daemon = host.daemon_by("NEARWIRE_LOG=debug exec nearwire daemon 2>daemon.log")?;
    eventually("the site has formed", || Ok(daemon.peers()?.len() + first.peers()?.len() == 2))?;
    first.host.sh("nearwire run -- curl -sf -o /dev/null origin.test/other")?;

    let cases = [
        ("origin.test/file", "stored", "stored; share=site", "new to the site; stored, and shared with the site"),
        ("origin.test/file", "hit", "hit", "fresh on this host"),
        ("origin.test/other", "hit", "detail=peer", "fresh at a peer"),
        ("-H 'Cache-Control: max-age=0' origin.test/file", "confirmed", "fwd-status=304", "stale; the server's answer"),
        ("-H 'Host: forged.test' origin.test/file", "stored", "share=address", "shared only by address"),
        ("origin.test/no-store/a", "uncached", "detail=no-store", "Cache-Control says no-store"),
        ("-b session=SECRET origin.test/private/a", "uncached", "detail=private", "says private"),
        ("origin.test/large", "uncached", "detail=no-room", "too large for store.max_size"),
        ("-u alice:SECRET origin.test/basic/a", "bypassed", "detail=credentials", "cache.share_authorized"),
        ("'origin.test/signed/a?Signature=goodSECRET'", "bypassed", "detail=credentials", "has credentials"),
        ("-d SECRET origin.test/file", "bypassed", "fwd=method", "the method is not GET"),
        ("--http2 https://origin.test/file", "stored", "stored; share=site", "new to the site"),
        (
            "--http2 -H 'X-Api-Key: SECRET' https://origin.test/file",
            "bypassed",
            "detail=credentials",
            "has credentials",
        ),
        ("https://other.test/file", "relayed", "", "its TLS name is not in https.hosts"),
        ("-X 'NOT HTTP' origin.test/SECRET", "relayed", "", "it is not HTTP that the cache can follow"),
    ];
    for (index, (request, outcome, field, reason)) in cases.into_iter().enumerate() {
        let told = "'%{size_download} %{http_code} %header{cache-status}'";
        let told = host.sh(&format!("nearwire run -- curl -s -o /dev/null -w {told} {request}"))?;
        let [size, code, status @ ..] = &told.splitn(3, ' ').collect::<Vec<_>>()[..] else { panic!("{told}") };
        let line = &access_log(host, index + 1)?[index];
        assert!(
            line["reason"].as_str().unwrap().contains(reason) && status.concat().contains(field),
            "{request}: {line}"
        );
        assert_eq!(
            json!([line["outcome"], line["process"], line["uid"], line["complete"]]),
            json!([outcome, "curl", 0, true])
        );
        if outcome != "relayed" {
            assert_eq!(
                (line["cache_status"].as_str(), line["status"].to_string()),
                (Some(status[0]), code.to_string())
            );
            let received: u64 = line["received"].as_object().unwrap().values().flat_map(Value::as_u64).sum();
            assert!(received.abs_diff(size.parse()?) < 32, "{request}: {line}");
        }
    }
    let log = access_log(host, cases.len())?;
    assert_eq!((log.len(), &log[9]["url"]), (cases.len(), &json!("http://origin.test/signed/a")));
    assert_eq!(log[2]["received"], json!({ "here": 0, "peer": 10 * KIB, "agent": 0, "server": 0 }));
    let all = host.sh("cat /run/log/access.log daemon.log; nearwire top; nearwire status --json")?;
    assert!(!all.contains("SECRET") && !all.contains("YWxpY2U6") && all.contains("ready"), "{all}");
    assert_eq!(host.sh("stat -c %a /run/log/access.log")?, "600");
    Ok(())
}

#[test]
fn the_access_log_follows_a_rotation_and_its_full_disk_is_only_a_warning() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let host = &lab.hosts[0];
    let file = origin.publish("file", KIB)?;
    let large = origin.publish("large", 64 * MIB)?;
    host.sh("mkdir /run/log; mount -t tmpfs -o size=64k none /run/log")?;
    let daemon = host.daemon(LOGGED)?;
    host.fetch(&file)?;
    access_log(host, 1)?;
    host.sh("mv /run/log/access.log /run/log/access.log.1")?;
    let mut cut_off = host.begin(&large)?;
    cut_off.read(MIB)?;
    drop(cut_off);
    let line = &access_log(host, 1)?[0];
    assert_eq!(json!([line["url"], line["status"], line["complete"]]), json!([large.url, 200, false]));

    host.sh(&format!(
        "cat /dev/zero >/run/log/filler || true; nearwire run -- curl -sf '{}#[1-50]' >/dev/null",
        file.url
    ))?;
    eventually("it warns", || Ok(daemon.status()?["warnings"][0].as_str().unwrap_or("").contains("access log")))?;
    host.sh("rm /run/log/filler")?;
    host.fetch(&file)?;
    eventually("it has recovered", || Ok(daemon.status()?["warnings"] == json!([])))?;
    assert!(access_log(host, 2)?.len() < 52 && metric(host, "access_log_lost_lines_total")? > 0.0);
    Ok(())
}

/// A terminal that runs a command.
struct Terminal<'a>(&'a Host, &'static str, #[expect(dead_code, reason = "it is the terminal's server")] Process);

impl<'a> Terminal<'a> {
    fn new(host: &'a Host, name: &'static str, command: &str) -> Result<Self> {
        let terminal = Self(host, name, host.spawn(&format!("env LANG=C.UTF-8 tmux -S {name} -f /dev/null -D"))?);
        eventually("tmux is up", || terminal.tmux("-N list-commands").map(|_| host.path(name).exists()))?;
        terminal
            .tmux(&format!("new-session -d -x 170 -y 30 '{command}; echo ended with $?; sleep 1000'"))
            .map(|_| terminal)
    }

    fn tmux(&self, words: &str) -> Result<String> {
        self.0.sh(&format!("LANG=C.UTF-8 tmux -S {} {words}", self.1))
    }

    /// Waits for a line with all these words, and returns the screen.
    fn shows(&self, words: &[&str]) -> Result<String> {
        let mut screen = String::new();
        let found = eventually("it is on the screen", || {
            screen = self.tmux("capture-pane -p")?;
            Ok(screen.lines().any(|line| words.iter().all(|word| line.contains(word))))
        });
        found.map_err(|error| error.context(format!("{words:?} in\n{screen}"))).map(|()| screen)
    }
}

#[test]
fn top_shows_live_flows_by_source_and_why_and_a_user_sees_only_their_own() -> Result<()> {
    let lab = Lab::shaped(Shape { hosts: 2, agents: 1, ..Shape::PLAIN })?;
    let origin = lab.origin()?;
    let host = &lab.hosts[0];
    lab.share_key()?;
    let _agent = lab.agents[0].agent(&["198.51.100.7"])?;
    let mut daemon = host.client("")?;
    let _peer = lab.hosts[1].client("")?;
    eventually("the site has formed", || Ok(daemon.peers()? == ["h2"]))?;
    let [own, peers, _] = ["own", "peers", "far"].map(|name| origin.publish(name, 64 * MIB).unwrap());
    lab.dc.sh("mkdir other; ln www/far other/direct")?;
    host.fetch(&own)?;
    lab.hosts[1].fetch(&peers)?;
    let top = Terminal::new(host, "root", "nearwire top")?;
    let users = Terminal::new(host, "user", &format!("{AS_NOBODY} nearwire top"))?;

    for (url, source) in [
        ("origin.test/own", "here"),
        ("origin.test/peers", "peer"),
        ("origin.test/far", "agent"),
        ("other.test/direct", "server"),
    ] {
        let _slow = host.spawn(&format!("nearwire run -- wget -q --limit-rate 4m -O /dev/null {url}"))?;
        top.shows(&["wget ", &format!("http://{url}"), "MiB/s", &format!(" {source} ")])?;
    }
    host.sh(&format!(r#"cp /usr/bin/curl $'\e[2Jevil'; {AS_NOBODY} nearwire run -- ./$'\e[2Jevil' -so /dev/null --request-target $'/no-store/\xc2\x9b2J' origin.test"#))?;
    let words = [r"\u{1b}[2Jevil", "http://origin.test/no-store/%C2%9B2J", "404", "not cached: "];
    top.shows(&words)?;
    assert!(!users.shows(&words)?.contains("wget"));
    top.tmux("send-keys m Down")?;
    assert!(!top.shows(&["Cache-Status: nearwire; fwd=uri-miss"])?.contains("fresh on this host"));

    daemon.stop()?;
    top.shows(&["no daemon is running"])?;
    top.tmux("send-keys q")?;
    assert!(!top.shows(&["ended with 0"])?.contains("PROCESS"));
    let _daemon = host.daemon("")?;
    users.shows(&["saved 0 B of 0 B"]).map(drop)
}

#[test]
fn status_fits_one_screen_at_a_site_of_many() -> Result<()> {
    let lab = Lab::shaped(Shape { hosts: 7, agents: 1, ..Shape::PLAIN })?;
    let daemons = lab.site_with("fleet.peers = ['a1', 'nowhere']\nfleet.upload_limit = '80 Mbit/s'")?;
    let _agent = lab.agents[0].agent(&[SERVERS])?;
    eventually("it has found the agent", || Ok(daemons[0].agents()? == ["a1"]))?;
    let screen = lab.hosts[0].sh("nearwire status")?;
    for part in
        ["Saved        0 B of 0 B", "of 20.0 GiB", "6 peers", "9.5 MiB/s", "and 3 more", "  a1 ", "Warning: nowhere"]
    {
        assert!(screen.contains(part), "{screen}");
    }
    assert!(screen.lines().count() < 24 && screen.lines().all(|line| line.len() <= 80), "{screen}");
    Ok(())
}

/// All of `/metrics`, which must pass Prometheus's own check.
pub fn metrics(host: &Host) -> Result<String> {
    host.sh("curl -sSf localhost:7422/metrics | tee metrics | promtool check metrics >&2; grep -v '^#' metrics")
}

pub fn metric(host: &Host, series: &str) -> Result<f64> {
    let all = metrics(host)?;
    let value = all.lines().find_map(|line| line.strip_prefix(&format!("nearwire_{series} ")));
    Ok(value.unwrap_or_else(|| panic!("no {series} in {all}")).parse()?)
}

#[test]
fn metrics_count_what_happened_in_series_that_traffic_cannot_add_to() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.origin()?;
    let daemons = lab.site()?;
    let host = &lab.hosts[0];
    let series = || {
        anyhow::Ok(metrics(host)?.lines().map(|line| line.rsplit_once(' ').unwrap().0.to_owned()).collect::<Vec<_>>())
    };
    let before = series()?;
    let near = origin.publish("near", 3 * MIB)?;
    let far = origin.publish("far", MIB)?;
    lab.hosts[1].fetch(&near)?;
    [&near, &far, &far, &far].into_iter().try_for_each(|file| host.fetch(file))?;
    host.sh("for n in 1 2 3; do nearwire run -- curl -s -X M$n -H \"Host: $n.test\" origin.test >/dev/null; done")?;
    eventually("all has been counted", || Ok(metric(host, "open_connections")? == 0.0))?;
    for (name, expected) in [
        (r#"received_bytes_total{source="here"}"#, 2 * MIB),
        (r#"received_bytes_total{source="peer"}"#, 3 * MIB),
        (r#"requests_total{outcome="hit"}"#, 3),
        (r#"requests_total{outcome="stored"}"#, 1),
        (r#"requests_total{outcome="bypassed"}"#, 3),
        (r#"members{role="peer"}"#, 1),
        ("connections_total", 7),
    ] {
        assert_eq!(metric(host, name)?, expected as f64, "{name}");
    }
    assert_eq!((series()?, metric(&lab.hosts[1], "served_bytes_total")?), (before.clone(), (3 * MIB) as f64));
    let manual = include_str!("../../docs/operating.md");
    assert!(before.iter().all(|series| manual.contains(&format!("`{}`", &series.split('{').next().unwrap()[9..]))));

    let health = || host.sh("curl -s -w '%{http_code}' localhost:7422/healthz");
    assert_eq!(health()?, "ok\n200");
    let mut open = host.begin(&origin.publish("large", 64 * MIB)?)?;
    open.read(MIB)?;
    daemons[0].process.signal(Signal::SIGTERM)?;
    eventually("it says that it is stopping", || Ok(health()? == "stopping\n503"))?;
    open.finish()
}
