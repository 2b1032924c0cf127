//! What is fetched ahead for the links of a document, by a client for itself and by its agent.

use anyhow::Result;
use nearwire_lab::{Daemon, KIB, Lab, MIB, Origin, Shape, eventually};

use crate::dedup::{SERVERS, assert_share};
use crate::https::LISTED;

const LINKS: &str = "prefetch.links = true\n";

/// A client with an agent that pushes, with one that does not, or with none. The client's daemon comes first.
fn rig(agent: Option<&str>, hosts: usize) -> Result<(Lab, Origin, Vec<Daemon>)> {
    let lab = Lab::shaped(Shape { hosts, agents: 1, ..Shape::PLAIN })?;
    let origin = lab.secure_origin()?;
    let config = format!("{LINKS}{LISTED}");
    lab.share_key()?;
    let agent = agent
        .map(|more| {
            lab.agents[0].daemon(&format!("{}fleet.site = 'dc'\nagent.serves = ['{SERVERS}']\n{more}", Daemon::KEYED))
        })
        .transpose()?;
    let start = |host: &nearwire_lab::Host| if agent.is_some() { host.client(&config) } else { host.daemon(&config) };
    let mut daemons: Vec<Daemon> = lab.hosts.iter().map(start).collect::<Result<_>>()?;
    daemons.extend(agent);
    Ok((lab, origin, daemons))
}

/// Fetches with curl under `run`, checks the body, and says whether it was a hit on this host.
fn is_hit(daemon: &Daemon, options: &str, url: &str) -> Result<bool> {
    let path = url.splitn(4, '/').last().unwrap().split('?').next().unwrap();
    let head =
        daemon.host.sh(&format!("nearwire run -- curl -sSf -D- -o got {options} '{url}'; cmp got ../dc/www/{path}"))?;
    Ok(head.to_lowercase().contains("cache-status: nearwire; hit"))
}

fn fetched(daemon: &Daemon, objects: u64) -> Result<()> {
    eventually("all have been fetched ahead", || Ok(daemon.count("/prefetch/links/fetched_objects")? >= objects))
}

#[test]
fn what_a_page_needs_and_links_to_is_there_before_it_is_asked_for_and_nothing_else_is_fetched() -> Result<()> {
    for agent in [Some(LINKS), Some(""), None] {
        let (_lab, origin, daemons) = rig(agent, 1)?;
        for (folder, server, options) in
            [("gzip", "http://origin.test", "--compressed"), ("secure", "https://origin.test", "--http2")]
        {
            let before = daemons[0].count("/prefetch/links/fetched_objects")?;
            let client = &daemons[0];
            let barred = "<a href=/logout>.</a><a href=a.html?b>.</a><a rel=nofollow href=b.html>.</a><img src=//other.test/c.png>";
            origin.publish_page(
                folder,
                &format!("{barred}<a href=next.html>.</a><a href=big.iso>.</a><img src=/private/d.png>"),
            )?;
            for (name, text) in
                [("next.html", "<img src=next.png><a href=far.html>.</a>"), ("far.html", "<p>"), ("next.png", "image")]
            {
                origin.publish_from(&format!("{folder}/{name}"), text.as_bytes())?;
            }
            [("big.iso", 32 * MIB), ("../private/d.png", KIB)]
                .iter()
                .try_for_each(|(name, size)| origin.publish(&format!("{folder}/{name}"), *size).map(drop))?;
            let get = |name: &str| is_hit(client, options, &format!("{server}/{folder}/{name}"));
            assert!(!get("index.html")?);
            fetched(client, before + 62)?;
            let asked: Vec<(String, bool)> = origin
                .requests()?
                .into_iter()
                .filter(|(target, _)| target.starts_with(&format!("/{folder}/")))
                .collect();
            assert!(asked.iter().all(|(target, is_marked)| *is_marked != target.ends_with("index.html")), "{asked:?}");
            assert!(!origin.requests()?.iter().any(|(target, _)| {
                ["logout", "?", "b.html", "c.png", &format!("{folder}/far")].iter().any(|word| target.contains(word))
            }));
            assert!(get("inner3.css")? && get("8.png")? && get("next.png")? && get("next.html")?, "{agent:?} {folder}");

            // The root has moved to the page that was answered here.
            fetched(client, before + 63)?;
            assert!(get("far.html")?);
            assert_eq!(client.host.sh("nearwire cache ls | grep -c 'iso$\\|private' || true")?, "0");
        }
        assert_eq!(daemons[0].count("/prefetch/links/used_objects")?, 10);
        if agent == Some(LINKS) {
            assert_eq!(
                daemons[0].count("/agents/0/carried/connections")?,
                daemons[1].count("/serving/sites/0/carried/connections")?
            );
            assert!(daemons[0].count("/agents/0/carried/connections")? < 20, "the client has fetched them itself");
        }
    }
    Ok(())
}

#[test]
fn a_page_that_cannot_be_cached_is_read_too_and_what_the_site_holds_goes_as_references() -> Result<()> {
    let (lab, origin, daemons) = rig(Some(LINKS), 2)?;
    eventually("the site has formed", || Ok(daemons[1].peers()?.len() == 1))?;
    let page: String = (0..20).map(|number| format!("<img src=/{number}.png>")).collect();
    origin.publish_from("no-store/page.html", page.as_bytes())?;
    (0..20).try_for_each(|number| origin.publish(&format!("{number}.png"), 100 * KIB).map(drop))?;
    for (client, share) in daemons.iter().zip([100.0..105.0, 0.0..5.0]) {
        let wan = lab.wan_cost(|| {
            is_hit(client, "", "http://origin.test/no-store/page.html").and_then(|_| fetched(client, 20))
        })?;
        assert_share(wan, 2000 * KIB, share);
        assert!(is_hit(client, "", "http://origin.test/19.png")?);
    }
    Ok(())
}

#[test]
fn nothing_is_fetched_for_a_request_with_credentials_or_past_the_budget_or_without_the_setting() -> Result<()> {
    let lab = Lab::new(3)?;
    let origin = lab.origin()?;
    let page: String = (0..40).map(|number| format!("<img src=/{number}.png>")).collect();
    origin.publish_from("page.html", page.as_bytes())?;
    (0..40).try_for_each(|number| origin.publish(&format!("{number}.png"), 100 * KIB).map(drop))?;
    let limited = format!("{LINKS}prefetch.budget = '300 KiB'");
    let daemons: Vec<Daemon> =
        lab.hosts.iter().zip([LINKS, "", &limited]).map(|(host, config)| host.daemon(config)).collect::<Result<_>>()?;
    is_hit(&daemons[0], "-u alice:word", "http://origin.test/page.html")?;
    is_hit(&daemons[1], "", "http://origin.test/page.html")?;
    is_hit(&daemons[2], "", "http://origin.test/page.html")?;
    fetched(&daemons[2], 3)?;
    eventually("its connections have closed", || Ok(lab.dc.sh("ss -Htn state established sport = 80")?.is_empty()))?;
    let counts: Vec<u64> =
        daemons.iter().map(|daemon| daemon.count("/prefetch/links/fetched_objects")).collect::<Result<_>>()?;
    assert_eq!(counts, [0, 0, 3]);
    Ok(())
}

#[test]
fn the_layers_of_a_manifest_are_fetched_and_unused_ones_are_evicted_first() -> Result<()> {
    let lab = Lab::new(1)?;
    let types = "location ~ manifests { default_type application/vnd.oci.image.manifest.v1+json; }";
    let nginx = lab.dc.nginx(&format!("server {{ listen 80; root www; expires 1h; {types} }}"), 80)?;
    let origin = Origin { host: lab.dc.clone(), nginx };
    let daemon = lab.hosts[0].daemon(&format!("{LINKS}store.max_size = '32 MiB'"))?;
    let older = origin.publish("older", 2 * MIB)?;
    daemon.host.fetch(&older)?;
    let layer = |seed: &str| {
        origin.publish(seed, 4 * MIB)?;
        lab.dc.sh(&format!(
            "cd www; mkdir -p v2/a/blobs; d=sha256:$(sha256sum <{seed} | cut -c-64); mv {seed} v2/a/blobs/$d; echo $d"
        ))
    };
    let [config, used, unused] = [layer("a")?, layer("b")?, layer("c")?];
    let manifest =
        serde_json::json!({ "config": { "digest": config }, "layers": [{ "digest": used }, { "digest": unused }] });
    origin.publish_from("v2/a/manifests/latest", manifest.to_string().as_bytes())?;
    is_hit(&daemon, "", "http://origin.test/v2/a/manifests/latest")?;
    let listed = |word: &str| anyhow::Ok(daemon.host.sh("nearwire cache ls")?.matches(word).count());
    eventually("they are stored", || Ok(listed("(unused)")? == 3))?;
    assert!(is_hit(&daemon, "", &format!("http://origin.test/v2/a/blobs/{used}"))?);
    for number in 0.. {
        if listed("(unused)")? < 2 {
            break;
        }
        daemon.host.fetch(&origin.publish(&format!("more/{number}"), MIB)?)?;
    }
    assert_eq!((listed("older")?, listed(&used)?), (1, 1));
    Ok(())
}

#[test]
fn a_page_for_a_cookie_has_its_images_fetched_and_not_its_links() -> Result<()> {
    let (lab, origin, daemons) = rig(None, 1)?;
    origin.publish_from("page.html", &b"<a href=next.html>.</a><img src=a.png>"[..])?;
    origin.publish("a.png", KIB)?;
    is_hit(&daemons[0], "-b a=b", "http://origin.test/page.html")?;
    fetched(&daemons[0], 1)?;
    eventually("its connections have closed", || Ok(lab.dc.sh("ss -Htn state established sport = 80")?.is_empty()))?;
    assert_eq!(origin.requests()?, [("/page.html".into(), false), ("/a.png".into(), true)]);
    Ok(())
}
