//! Who is let into a site, and what a member can get.

use anyhow::Result;
use nearwire_lab::{Daemon, KIB, Lab, eventually};

use crate::wire::{Member, locator};

#[test]
fn without_multicast_one_listed_peer_is_enough() -> Result<()> {
    let lab = Lab::new(3)?;
    let origin = lab.origin()?;
    lab.share_key()?;
    let mut daemons = Vec::new();
    for (host, peers) in lab.hosts.iter().zip(["[]", "['h1']", "['fd00:1::12']"]) {
        host.sh("nft 'table inet t { chain c { type filter hook input priority 0; udp dport 5353 drop; }; }'")?;
        daemons.push(host.daemon(&format!("{}fleet.peers = {peers}", Daemon::KEYED))?);
    }
    for daemon in &daemons {
        eventually("the site has formed", || Ok(daemon.peers()?.len() == 2))?;
    }
    let file = origin.publish("file", 100 * KIB)?;
    lab.hosts.iter().try_for_each(|host| host.fetch(&file))?;
    assert_eq!((origin.answers(&file)?, &daemons[0].status()?["agents"]), (vec![200], &serde_json::json!([])));
    Ok(())
}

#[test]
fn a_host_with_another_key_or_site_or_no_key_gets_nothing() -> Result<()> {
    let lab = Lab::new(5)?;
    let origin = lab.origin()?;
    lab.share_key()?;
    lab.hosts[1].sh("cd /etc/nearwire; rm fleet.key; nearwire keygen fleet.key")?;
    let asking = format!("{}fleet.peers = ['h1']\n", Daemon::KEYED);
    let configs = [Daemon::KEYED, &asking, &format!("{asking}fleet.site = 'other'"), "fleet.peers = ['h1']", &asking];
    let daemons: Vec<Daemon> =
        lab.hosts.iter().zip(configs).map(|(host, config)| host.daemon(config)).collect::<Result<_>>()?;
    // The one true member started last, so the others have had their chance.
    eventually("the member has joined", || Ok(daemons[0].peers()? == ["h5"] && daemons[4].peers()? == ["h1"]))?;

    let file = origin.publish("file", 100 * KIB)?;
    lab.hosts.iter().try_for_each(|host| host.fetch(&file))?;
    assert_eq!((origin.answers(&file)?.len(), daemons[0].count("/served_bytes")?), (4, file.size));
    assert_eq!(
        lab.hosts[3].sh("ss -Hltun | grep -vE '127.0.0.1|::1' || true")?,
        "",
        "a keyless daemon listens beyond loopback"
    );

    for client in ["curl -k https://h1:7420/v1/hello", "curl --http2-prior-knowledge --http0.9 h1:7420/v1/hello"] {
        assert_eq!(lab.hosts[3].sh(&format!("{client} -s -o /dev/null -w '%{{http_code}}' || true"))?, "000");
    }
    let trusting = Member::with_keys(&lab.hosts[1], &lab.hosts[0])?;
    assert!(trusting.dial("10.1.0.11:7420").and_then(|mut link| link.want(&[])).is_err());
    Ok(())
}

#[test]
fn a_chunk_is_given_only_for_a_fresh_proof_of_its_hash() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.origin()?;
    let daemons = lab.site()?;
    // So short a file is one chunk.
    let content = b"the content of one chunk".to_vec();
    let file = origin.publish_from("file", &content[..])?;
    lab.hosts[0].fetch(&file)?;
    eventually("it is stored", || Ok(daemons[0].count("/store/objects")? == 1))?;
    let hash = *file.hash.as_bytes();
    let name = locator(file.hash.as_bytes());

    let member = Member::with_keys(&lab.hosts[1], &lab.hosts[1])?;
    let other = Member::with_keys(&lab.hosts[1], &lab.hosts[1])?;
    let mut link = member.dial("10.1.0.11:7420")?;
    let proof = link.prove(&hash);
    assert_eq!(link.want(&[(name, proof)])?, [Some(content)]);

    let from_locator = link.prove([name, name].as_flattened().try_into()?);
    assert_eq!(link.want(&[(name, [0; 16]), (name, name), (name, from_locator)])?, [None, None, None]);
    assert_eq!(member.dial("10.1.0.11:7420")?.want(&[(name, proof)])?, [None], "a proof held on another connection");
    assert_eq!(other.dial("10.1.0.11:7420")?.want(&[(name, proof)])?, [None], "a proof held for another member");
    Ok(())
}
