//! Content whose URL names its digest.

use std::io::Read;

use anyhow::Result;
use nearwire_lab::{Lab, MIB, Published, Transfer, eventually, noise};

use crate::script::{End, SERVER4, Server};

#[test]
fn content_is_shared_only_if_it_matches_the_digest_in_its_url() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.origin()?;
    let _daemons = lab.site()?;
    for (seed, form) in [("blob", "v2/a/blobs/sha256:"), ("index", "dists/a/by-hash/SHA256/")] {
        origin.publish(seed, 3 * MIB)?;
        let path = format!("{form}{}", lab.dc.sh(&format!("sha256sum <www/{seed} | cut -c-64"))?);
        // The program that asked gets what the server sent, as it would have.
        lab.hosts[0].fetch(&origin.publish_from(&path, noise("wrong", 3 * MIB))?)?;
        let right = origin.publish_from(&path, noise(seed, 3 * MIB))?;
        lab.hosts.iter().rev().try_for_each(|host| host.fetch(&right))?;
        assert_eq!(origin.answers(&right)?, [200, 200]);
    }
    Ok(())
}

#[test]
fn those_who_follow_a_download_never_complete_it_if_it_fails_its_digest() -> Result<()> {
    let lab = Lab::new(2)?;
    let _daemons = lab.site()?;
    let server = Server::on(&lab.dc, SERVER4)?;
    let right = "r".repeat(100_000);
    let wrong = "w".repeat(100_000);
    lab.dc.write("right", &right)?;
    let url = format!("http://{SERVER4}/v2/a/blobs/sha256:{}", lab.dc.sh("sha256sum <right | cut -c-64")?);
    let file = Published { url, size: 100_000, hash: blake3::hash(wrong.as_bytes()) };
    let head = "HTTP/1.1 200 OK|Cache-Control: max-age=600|ETag: \"1\"|Content-Length: 100000||";

    let first = lab.hosts[0].begin(&file)?;
    let upstream = server.accept()?;
    upstream.head()?;
    upstream.say(&format!("{head}{}", &wrong[..60_000]))?;
    let done = std::sync::atomic::AtomicBool::new(false);
    let mut followers = Vec::new();
    let sent = std::thread::scope(|scope| {
        // A byte now and then keeps the download from counting as stalled.
        let dripping = scope.spawn(|| {
            let drip = |_: &usize| {
                std::thread::sleep(std::time::Duration::from_millis(20));
                !done.load(std::sync::atomic::Ordering::Relaxed) && upstream.say("w").is_ok()
            };
            (0..30_000).take_while(drip).count()
        });
        let followed = lab.hosts.iter().try_for_each(|host| {
            followers.push(host.transfer(&format!("{} --no-buffer", Transfer::under_run()), &file)?);
            followers.last_mut().unwrap().read(1)
        });
        done.store(true, std::sync::atomic::Ordering::Relaxed);
        followed.map(|()| dripping.join().unwrap())
    })?;
    upstream.say(&wrong[60_000 + sent..])?;
    first.finish()?;
    drop(upstream);

    // Each follower now asks the server, which sends the right content, and that is not what they have had.
    std::thread::spawn(move || {
        while let Ok(asking) = server.accept() {
            let answer = format!("{head}{right}");
            std::thread::spawn(move || asking.head().and_then(|_| asking.say(&answer)));
        }
    });
    for follower in followers {
        assert!(follower.finish().unwrap_err().to_string().contains("failed"));
    }
    Ok(())
}

#[test]
fn a_follower_that_pauses_does_not_finish_a_damaged_download_from_a_good_one() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.origin()?;
    let daemons = lab.site()?;
    let size = 64 * MIB;
    origin.publish("blob", size)?;
    let path = format!("v2/a/blobs/sha256:{}", lab.dc.sh("sha256sum <www/blob | cut -c-64")?);
    let mut rest = noise("blob", size);
    rest.read_exact(&mut [0; 7])?;
    let damaged = origin.publish_from(&path, b"damaged".chain(rest))?;

    let mut first = lab.hosts[0].begin(&damaged)?;
    first.read(MIB)?;
    let mut follower = lab.hosts[1].begin(&damaged)?;
    follower.read(MIB)?;
    first.finish()?;
    assert_eq!(origin.answers(&damaged)?, [200]);
    let good = origin.publish_from(&path, noise("blob", size))?;
    lab.hosts[0].fetch(&good)?;
    eventually("the good one is stored", || Ok(daemons[0].count("/store/objects")? == 1))?;

    assert!(follower.finish().is_err_and(|error| error.to_string().contains("failed")));
    lab.hosts.iter().rev().try_for_each(|host| host.fetch(&good))
}

#[test]
fn a_check_of_the_store_keeps_a_large_blob_that_matches_its_digest() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let daemon = lab.hosts[0].daemon("")?;
    origin.publish("blob", 3 * MIB)?;
    let path = format!("v2/a/blobs/sha256:{}", lab.dc.sh("sha256sum <www/blob | cut -c-64")?);
    daemon.host.fetch(&origin.publish_from(&path, noise("blob", 3 * MIB))?)?;
    eventually("it is stored", || Ok(daemon.count("/store/objects")? == 1))?;
    daemon.host.sh("nearwire cache verify")?;
    assert_eq!(daemon.count("/store/objects")?, 1);
    Ok(())
}
