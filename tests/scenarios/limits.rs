//! Past each limit comes a quick refusal, from a daemon whose memory is capped. It then works as before.

use std::io::Read;
use std::net::TcpStream;
use std::time::Duration;

use anyhow::Result;
use nearwire_lab::{Daemon, Lab, MIB, eventually};

use crate::commands::AS_NOBODY;
use crate::wire::{Member, locator};

const PORT: &str = "10.1.0.11:7420";

/// An allocation past the cap would abort it.
fn capped(lab: &Lab) -> Result<Daemon> {
    lab.share_key()?;
    lab.hosts[0].configure(Daemon::KEYED)?;
    lab.hosts[0].daemon_by("ulimit -d 400000; exec nearwire daemon")
}

#[test]
fn a_message_that_is_too_long_or_asks_for_too_much_is_refused() -> Result<()> {
    let lab = Lab::new(2)?;
    let _daemon = capped(&lab)?;
    let member = Member::with_keys(&lab.hosts[1], &lab.hosts[1])?;
    let mut link = member.dial(PORT)?;
    let mut refusal = |route, message| link.call(route, message).unwrap_err().to_string();
    assert!(refusal("brief", vec![0; 2 * MIB as usize]).starts_with("413"));
    assert!(refusal("chunks", postcard::to_stdvec(&vec![([0_u8; 16], [0_u8; 16]); 129])?).starts_with("413"));
    // A list that says it is endless.
    assert!(refusal("brief", postcard::to_stdvec(&(u64::MAX >> 1))?).starts_with("400"));
    assert!(refusal("unknown", Vec::new()).starts_with("404"));
    assert_eq!(link.want(&[([0; 16], [0; 16]); 128])?, vec![None; 128]);
    assert!(link.call("probe", postcard::to_stdvec(&u32::MAX)?)?.len() < MIB as usize);
    Ok(())
}

#[test]
fn a_peer_that_asks_for_gigabytes_and_reads_nothing_costs_little_and_holds_up_no_other() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.origin()?;
    let daemon = capped(&lab)?;
    let file = origin.publish("file", 8000)?;
    daemon.host.fetch(&file)?;
    let member = Member::with_keys(&lab.hosts[1], &lab.hosts[1])?;
    let hash = file.hash.as_bytes();
    let mut greedy = member.dial(PORT)?;
    let mut other = member.dial(PORT)?;
    eventually("it is stored", || Ok(other.want(&[(locator(hash), other.prove(hash))])?[0].is_some()))?;
    let want = postcard::to_stdvec(&vec![(locator(hash), greedy.prove(hash)); 128])?;
    let _unread =
        greedy.call_without_reading("chunks", &want, 4000, &|| Ok(daemon.count("/served_bytes")? > 10 * MIB))?;
    assert!(other.want(&[(locator(hash), other.prove(hash))])?[0].is_some());
    assert!(daemon.count("/served_bytes")? < 100 * MIB);
    Ok(())
}

#[test]
fn one_address_cannot_take_all_the_handshakes() -> Result<()> {
    let lab = Lab::new(3)?;
    let _daemon = capped(&lab)?;
    let silent =
        lab.hosts[1].inside(|| Ok((0..300).map(|_| TcpStream::connect(PORT)).collect::<Result<Vec<_>, _>>()?))?;
    Member::with_keys(&lab.hosts[2], &lab.hosts[2])?.dial(PORT)?.want(&[])?;
    // Those within the limit are closed only after five seconds.
    silent[299].set_read_timeout(Some(Duration::from_secs(4)))?;
    assert_eq!((&silent[299]).read(&mut [0])?, 0);
    Ok(())
}

#[test]
fn a_user_with_too_many_connections_goes_direct_and_leaves_room_for_others() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let host = &lab.hosts[0];
    let daemon = host.daemon_by("ulimit -n 400; exec nearwire daemon")?;
    let programs = host.lender(&format!("{AS_NOBODY} nearwire run --"))?;
    let _flows: Vec<_> = (0..200).map(|_| programs.connect("198.51.100.7:80".parse()?)).collect::<Result<_>>()?;
    let taken = daemon.count("/connections/intercepted")?;
    let direct = daemon.count("/connections/direct/no_room")?;
    assert!(taken >= 60 && direct > 0 && taken + direct == 200, "{taken} were intercepted and {direct} went direct");
    host.fetch(&origin.publish("file", 1000)?)?;
    assert_eq!(daemon.count("/bytes/wan")?, 1000);
    Ok(())
}
