//! A client's side: opens a stream to the agent that its requests go through, and stores what comes on it.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::AbortOnDropHandle;

use super::{IDLE_AFTER, MAX_QUEUED, Notice, Queued, Reader, write};
use crate::fleet::{Member, NodeId};
use crate::message::Response;
use crate::prefetch::Guesser;
use crate::prefetch::fetching::mark_unused;
use crate::prefetch::links::Kind;
use crate::prefetch::origin::{Asked, Name, Origin};
use crate::store::unix_millis;
use crate::stream::Stream;
use crate::tunnel::{Agents, Inside, TunnelRequest};

const MAX_ORIGINS: NonZeroUsize = NonZeroUsize::new(256).expect("not zero");
const MAX_PROMISED: usize = 16_384;
const OPEN_TIMEOUT: Duration = Duration::from_secs(5);
/// An agent that does not push is not asked again for this long.
const REFUSAL_LASTS: Duration = Duration::from_secs(60);
/// How long an object may have been on its way, which counts in its age.
const IN_TRANSIT_MS: i64 = 1000;

pub struct Subscription {
    letters: mpsc::Sender<Queued>,
    /// Nothing is taken for an origin that no program here has asked.
    origins: Mutex<LruCache<Arc<Origin>, ()>>,
    /// Each token is cancelled when its entry goes.
    promised: Mutex<HashMap<Name, (CancellationToken, DropGuard)>>,
    refused: Mutex<Option<Instant>>,
}

type Running = (Arc<Subscription>, AbortOnDropHandle<()>);

pub struct Subscriptions {
    agents: Arc<Agents>,
    by_agent: Mutex<HashMap<NodeId, Running>>,
}

impl Subscriptions {
    pub fn new(agents: Arc<Agents>) -> Self {
        Self { agents, by_agent: Mutex::default() }
    }

    /// The stream from the agent of `origin`, which is opened if need be. `None` if there is no agent that pushes.
    pub fn open(&self, origin: &Origin, guesser: &Arc<Guesser>) -> Option<Arc<Subscription>> {
        let agent = self.agents.suiting(origin.server, &Inside::Http).into_iter().next()?;
        let mut by_agent = self.by_agent.lock();
        by_agent.retain(|_, (subscription, task)| !task.is_finished() || subscription.is_refused());
        let (subscription, _) = by_agent.entry(agent.node).or_insert_with(|| {
            let (letters, queue) = mpsc::channel(MAX_QUEUED);
            let origins = LruCache::new(MAX_ORIGINS).into();
            let subscription =
                Arc::new(Subscription { letters, origins, promised: Mutex::default(), refused: None.into() });
            let running = subscription.clone().run(self.agents.clone(), agent, origin.server, queue, guesser.clone());
            let task = tokio::spawn(running);
            (subscription, AbortOnDropHandle::new(task))
        });
        subscription.origins.lock().put(origin.clone().into(), ());
        Some(subscription.clone()).filter(|subscription| !subscription.is_refused())
    }

    pub fn clear(&self) {
        for (_, (subscription, _)) in self.by_agent.lock().drain() {
            subscription.promised.lock().clear();
        }
    }
}

impl Subscription {
    fn is_refused(&self) -> bool {
        self.refused.lock().is_some_and(|at| at.elapsed() < REFUSAL_LASTS)
    }

    /// `server` is any that the agent serves.
    async fn run(
        self: Arc<Self>,
        agents: Arc<Agents>,
        agent: Arc<Member>,
        server: SocketAddr,
        mut queue: mpsc::Receiver<Queued>,
        guesser: Arc<Guesser>,
    ) {
        let (keepalive, meter) = Default::default();
        let request = TunnelRequest { server, inside: Inside::Pushes, source: server.ip(), class: 0, keepalive, meter };
        let Ok((stream, _)) = agents.open(&[agent], request, OPEN_TIMEOUT).await else {
            return *self.refused.lock() = Some(Instant::now());
        };
        tokio::select! {
            _ = write(&stream, &mut queue, Duration::MAX) => {}
            () = self.receive(&stream, &guesser) => {}
        }
        self.promised.lock().clear();
    }

    /// Returns when the stream has ended, or the budget has.
    async fn receive(&self, stream: &Stream, guesser: &Guesser) {
        let mut reader = Reader::default();
        while let Some((origin, notice, body)) =
            timeout(IDLE_AFTER, reader.next(stream)).await.ok().flatten().filter(|_| guesser.left() > 0)
        {
            match notice {
                _ if !self.origins.lock().contains(&origin) => {}
                Notice::Promise(coming, withdrawn) => {
                    let mut promised = self.promised.lock();
                    for target in withdrawn.iter() {
                        promised.remove(&origin.name(target));
                    }
                    for target in coming.iter().take(MAX_PROMISED.saturating_sub(promised.len())) {
                        let token = CancellationToken::new();
                        promised.entry(origin.name(target)).or_insert((token.clone(), token.drop_guard()));
                    }
                }
                Notice::Object { target, accept, head } => {
                    let name = origin.name(&target);
                    let len = body.len() as u64;
                    if let Some((request, response)) =
                        origin.request(&target, &accept, true).zip(Response::parse(&head).complete())
                        && let Some(key) = guesser
                            .cache
                            .insert(&origin.endpoint(), &request, &response, body, unix_millis() - IN_TRANSIT_MS)
                            .await
                    {
                        let mut tally = guesser.tally.lock();
                        tally.begin(name, Instant::now());
                        tally.add(name, len);
                        mark_unused(&guesser.cache, &guesser.tally, key, name);
                    }
                    self.promised.lock().remove(&name);
                }
                _ => {}
            }
        }
    }

    fn send(&self, origin: &Origin, notice: Notice) {
        let _ = self.letters.try_send(((origin.clone().into(), notice, Bytes::new()), None));
    }

    /// If the object has been promised, asks for it to come next, and returns a token that is cancelled when it has.
    pub fn wait_for(&self, Asked { origin, target, .. }: &Asked) -> Option<CancellationToken> {
        let token = self.promised.lock().get(&origin.name(target))?.0.clone();
        self.send(origin, Notice::Want(target.clone()));
        Some(token)
    }

    pub fn got(&self, Asked { origin, target, accept }: Asked, kind: Option<Kind>) {
        self.send(&origin, Notice::Got { target, accept, kind });
    }
}
