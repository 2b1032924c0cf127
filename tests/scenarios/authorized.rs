//! Content that needs permission.

use std::io::Read;

use anyhow::Result;
use nearwire_lab::{Host, KIB, Lab, MIB, Published, Transfer, eventually, noise};

use crate::site::assert_copies;
use crate::wire::Member;

const SHARED: &str = "https.hosts = ['origin.test']\ncache.share_authorized = ['origin.test']\n";
const ALICE: &str = "--user alice:alices-password";
const BOB: &str = "--user bob:bobs-password";

fn head(host: &Host, options: &str, file: &Published) -> Result<String> {
    host.sh(&format!("nearwire run -- curl -s -o /dev/null -D- {options} '{}'", file.url))
}

#[test]
fn a_second_user_gets_a_private_file_from_the_site_only_after_the_server_s_yes() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.secure_origin()?;
    let mut daemons = lab.site_with(SHARED)?;
    for (path, version) in [("basic/a", "--http2"), ("basic/b", "--http1.1"), ("basic/no-ranges/c", "--http1.1")] {
        let file = origin.publish(path, 32 * MIB)?.at("https://origin.test");
        lab.hosts[0].fetch_with(&format!("{version} {ALICE}"), &file)?;
        for host in &lab.hosts {
            for stranger in ["", "--user bob:wrong", "-H 'Authorization: Bearer x' --range 0-9"] {
                assert!(head(host, &format!("{version} {stranger}"), &file)?.contains(" 401 "), "{path} {stranger}");
            }
            // Without ranges, what is in flight when the daemon hangs up is wasted.
            let most = if path.contains("no-ranges") { 0.25 } else { 0.005 };
            assert_copies(lab.wan_cost(|| host.fetch_with(&format!("{version} {BOB}"), &file))?, &file, most);
        }
    }

    let file = origin.publish("basic/d", MIB)?.at("https://origin.test");
    lab.hosts[0].fetch_with(ALICE, &file)?;
    let bobs = head(&lab.hosts[1], BOB, &file)?;
    assert!(bobs.contains("x-user: bob") && bobs.contains("detail=permitted") && !bobs.contains("alice"), "{bobs}");
    lab.hosts[1].fetch_with(BOB, &origin.publish_from("basic/d", noise("new", MIB))?.at("https://origin.test"))?;
    lab.dc.write("users", "")?;
    assert!(head(&lab.hosts[0], ALICE, &file)?.contains(" 401 "), "a permission that was taken back still held");

    daemons.iter_mut().try_for_each(|daemon| daemon.stop())?;
    let traces = "grep -rlaE \"alice|bobs-|$(printf alice:alices-pa | base64)\" /var/lib/nearwire/store/index.redb /run/nearwire || true";
    lab.hosts.iter().try_for_each(|host| host.sh(traces).map(|found| assert_eq!(found, "")))
}

#[test]
fn two_users_whose_own_files_have_one_tag_each_get_their_own() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.secure_origin()?;
    let _daemons = lab.site_with(SHARED)?;
    let own = |user: &str| {
        Ok::<_, anyhow::Error>(Published {
            url: "https://origin.test/own/file".into(),
            ..origin.publish(&format!("{user}/file"), MIB)?
        })
    };
    let alices = own("alice")?;
    let bobs = own("bob")?;
    lab.dc.sh("touch -r www/alice/file www/bob/file")?;
    lab.hosts
        .iter()
        .chain(&lab.hosts)
        .try_for_each(|host| host.fetch_with(ALICE, &alices).and_then(|()| host.fetch_with(BOB, &bobs)))
}

#[test]
fn users_who_pull_at_once_take_one_copy_and_an_unlisted_host_shares_nothing() -> Result<()> {
    let lab = Lab::new(3)?;
    let origin = lab.secure_origin()?;
    let _daemons = lab.site_with(SHARED)?;
    let file = origin.publish("basic/file", 32 * MIB)?;
    let client = format!("{} {BOB}", Transfer::under_run());
    assert_copies(
        lab.wan_cost(|| Transfer::all_at_once(&lab.hosts, &client, &file.at("https://origin.test")))?,
        &file,
        1.05,
    );
    assert!(
        lab.wan_cost(|| Transfer::all_at_once(&lab.hosts, &client, &file.at("http://origin6.test")))? > 3 * file.size
    );
    Ok(())
}

#[test]
fn urls_that_differ_only_in_their_signature_are_one_object() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.secure_origin()?;
    let _daemons = lab.site_with(SHARED)?;
    let file = origin.publish("signed/file", 4 * MIB)?;
    let signed =
        |server: &str, query: &str| Published { url: format!("{}?{query}", file.at(server).url), ..file.clone() };
    let s3 = |signature: &str, more: &str| {
        signed("https://origin.test", &format!("X-Amz-Credential=a&X-Amz-Signature={signature}{more}"))
    };
    let is_fetched = |host: usize, file: &Published| {
        Ok::<_, anyhow::Error>(lab.wan_cost(|| lab.hosts[host].fetch(file))? > file.size / 20)
    };

    assert!(is_fetched(0, &s3("good-1", "&X-Amz-Date=1"))?);
    assert!(!is_fetched(1, &s3("good-2", "&X-Amz-Date=2"))?);
    assert!(!is_fetched(1, &signed("https://origin.test", "Expires=1&Key-Pair-Id=a&Signature=good-3"))?);
    assert!(is_fetched(1, &s3("good-2", "&versionId=2"))?);
    for refused in [s3("expired", ""), signed("https://origin.test", "")] {
        assert!(head(&lab.hosts[0], "", &refused)?.contains(" 403 "));
    }
    // Elsewhere, a signed URL is not kept past its signature's life, however long it says that it is fresh.
    let elsewhere = signed("http://origin6.test", "X-Amz-Credential=a&X-Amz-Signature=good");
    assert!(is_fetched(0, &elsewhere)? && is_fetched(0, &elsewhere)?);
    Ok(())
}

#[test]
fn a_member_without_permission_gets_no_list_of_a_private_file_s_chunks() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.secure_origin()?;
    let daemons = lab.site_with(SHARED)?;
    lab.hosts[0].fetch_with(ALICE, &origin.publish("basic/file", 100 * KIB)?.at("https://origin.test"))?;
    eventually("it is stored", || Ok(daemons[0].count("/store/objects")? == 1))?;
    let key = *blake3::hash(b"nearwire 1 key\nhttps\norigin.test:443\norigin.test\n/basic/file\nrestricted").as_bytes();
    let mut link = Member::with_keys(&lab.hosts[1], &lab.hosts[1])?.dial("10.1.0.11:7420")?;

    let described = link.call("describe", postcard::to_stdvec(&(key, 0_u32))?)?;
    let (_now, count, version): (i64, usize, (u32, [u8; 16])) = postcard::from_bytes(&described)?;
    assert!(
        count == 1 && !["ETag", "etag", "basic"].iter().any(|word| String::from_utf8_lossy(&described).contains(word))
    );

    let mut opening = b"nearwire 1 right".to_vec();
    noise("basic/file", 4096).read_to_end(&mut opening)?;
    let proofs = [None, Some(link.prove(&key)), Some(link.prove(blake3::hash(&opening).as_bytes()))];
    let lengths = proofs.map(|proof| {
        let call = (key, version, 0_u64, Some(0_u64), None::<()>, proof, false);
        link.call("list", postcard::to_stdvec(&call).unwrap()).unwrap().len()
    });
    assert!(lengths[0] < 32 && lengths[1] < 32 && lengths[2] > 4 * 32, "{lengths:?}");
    Ok(())
}
