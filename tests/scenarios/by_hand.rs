//! `nearwire preload` and `nearwire cache`.

use anyhow::Result;
use nearwire_lab::{KIB, Lab, MIB, eventually};

use crate::commands::AS_NOBODY;
use crate::https::LISTED;

#[test]
fn preload_needs_no_daemon_and_reports_each_url_that_fails() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.secure_origin()?;
    let host = &lab.hosts[0];
    let files = [
        origin.publish("a", MIB)?,
        origin.publish("b", KIB)?.at("https://origin.test"),
        origin.publish("plain/c/index.html", KIB)?,
    ];
    origin.publish("private/d", KIB)?;
    host.configure(LISTED)?;
    let failing = [
        ("http://origin.test/none", "404"),
        ("http://origin.test/private/d", "(private)"),
        ("http://user:word@origin.test/a", "(credentials)"),
        ("https://other.test/a", "https.hosts"),
        ("http://origin.test:81/a", "http_ports"),
        ("http://origin.test:8080/a", "cannot be reached"),
        ("http://h1/a", "never cached"),
        ("http://none.test/", "cannot be resolved"),
        ("origin.test/a", "http://"),
    ];
    let list = ["\u{feff}# a comment", &files[0].url, "", " http://origin.test/plain/c "]
        .into_iter()
        .chain(failing.map(|(url, _)| url));
    host.write("list", list.collect::<Vec<&str>>().join("\r\n"))?;
    let said = host.sh(&format!("! nearwire preload --from list {} 2>&1", files[1].url))?;
    for (url, why) in failing {
        assert!(
            said.lines()
                .any(|line| line.starts_with(&format!("nearwire: {}: ", url.replace("word", "...")))
                    && line.contains(why)),
            "{url} in {said}"
        );
    }
    assert!(said.contains("3 of 12 URLs in the store"), "{said}");
    assert!(lab.wan_cost(|| files[..2].iter().try_for_each(|file| host.fetch(file)))? < 20 * KIB);
    assert_eq!((origin.answers(&files[0])?, origin.answers(&files[1])?), (vec![200], vec![200]));
    assert!(
        host.sh("script -qec 'nearwire preload http://origin.test/a' /dev/null")?.contains("/1 URLs"),
        "there is no progress bar"
    );
    Ok(())
}

#[test]
fn a_crawl_keeps_to_its_server_its_depth_and_its_budget() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let daemon = lab.hosts[0].daemon("")?;
    origin.publish_page("site", "<a href=1.html>.</a><a href=/logout>.</a><a href=//other.test/>.</a>")?;
    for number in 1..=3 {
        origin.publish_from(
            &format!("site/{number}.html"),
            format!("<a href={}.html>.</a><a href=file>.</a>", number + 1).as_bytes(),
        )?;
    }
    origin.publish("site/file", 4 * MIB)?;
    let crawl = |options: &str| {
        daemon
            .host
            .sh(&format!("{AS_NOBODY} nearwire preload --crawl http://origin.test/site/index.html {options} 2>&1"))
    };
    assert!(crawl("--depth 2 --budget 2MiB").unwrap_err().to_string().contains("exit status: 1"));
    assert!(crawl("--depth 2")?.contains("64 of 64 URLs"));
    assert!(
        origin
            .requests()?
            .iter()
            .all(|(target, is_marked)| *is_marked && target.starts_with("/site/") && target != "/site/3.html")
    );
    assert!(
        crawl("--pin 1h").is_err()
            && daemon.host.sh(&format!("{AS_NOBODY} nearwire cache ls")).unwrap_err().to_string().contains("sudo")
    );
    Ok(())
}

#[test]
fn a_pinned_object_outlives_eviction_and_a_restart_until_it_is_unpinned_or_its_time_is_up() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let host = &lab.hosts[0];
    let config = "store.max_size = '32 MiB'";
    let mut daemon = host.daemon(config)?;
    let [kept, brief, _, large] = [("kept", 2), ("brief", 2), ("loose", 2), ("large", 16)]
        .map(|(name, size)| origin.publish(name, size * MIB).unwrap());
    host.sh(&format!("nearwire preload --pin 1d {}; nearwire preload {} http://origin.test/loose; nearwire cache pin --for 1s '*brief' '*kept'", kept.url, brief.url))?;
    assert!(
        host.sh(&format!("nearwire preload --pin 1d {}", large.url))
            .unwrap_err()
            .to_string()
            .contains("half of the store")
    );
    daemon.stop()?;
    let _daemon = host.daemon(config)?;
    let mut number = 0;
    let mut flood_until_gone = |word: &str| {
        eventually("it has been evicted", || {
            number += 1;
            host.fetch(&origin.publish(&format!("flood/{number}"), 4 * MIB)?)?;
            Ok(!host.sh("nearwire cache ls")?.contains(word))
        })
    };
    ["loose", "brief", "large"].into_iter().try_for_each(&mut flood_until_gone)?;
    assert!(host.sh("nearwire cache search kept")?.contains("pinned until"));
    host.fetch(&kept)?;
    assert_eq!(origin.answers(&kept)?, [200]);
    host.sh(&format!("nearwire cache unpin {}", kept.url))?;
    flood_until_gone("kept")
}

#[test]
fn objects_are_listed_checked_and_removed_here_and_if_public_at_the_site() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.origin()?;
    let _daemons = lab.site_with("cache.share_authorized = ['origin.test']")?;
    let [here, there] = [0, 1].map(|index| &lab.hosts[index]);
    let public = origin.publish("public", MIB)?;
    let restricted = origin.publish("basic/a", MIB)?;
    there.fetch(&public)?;
    there.fetch_with("-u alice:alices-password", &restricted)?;
    eventually("both are stored", || Ok(there.sh("nearwire cache ls")?.lines().count() == 2))?;
    let listed: serde_json::Value = serde_json::from_str(&here.sh("nearwire cache ls --site --json")?)?;
    assert_eq!(
        (&listed["host"], &listed["url"], &listed["size"]),
        (&"h2".into(), &public.url.clone().into(), &MIB.into())
    );
    assert!(here.sh("nearwire cache ls")?.is_empty() && here.sh("nearwire cache rm --site '*basic*'").is_err());

    there.fetch(&public)?;
    here.sh("nearwire cache verify --site")?;
    crate::store::damage_packs(there, 0)?;
    assert!(here.sh("! nearwire cache verify --site")?.contains("damaged"));
    (0..2).try_for_each(|_| there.fetch(&public))?;
    assert_eq!(origin.answers(&public)?, [200, 200]);
    assert!(
        here.sh(&format!("nearwire cache rm --site {} typo", public.url))
            .unwrap_err()
            .to_string()
            .contains("matches typo")
    );
    assert!(
        there.sh("nearwire cache ls")?.ends_with("basic/a  (not public)")
            && there.sh("nearwire cache search public").is_err()
    );
    Ok(())
}

#[test]
fn a_crawl_reads_a_page_that_cannot_be_cached_follows_no_redirect_astray_and_never_passes_its_budget() -> Result<()> {
    let lab = Lab::new(1)?;
    let moved = "location /out { return 302 /logout; } location /away { return 302 http://other.test/a; }";
    let nginx = lab.dc.nginx(&format!("server {{ listen 80; root www; expires 1h; {moved} location /index {{ add_header Cache-Control no-store; }} }}"), 80)?;
    let origin = nearwire_lab::Origin { host: lab.dc.clone(), nginx };
    let daemon = lab.hosts[0].daemon("")?;
    origin.publish("other.test/a", 1)?;
    let files: String = (0..8).map(|number| format!("<a href={number}>.</a>")).collect();
    origin.publish_from(
        "index.html",
        format!("<a href=out>.</a><img src=away><img src=/.//other.test/a>{files}").as_bytes(),
    )?;
    (0..8).try_for_each(|number| origin.publish(&number.to_string(), 900 * KIB).map(drop))?;
    let said = daemon.host.sh("! nearwire preload --budget 2MiB --crawl http://origin.test/index.html 2>&1")?;
    assert_eq!((said.matches("left of --budget").count(), said.matches("(no-store)").count()), (6, 1), "{said}");
    assert!(daemon.count("/prefetch/preload/fetched_bytes")? <= 2 * MIB);
    assert!(origin.requests()?.iter().any(|(target, _)| target == "//other.test/a"));
    assert!(origin.requests()?.iter().all(|(target, _)| !["/logout", "/a"].contains(&&**target)));
    Ok(())
}
