//! `crowd KEY_FILE COORDINATOR MEMBERS`: signs that many members up, each on a connection of its own, and
//! reports for each as a daemon does. At each report of the first, it prints the count and the interval.
//!
//! They are at 100 sites. One in fifty is an agent, and one of those changes what it serves at each report.

#[path = "../scenarios/member.rs"]
mod member;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use member::{Identity, authority};

type Contact = ([u8; 16], Vec<SocketAddr>);
type Orders = (u32, u32, Vec<Contact>, u64);

async fn attend(identity: Identity, coordinator: SocketAddr, number: u32, turns: Arc<Semaphore>) -> Result<()> {
    let turn = turns.acquire().await;
    let (mut connection, _) = identity.connect(tokio::net::TcpStream::connect(coordinator).await?).await?;
    drop(turn);
    let address = IpAddr::from((10 << 24 | number).to_be_bytes());
    let mut seen = None;
    let mut known = None::<[u8; 32]>;
    let servers: Vec<SocketAddr> = (0..8).map(|server| ([172, 16, (number % 40) as u8, server], 443).into()).collect();
    for round in 0.. {
        let ranges = [format!("172.16.{}.0/24", number / 50 % 40), format!("172.17.0.{}", round % 2)];
        let serves = &ranges[..usize::from(number.is_multiple_of(50)) + usize::from(number == 50)];
        let host = format!("host{number}");
        let site = format!("site{}", number / 7 % 100);
        let profile = (round == 0 || number == 50).then_some((
            host,
            site,
            "0.1.0",
            vec![address],
            7420_u16,
            vec![[2_u8; 6]],
            serves,
        ));
        let traffic = [u64::from(round) << 20; 3];
        let quality = (40.0, Some(1e7));
        let origins: Vec<_> = (0..8).map(|origin| (format!("origin{origin}.test"), round, traffic)).collect();
        let figures = (traffic, 1_u64 << 30, origins, Some(quality), vec![([1_u8; 16], quality); 2]);
        let report =
            postcard::to_stdvec(&(profile, [0.5_f32; 3], round.min(1) * 200_u32, Vec::<[u8; 16]>::new(), figures))?;
        let orders: Option<Orders> = postcard::from_bytes(&connection.call("report", report).await?)?;
        let (interval, members, _, edition) = orders.context("a member was dropped")?;
        if seen.replace(edition) != seen
            && let [1, advice @ ..] = &connection.call("agents", postcard::to_stdvec(&(&servers, known))?).await?[..]
        {
            known = Some(blake3::hash(advice).into());
        }
        if number == 0 {
            println!("{members} {interval}");
        }
        tokio::time::sleep(Duration::from_millis(interval.into())).await;
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().collect();
    let [_, key_file, coordinator, members] = &arguments[..] else {
        bail!("usage: crowd KEY_FILE COORDINATOR MEMBERS")
    };
    let authority = authority(key_file.as_ref())?;
    let turns = Arc::new(Semaphore::new(64));
    let mut all = JoinSet::new();
    for number in 0..members.parse()? {
        all.spawn(attend(Identity::new(&authority, &authority)?, coordinator.parse()?, number, turns.clone()));
    }
    all.join_next().await.context("no members")??
}
