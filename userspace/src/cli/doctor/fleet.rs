//! The checks of the key, and of the way to each peer, agent and coordinator. They join nothing.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures_util::future::{join, join_all};
use tokio::time::timeout;

use super::Verdict::Failed;
use super::{Check, Finding};
use crate::config::{Config, DEFAULT_PATH, HostPort};
use crate::daemon::status::Status;
use crate::fleet::coordination::Consult;
use crate::fleet::{CallError, FleetError, KeyError, Visitor, host_name};
use crate::store::{CacheKey, unix_millis};
use crate::swarm::messages::Describe;

const WITHIN: Duration = Duration::from_secs(5);

/// With how many milliseconds this host's clock is from the middle one of the members'.
pub fn fleet(config: &Config, status: Option<&Status>) -> std::io::Result<(Vec<Finding>, Option<u64>)> {
    let key = Check("key");
    let Some(file) = &config.fleet.key_file else {
        let usual = std::path::Path::new(DEFAULT_PATH).with_file_name("fleet.key");
        let finding = match usual.exists() {
            true => key.warning(
                format!("{} is not used", usual.display()),
                "set key_file = \"fleet.key\" under [fleet], and restart",
            ),
            false => key.ok("there is none, so this host is a cache by itself"),
        };
        return Ok((vec![finding], None));
    };
    let visitor = match Visitor::new(file) {
        Ok(visitor) => visitor,
        Err(FleetError::Key(KeyError::Unreadable(_, error)))
            if error.kind() == std::io::ErrorKind::PermissionDenied =>
        {
            return Ok((vec![key.skipped("only root can read it, and so call the fleet")], None));
        }
        Err(error) => return Ok((vec![key.told(Failed, error, "copy the key again")], None)),
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let ((members, skew), coordinators) =
        runtime.block_on(join(members(&visitor, config, status), coordinators(&visitor, config)));
    runtime.shutdown_background();
    Ok(([key.ok(file.display())].into_iter().chain(members).chain(coordinators).collect(), skew))
}

async fn resolve<const PORT: u16>(check: Check, name: &HostPort<PORT>) -> Result<Vec<SocketAddr>, Finding> {
    let found = timeout(WITHIN, tokio::net::lookup_host((&*name.host, name.port))).await;
    let mend = "correct the name in the config, or this host's DNS";
    found
        .ok()
        .and_then(Result::ok)
        .map(Iterator::collect)
        .ok_or_else(|| check.failed(format!("{name} has no address"), mend))
}

/// `service` is the unit that should answer there.
fn unreached(check: Check, name: &str, address: SocketAddr, service: &str, error: &CallError) -> Finding {
    let mend = match error {
        CallError::OtherKey => "copy the same fleet key to both hosts, and restart them".into(),
        CallError::Refused(_) => "list daemons in fleet.peers, and coordinators in fleet.coordinators".into(),
        _ => format!("start {service} there with the fleet key, and let TCP port {} through", address.port()),
    };
    check.failed(format!("{name}: {error}"), mend)
}

fn label<const PORT: u16>(name: &HostPort<PORT>, address: SocketAddr) -> String {
    if name.to_string() == address.to_string() { name.to_string() } else { format!("{} at {address}", name.host) }
}

async fn members(visitor: &Visitor, config: &Config, status: Option<&Status>) -> (Vec<Finding>, Option<u64>) {
    let check = Check("peers");
    let mut findings = Vec::new();
    let mut known = BTreeMap::<SocketAddr, (Check, String)>::new();
    let peers = status.iter().flat_map(|status| &status.peers).map(|peer| (check, peer));
    let agents = status.iter().flat_map(|status| &status.agents).map(|agent| (Check("agents"), &agent.member));
    for (check, member) in peers.chain(agents) {
        known.insert(member.address, (check, format!("{} at {}", member.host, member.address)));
    }
    let resolving = config.fleet.peers.iter().map(|name| async move { (name, resolve(check, name).await) });
    for (name, resolved) in join_all(resolving).await {
        for address in resolved.map_err(|finding| findings.push(finding)).unwrap_or_default() {
            known.entry(address).or_insert((check, label(name, address)));
        }
    }
    let visiting = known.iter().map(|(address, (check, name))| async move {
        let visited = visit(visitor, &config.fleet.site, *address).await;
        visited.unwrap_or_else(|error| (unreached(*check, name, *address, "nearwire", &error), None))
    });
    let (visited, skews): (Vec<Finding>, Vec<Option<u64>>) = join_all(visiting).await.into_iter().unzip();
    findings.extend(visited);
    findings.sort_by_key(|finding| std::cmp::Reverse(finding.check));
    if findings.is_empty() {
        let mend = "give the site's other hosts the same key and fleet.site, and let UDP port 5353 and TCP port 7420 \
                    through; without multicast, name one in fleet.peers";
        let alone = status.filter(|status| status.site.is_some()).map(|_| check.warning("none has been found", mend));
        findings.push(
            alone.unwrap_or_else(|| check.skipped("none is listed, and only a daemon with the key looks by mDNS")),
        );
    }
    let mut skews: Vec<u64> = skews.into_iter().flatten().collect();
    skews.sort_unstable();
    (findings, skews.get(skews.len() / 2).copied())
}

/// With how far its clock is from ours.
async fn visit(visitor: &Visitor, site: &str, address: SocketAddr) -> Result<(Finding, Option<u64>), CallError> {
    let link = visitor.dial(address).await?;
    let member = visitor.greet(&link, WITHIN).await?;
    let began = Instant::now();
    let theirs = link.call(&Describe { key: CacheKey([0; 32]), wait: 0 }, WITHIN).await?.now;
    let found = format!("{} at {address} answers in {:.1} ms", member.host, began.elapsed().as_secs_f64() * 1e3);
    let serves: Vec<String> = member.status.serves.iter().map(ToString::to_string).collect();
    let finding = match (member.site == site, serves.is_empty()) {
        (true, _) if member.host == host_name() => {
            return Ok((Check("peers").ok(format!("{address} is this host")), None));
        }
        (_, false) => Check("agents").ok(format!("{found}, and serves {}", serves.join(", "))),
        (true, true) => Check("peers").ok(found),
        (false, true) => Check("peers").failed(
            format!("{found}, but is at the site {} and not {site}", member.site),
            "give both the same fleet.site, or set agent.serves there",
        ),
    };
    Ok((finding, Some(theirs.abs_diff(unix_millis()))))
}

async fn coordinators(visitor: &Visitor, config: &Config) -> Vec<Finding> {
    let check = Check("coordinators");
    let consult = async |name: &HostPort<_>, address: SocketAddr| {
        let calling =
            async { visitor.dial(address).await?.call(&Consult { servers: Vec::new(), known: None }, WITHIN).await };
        match calling.await {
            Ok(_) => check.ok(format!("{} answers", label(name, address))),
            Err(error) => unreached(check, &label(name, address), address, "nearwire-coordinator", &error),
        }
    };
    let asking = config.fleet.coordinators.iter().map(async |name| match resolve(check, name).await {
        Ok(addresses) => {
            // A daemon too takes the first address that answers.
            let tried = join_all(addresses.into_iter().map(|address| consult(name, address))).await;
            tried.into_iter().min_by_key(|finding| finding.verdict == Failed)
        }
        Err(finding) => Some(finding),
    });
    join_all(asking).await.into_iter().flatten().collect()
}
