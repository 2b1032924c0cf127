//! Finds and keeps the live members that matter here: those of this site, and agents.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, watch};
use tokio_util::task::AbortOnDropHandle;

use super::identity::NodeId;
use super::link::{CallError, Link, routes};
use super::member::{Member, MemberStatus, PADDING, Probe};
use super::ranking::{Ranked, rank};
use super::{Fleet, host_name};
use crate::config::DEFAULT_SITE;

const MAX_CANDIDATES: usize = 4096;
const HELLO_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_PAUSE: Duration = Duration::from_secs(15);
/// An address is tried for this long after it last answered or was suggested.
const KEEP_TRYING: Duration = Duration::from_secs(3600);
/// A member is probed this often, and given up when the answer takes as long again. Across the WAN, that is less often.
const PROBE_EVERY: [Duration; 2] = [Duration::from_secs(5), Duration::from_secs(15)];

#[derive(Serialize, Deserialize)]
pub struct Hello {
    pub site: String,
    /// The caller's fleet port, so that it can be called back.
    pub port: u16,
    pub is_agent: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Welcome {
    pub site: String,
    pub host: String,
    /// Where the site's other members are, so that one address is enough to find them all.
    pub members: Vec<SocketAddr>,
    pub status: MemberStatus,
}

routes! {
    Hello: "/v1/hello" => Welcome;
}

/// Other members, as of one moment.
pub type Members = Arc<BTreeMap<NodeId, Arc<Member>>>;

/// An address that may have a member, and the task that finds out.
pub(super) struct Candidate {
    suggested: Arc<Notify>,
    task: AbortOnDropHandle<()>,
}

/// Keeps a member in the lists.
struct Listing<'a>(&'a Fleet, Arc<Member>);

impl Drop for Listing<'_> {
    fn drop(&mut self) {
        self.0.list(&self.1, false);
        self.0.linked.lock().remove(&self.1.node);
        self.1.give_up();
    }
}

/// Whether a member of `site` has any use for an agent of `agents_site`. Within a site nothing is
/// gained, but hosts that have not named theirs may well be far apart.
pub fn may_use_agent(site: &str, agents_site: &str) -> bool {
    site != agents_site || site == DEFAULT_SITE
}

fn set_listed(list: &watch::Sender<Members>, member: &Arc<Member>, is_listed: bool) {
    list.send_if_modified(|members| match is_listed {
        true => Arc::make_mut(members).insert(member.node, member.clone()).is_none(),
        false => Arc::make_mut(members).remove(&member.node).is_some(),
    });
}

impl Fleet {
    /// Looks for a member at `address`, now and whenever the link to it is lost.
    pub(super) fn suggest(self: &Arc<Self>, mut address: SocketAddr) {
        address.set_ip(address.ip().to_canonical());
        let mut candidates = self.candidates.lock();
        candidates.retain(|_, candidate| !candidate.task.is_finished());
        if let Some(candidate) = candidates.get(&address) {
            candidate.suggested.notify_one();
        } else if candidates.len() < MAX_CANDIDATES {
            let suggested = Arc::new(Notify::new());
            let untried = self.untried.token();
            let task = AbortOnDropHandle::new(tokio::spawn(self.clone().court(address, suggested.clone(), untried)));
            candidates.insert(address, Candidate { suggested, task });
        }
    }

    /// Stops looking for all but the members of this site. Those that are still wanted are suggested again.
    pub(super) fn dismiss_agents(&self) {
        let members = self.members();
        self.candidates.lock().retain(|address, _| members.values().any(|member| member.address == *address));
    }

    async fn court(self: Arc<Self>, address: SocketAddr, suggested: Arc<Notify>, untried: impl Send) {
        let mut pause = Duration::ZERO;
        let mut heard_of = Instant::now();
        let mut untried = Some(untried);
        while heard_of.elapsed() < KEEP_TRYING {
            let met = self.meet(address).await;
            self.note_try(address, met.as_ref().err());
            match met {
                Ok(Some(member)) => {
                    self.hold(member, untried.take()).await;
                    pause = Duration::ZERO;
                    heard_of = Instant::now();
                }
                Ok(None) | Err(CallError::Stranger) => return,
                Err(error) => tracing::debug!("no member at {address}: {error}"),
            }
            untried = None;
            pause = (pause * 2).clamp(Duration::from_millis(100), MAX_PAUSE);
            if tokio::time::timeout(pause, suggested.notified()).await.is_ok() {
                heard_of = Instant::now();
            }
        }
    }

    /// `None` means that the daemon there is this one.
    async fn meet(self: &Arc<Self>, address: SocketAddr) -> Result<Option<Member>, CallError> {
        let control = Link::dial(&self.identity, address).await?;
        let node = control.channel.other;
        if node == self.node() {
            return Ok(None);
        }
        let is_agent = !self.status.lock().serves.is_empty();
        let began = Instant::now();
        let hello = Hello { site: self.site.clone(), port: self.port, is_agent };
        let Welcome { site, host, members, status } = control.call(&hello, HELLO_TIMEOUT).await?;
        if site != self.site && status.serves.is_empty() {
            return Err(CallError::Stranger);
        }
        let known = self.members();
        for other in members.into_iter().filter(|other| !known.values().any(|member| member.address == *other)) {
            self.suggest(other);
        }
        let identity = self.identity.clone();
        let status = status.into();
        let gauge = Default::default();
        let timed = None.into();
        let member = Member {
            node,
            host,
            site,
            address,
            control,
            identity,
            status,
            gauge,
            timed,
            is_suspected: false.into(),
            bulk: None.into(),
        };
        member.gauge.lock().add_round_trip(began.elapsed());
        Ok(Some(member))
    }

    /// Keeps `member` listed until its link closes. One that is listed under another address is only waited for.
    async fn hold(&self, member: Member, untried: impl Send) {
        let member = Arc::new(member);
        let known = match self.linked.lock().entry(member.node) {
            Entry::Occupied(known) => Some(known.get().clone()),
            Entry::Vacant(free) => {
                free.insert(member.clone());
                None
            }
        };
        if let Some(known) = known {
            drop((member, untried));
            return known.control.closed().await;
        }
        let role = if member.site == self.site { "peer" } else { "agent" };
        tracing::info!("{role} {} at {} joined", member.host.escape_debug(), member.address);
        let _listing = Listing(self, member.clone());
        self.list(&member, true);
        drop(untried);
        tokio::select! {
            () = member.control.closed() => {}
            () = self.probe(&member) => {}
        }

        tracing::info!("{role} {} at {} left", member.host.escape_debug(), member.address);
    }

    fn list(&self, member: &Arc<Member>, is_live: bool) {
        let is_agent = !member.serves().is_empty() && may_use_agent(&self.site, &member.site);
        set_listed(&self.members, member, is_live && member.site == self.site);
        set_listed(&self.agents, member, is_live && is_agent);
    }

    /// Returns when `member` has stopped answering.
    async fn probe(&self, member: &Arc<Member>) {
        let every = PROBE_EVERY[usize::from(member.site != self.site)];
        // The first round trip shared its time with the handshake.
        let mut pause = Duration::from_millis(200);
        loop {
            tokio::time::sleep(std::mem::replace(&mut pause, every)).await;
            let began = Instant::now();
            let Ok((status, _)) = member.control.call(&Probe { padding: 0 }, every).await else { return };
            member.gauge.lock().add_round_trip(began.elapsed());
            let before = std::mem::replace(&mut *member.status.lock(), status);
            if before.serves != member.serves() {
                self.list(member, true);
                self.agents.send_modify(|_| {});
            }
        }
    }

    pub fn welcome(self: &Arc<Self>, hello: &Hello, caller: NodeId, mut from: SocketAddr) -> Welcome {
        if (hello.site == self.site || hello.is_agent) && !self.linked.lock().contains_key(&caller) {
            from.set_port(hello.port);
            self.suggest(from);
        }
        let known = if hello.site == self.site { self.members() } else { Members::default() };
        let others = known.values().filter(|member| member.node != caller).map(|member| member.address);
        let members = others.filter(|address| !address.ip().is_loopback() || from.ip().is_loopback()).collect();
        Welcome { site: self.site.clone(), host: host_name(), members, status: self.status.lock().clone() }
    }

    pub fn probed(&self, Probe { padding }: Probe) -> (MemberStatus, Bytes) {
        (self.status.lock().clone(), vec![0; padding.min(PADDING) as usize].into())
    }

    /// Best first. Those that tie keep their order.
    pub fn rank<T>(&self, all: impl IntoIterator<Item = T>, member: impl Fn(&T) -> &Member) -> Vec<Ranked<T>> {
        let weights = self.ranking.lock();
        let measured = all.into_iter().map(|one| (member(&one).measures(&weights.prefer), one));
        rank(measured.map(|(measures, one)| (one, measures)).collect(), &weights)
    }
}
