//! The live members of this site. A member is a daemon that we hold a working link to.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

use super::Fleet;
use super::identity::{Channel, Identity, NodeId};
use super::transport::{Call, CallError, Link};

const MOST_CANDIDATES: usize = 4096;
const HELLO_WITHIN: Duration = Duration::from_secs(3);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
/// An address is tried for this long after it last answered or was suggested.
const KEEP_TRYING: Duration = Duration::from_secs(3600);

#[derive(Serialize, Deserialize)]
pub struct Hello {
    pub site: String,
    /// The caller's fleet port, so that it can be called back.
    pub port: u16,
}

#[derive(Serialize, Deserialize)]
pub struct Welcome {
    pub site: String,
    pub host: String,
    /// Where the site's other members are, so that one address is enough to find them all.
    pub members: Vec<SocketAddr>,
}

impl Call for Hello {
    const ROUTE: &'static str = "/v1/hello";
    type Answer = Welcome;
}

pub struct Member {
    pub node: NodeId,
    pub host: String,
    pub address: SocketAddr,
    control: Link,
    bulk: tokio::sync::Mutex<Option<Arc<Link>>>,
    identity: Arc<Identity>,
}

impl Member {
    /// A member that does not answer in time is dropped, so that it costs that wait only once. It
    /// is taken back when it answers again.
    pub async fn call<C: Call>(&self, call: &C, within: Duration) -> Result<C::Answer, CallError> {
        let answer = self.control.call(call, within).await;
        if matches!(answer, Err(CallError::Timeout)) {
            self.control.close();
        }
        answer
    }

    /// That of the link which [`Self::call`] uses.
    pub fn channel(&self) -> &Channel {
        &self.control.channel
    }

    /// A second link, for what may take long, so that nothing urgent queues behind it.
    pub async fn bulk(&self) -> Result<Arc<Link>, CallError> {
        let mut bulk = self.bulk.lock().await;
        match bulk.as_ref().filter(|link| !link.is_closed()) {
            Some(link) => Ok(link.clone()),
            None => Ok(bulk.insert(Arc::new(Link::dial(&self.identity, self.address).await?)).clone()),
        }
    }
}

/// The other members, as of one moment.
pub type Members = Arc<BTreeMap<NodeId, Arc<Member>>>;

/// An address that may have a member, and the task that finds out.
pub(super) struct Candidate {
    suggested: Arc<Notify>,
    task: AbortOnDropHandle<()>,
}

impl Fleet {
    /// Looks for a member at `address`, now and whenever the link to it is lost.
    pub(super) fn suggest(self: &Arc<Self>, mut address: SocketAddr) {
        address.set_ip(address.ip().to_canonical());
        let mut candidates = self.candidates.lock();
        candidates.retain(|_, candidate| !candidate.task.is_finished());
        if let Some(candidate) = candidates.get(&address) {
            candidate.suggested.notify_one();
        } else if candidates.len() < MOST_CANDIDATES {
            let suggested = Arc::new(Notify::new());
            let task = AbortOnDropHandle::new(tokio::spawn(self.clone().court(address, suggested.clone())));
            candidates.insert(address, Candidate { suggested, task });
        }
    }

    async fn court(self: Arc<Self>, address: SocketAddr, suggested: Arc<Notify>) {
        let (mut pause, mut heard_of) = (Duration::ZERO, Instant::now());
        while heard_of.elapsed() < KEEP_TRYING {
            match self.meet(address).await {
                Ok(Some(member)) => {
                    self.hold(member).await;
                    (pause, heard_of) = (Duration::ZERO, Instant::now());
                }
                Ok(None) => return,
                Err(error) => tracing::debug!("no member at {address}: {error}"),
            }
            pause = (pause * 2).clamp(Duration::from_millis(100), LONGEST_PAUSE);
            if tokio::time::timeout(pause, suggested.notified()).await.is_ok() {
                heard_of = Instant::now();
            }
        }
    }

    /// `None` means that the daemon there is this one, or of another site.
    async fn meet(self: &Arc<Self>, address: SocketAddr) -> Result<Option<Member>, CallError> {
        let control = Link::dial(&self.identity, address).await?;
        let node = control.channel.other;
        if node == self.node() {
            return Ok(None);
        }
        let welcome = control.call(&Hello { site: self.site.clone(), port: self.port }, HELLO_WITHIN).await?;
        if welcome.site != self.site {
            return Ok(None);
        }
        let known = self.members();
        for other in welcome.members.into_iter().filter(|other| !known.values().any(|member| member.address == *other))
        {
            self.suggest(other);
        }
        Ok(Some(Member {
            node,
            host: welcome.host,
            address,
            control,
            bulk: None.into(),
            identity: self.identity.clone(),
        }))
    }

    /// Keeps `member` in the site until its link closes. One that is in it already, under another
    /// address, is only waited for.
    async fn hold(&self, member: Member) {
        let (node, mut held) = (member.node, Arc::new(member));
        let joined = self.members.send_if_modified(|members| match members.get(&node) {
            Some(known) => {
                held = known.clone();
                false
            }
            None => Arc::make_mut(members).insert(node, held.clone()).is_none(),
        });
        if joined {
            tracing::info!("peer {} at {} joined", held.host.escape_debug(), held.address);
        }
        held.control.closed().await;
        if joined {
            self.members.send_modify(|members| drop(Arc::make_mut(members).remove(&node)));
            tracing::info!("peer {} at {} left", held.host.escape_debug(), held.address);
        }
    }

    pub fn welcome(self: &Arc<Self>, hello: &Hello, caller: NodeId, mut from: SocketAddr) -> Welcome {
        let mut members: Vec<SocketAddr> = Vec::new();
        if hello.site == self.site {
            let known = self.members();
            if !known.contains_key(&caller) {
                from.set_port(hello.port);
                self.suggest(from);
            }
            let reachable =
                |address: &SocketAddr| !address.ip().is_loopback() || from.ip().to_canonical().is_loopback();
            members.extend(
                known.values().filter(|member| member.node != caller).map(|member| member.address).filter(reachable),
            );
        }
        let host = nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned();
        Welcome { site: self.site.clone(), host, members }
    }
}
