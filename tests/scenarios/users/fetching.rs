//! The daemon fetches for a caller only what that caller could have fetched.

use anyhow::Result;
use nearwire_lab::{KIB, Lab};

use crate::commands::AS_NOBODY;

#[test]
fn a_caller_in_a_namespace_with_no_network_has_nothing_fetched() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let daemons = lab.site()?;
    let host = &lab.hosts[0];
    let file = origin.publish("file", KIB)?;
    let isolated = [
        format!("unshare --net {AS_NOBODY}"),
        format!("{AS_NOBODY} unshare --map-root-user --net"),
        "unshare --net".into(),
    ];
    for under in &isolated {
        let said = host.sh(&format!("! {under} nearwire preload {} 2>&1", file.url))?;
        assert!(said.contains("another network namespace"), "{under}: {said}");
    }
    assert!(host.sh("! unshare --net nearwire cache ls --site 2>&1")?.contains("another network namespace"));
    host.sh("unshare --net nearwire cache ls")?;
    assert!(origin.answers(&file)?.is_empty());
    assert_eq!(daemons[0].count("/prefetch/preload/fetched_objects")?, 0);
    Ok(())
}

#[test]
fn a_profile_is_neither_fetched_nor_changed_from_a_namespace_with_no_network() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let host = &lab.hosts[0];
    let daemon = host.daemon("")?;
    let file = origin.publish("file", KIB)?;
    let run = format!("{AS_NOBODY} nearwire run --profile job --");
    host.transfer(&format!("{run} curl -sSf"), &file)?.finish()?;
    host.sh("nearwire cache rm '*'")?;

    let mut isolated = host.spawn(&format!("unshare --net {run} sh -c 'echo started; exec cat' 2>&1"))?;
    assert!(isolated.line()?.contains("another network namespace"));
    assert_eq!(isolated.line()?, "started");
    // An entry would go after three runs that did not use it.
    host.sh(&format!("for n in 1 2 3; do unshare --net {run} true; done"))?;
    assert_eq!(origin.answers(&file)?, [200]);

    let _connected = host.spawn(&format!("{run} cat"))?;
    nearwire_lab::eventually("it is fetched ahead", || Ok(daemon.count("/prefetch/profiles/fetched_objects")? == 1))
}

#[test]
fn a_user_whom_the_firewall_bars_preloads_nothing_from_the_site_and_has_no_name_looked_up() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.origin()?;
    let daemons = lab.site()?;
    let host = &lab.hosts[0];
    let file = origin.publish("file", KIB)?;
    lab.hosts[1].fetch(&file)?;
    host.sh("nft 'table inet t { chain c { type filter hook output priority 0;
        meta skuid 65534 reject; udp dport 53 counter; }; }'")?;

    host.sh(&format!("! {AS_NOBODY} nearwire preload http://a-message.test/"))?;
    let has_looked_up = || anyhow::Ok(!host.sh("nft list ruleset")?.contains("packets 0"));
    assert!(!has_looked_up()?, "a query passed the firewall");
    let said = host.sh(&format!("! {AS_NOBODY} nearwire preload {} 2>&1", file.url))?;
    assert!(said.contains("firewall"), "{said}");
    assert_eq!(daemons[0].count("/store/objects")?, 0);

    host.sh(&format!("nearwire preload {}; ! nearwire preload http://a-message.test/", file.url))?;
    assert!(has_looked_up()?);
    Ok(())
}
