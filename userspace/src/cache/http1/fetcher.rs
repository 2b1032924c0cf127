//! Requests of our own. They go through the same rules, site and store as a program's.

use std::io;

use bytes::Bytes;

use super::upstream::Upstream;
use crate::activity::{Detail, NoCacheReason};
use crate::cache::exchange::{Exchange, Outcome};
use crate::cache::rules::{self, Freshness, Timing};
use crate::cache::sides::{CacheStatus, Data, Dial, Incoming, Opening, Reply};
use crate::cache::{Cache, Endpoint, Route, Tap, pour};
use crate::message::{Request, Response};
use crate::metrics::{Meter, Source};
use crate::store::{CacheKey, Span, unix_millis};
use crate::swarm::{Arrived, Ending};

/// The head of a response that the cache has or is storing.
pub struct Head {
    /// With its `Age`.
    pub response: Response,
    pub length: Option<u64>,
    /// It was whole on this host before, so nothing but a confirmation has been fetched.
    pub was_here: bool,
    /// It can answer a request without the server.
    pub is_fresh: bool,
}

/// Takes a body that is being fetched. To return false is to give it up.
pub trait Intake: Send {
    fn begin(&mut self, head: Head) -> bool;

    fn data(&mut self, bytes: Bytes) -> impl Future<Output = bool> + Send;

    /// For a response that may not be cached, what is to read its body all the same.
    fn tap_unfit(&mut self, response: &Response) -> Option<Tap>;
}

#[derive(Debug, thiserror::Error)]
pub enum NotKept {
    #[error("the server cannot be reached or verified, or has broken off")]
    Failed,
    #[error("it was given up")]
    GivenUp,
    /// With the response, if there was one.
    #[error("it may not be cached ({0})")]
    Unfit(&'static str, Option<Box<Response>>),
}

/// One connection to a server, which is made when it is first needed.
pub struct Fetcher(Upstream<Route>);

struct Sink<'a, I> {
    request: &'a Request,
    intake: &'a mut I,
    began: i64,
    freshness: Freshness,
    /// Why the rest is not wanted.
    refusal: Option<NotKept>,
}

impl<I: Intake> Reply for Sink<'_, I> {
    async fn interim(&mut self, _: &Response) -> io::Result<()> {
        Ok(())
    }

    fn begin(&mut self, opening: &Opening<'_>, status: &CacheStatus) {
        let (response, length) = match opening {
            Opening::Relayed(response) => {
                (Some((*response).clone()), response.fields.one("content-length").and_then(crate::message::number))
            }
            Opening::Stored { response, extra, length, .. } => {
                let extra = extra.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes()));
                (Response::build(response.status, response.reason(), response.fields.iter().chain(extra)), *length)
            }
        };
        let is_kept = status.stored || matches!(opening, Opening::Stored { .. }) || status.collapsed;
        let Some(response) = response.filter(|_| is_kept) else {
            return self.refusal = Some(NotKept::Unfit("the store has no room for it", None));
        };
        let age = rules::initial_age(&response, Timing { sent: self.began, received: unix_millis() });
        let was_here = (status.forwarded.is_none() || status.confirmed) && status.detail.is_none();
        let head = Head { is_fresh: self.freshness.is_fresh(self.request, &response, age), response, length, was_here };
        self.refusal = (!self.intake.begin(head)).then_some(NotKept::GivenUp);
    }

    async fn data(&mut self, spans: &[Span]) -> io::Result<u64> {
        let bytes = match spans.first().filter(|_| self.refusal.is_none()) {
            Some(span) => span.load().await.unwrap_or_default(),
            None => Bytes::new(),
        };
        let len = bytes.len() as u64;
        if len > 0 && !self.intake.data(bytes).await {
            self.refusal = Some(NotKept::GivenUp);
        }
        if self.refusal.is_some() { Err(io::ErrorKind::BrokenPipe.into()) } else { Ok(len) }
    }

    async fn end(&mut self, _: Option<Bytes>) -> io::Result<()> {
        Ok(())
    }
}

impl Fetcher {
    pub fn new(route: Route) -> Self {
        Self(Upstream::new(route, None))
    }

    /// Brings the answer to a GET into this host's store. Its key is returned whatever happens.
    pub async fn fetch(
        &mut self,
        cache: &Cache,
        request: &Request,
        intake: &mut impl Intake,
    ) -> (CacheKey, Result<(), NotKept>) {
        let route = &self.0.dial;
        let meter = Meter::default();
        let key = cache.resource(request, &route.endpoint).await.key;
        if let Some(why) =
            cache.bypass(request).or(rules::has_credentials(request).then_some(NoCacheReason::Credentials))
        {
            return (key, Err(NotKept::Unfit(why.word(), None)));
        }
        let mut sink = Sink { request, intake, began: unix_millis(), freshness: cache.freshness(), refusal: None };
        let mut outcome = Box::pin(Exchange::answer(cache, &route.endpoint, request, &self.0, &mut sink, &meter)).await;
        if let Outcome::Pass(incoming, Some(response), _) = &mut outcome {
            let mut tap = sink.intake.tap_unfit(response).filter(|_| incoming.length().is_ok());
            while tap.is_some()
                && let Ok(Data::More(bytes)) = incoming.data().await
            {
                pour(&mut tap, &bytes);
            }
        }
        if let Some(link) = self.0.idle_slot.0.lock().as_mut() {
            if let Some(source) = link.stream.source() {
                route.trust(link.seen, source);
            }
            // A request of ours may be sent again if the server has closed meanwhile.
            link.step = super::link::Step::StandIn;
        }
        let fetched = match (outcome, sink.refusal) {
            (_, Some(refusal)) => Err(refusal),
            (Outcome::Served, _) => Ok(()),
            (Outcome::Pass(_, response, status), _) => {
                Err(NotKept::Unfit(status.detail.map_or("not HTTP", Detail::word), response.map(Box::new)))
            }
            (Outcome::Failed(_), _) => Err(NotKept::Failed),
        };
        (key, fetched)
    }
}

impl Cache {
    /// Stores a whole response that another member fetched, no earlier than the Unix millisecond `since`.
    /// It can be read once this returns. There is no key if it may not be stored, or is here already.
    pub async fn insert(
        &self,
        endpoint: &Endpoint,
        request: &Request,
        response: &Response,
        body: Bytes,
        since: i64,
    ) -> Option<CacheKey> {
        let resource = self.resource(request, endpoint).await;
        let length = body.len() as u64;
        let now = unix_millis();
        let is_unfit = self.bypass(request).is_some() || resource.is_restricted || response.status == 206;
        let described =
            rules::describe(request, response, Some(length), &resource, Timing { sent: since, received: now });
        let description = rules::kept(&described.ok().filter(|_| !is_unfit)?.0.into());
        let key = resource.key;
        // An agent's copy may be from before a change that a program here has made.
        if self.observations.get(&key).written.is_some() {
            return None;
        }
        let holdings = self.site.holdings(key).await;
        if holdings.of(description.version, false).any(|(extent, _)| extent.start == 0 && extent.end == length) {
            let _ = self.site.store.off_thread(move |store| store.renew(key, description)).await;
            return None;
        }
        let (feeder, _reader) = self.site.begin(key, description, 0..length, Source::Wan, 0);
        feeder.push([Arrived::Bytes(body)]);
        feeder.end(Ending::Complete(None));
        self.site.announce(key);
        Some(key)
    }

    /// Whether the server's last answer to `request` could not be kept.
    pub async fn is_known_unfit(&self, endpoint: &Endpoint, request: &Request) -> bool {
        self.site.is_hit_for_pass(&self.resource(request, endpoint).await.key)
    }
}
