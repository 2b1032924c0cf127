//! Tries the server in place of slow peers. The peers are left only once the server has shown that it is faster.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::TryFutureExt;
use tokio::time::timeout;

use super::Delivery;
use super::race::{REVIEW_INTERVAL, Work, has_fallen_behind};
use super::reserve::Reserved;
use super::resume::ask_again;
use super::sources::{Origin, RangeError, Tap, ask, ask_for_range};
use super::trial::{Buffered, Candidate, Trial, Unusable};
use crate::cache::feed::feed;
use crate::cache::rules::{self, Timing};
use crate::cache::sides::{CacheStatus, Incoming, Reply, Server};
use crate::config::Preference;
use crate::fleet::Member;
use crate::message::Response;
use crate::metrics::Source;
use crate::store::{Description, Version, unix_millis};
use crate::swarm::{Download, Estimate, Offer, PullStatus, Supply, Survey};

/// How long a delivery stays with its peers after the server has lost. It doubles each time.
const MIN_BACKOFF: Duration = Duration::from_secs(10);
const MAX_BACKOFF: Duration = Duration::from_secs(600);
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(5);

/// How a delivery goes on when the server has won.
pub enum Winner {
    Tap(Tap),
    /// The exchange has a [`Replacement`], and nothing has been sent.
    Replacement,
}

/// The server's answer to the program's own request, which the program gets in place of the site's copy.
pub struct Replacement<I> {
    pub incoming: Buffered<I>,
    pub response: Response,
    pub description: Description,
    /// It holds the turn with the key until the download has begun.
    pub survey: Option<Survey>,
}

/// One delivery's history with hedges.
#[derive(Default)]
pub struct Hedging {
    backoff: Duration,
    lost_at: Option<Instant>,
    review: Option<Review>,
}

/// How a server that has won is doing against the peers that it replaced.
struct Review {
    peers: Estimate,
    from: u64,
    waited: Duration,
}

impl Hedging {
    /// Leaves the server alone for a while.
    pub fn lose(&mut self) {
        self.backoff = (2 * self.backoff).clamp(MIN_BACKOFF, MAX_BACKOFF);
        self.lost_at = Some(Instant::now());
    }
}

/// What the server is asked for.
#[derive(Clone, Copy)]
enum Method {
    Range,
    /// The program's own request, before its first byte.
    OwnRequest,
    /// All of the content again, whose start must be what has been sent.
    Again,
}

impl From<RangeError> for Unusable {
    fn from(error: RangeError) -> Self {
        match error {
            RangeError::Failed(_) => Self::Failed,
            RangeError::Refused => Self::Refused,
        }
    }
}

impl<S: Server, R: Reply> Delivery<'_, '_, S, R> {
    /// Before a pull of `lacking`: passes over the peers that are known to be slower than the server, and tries the
    /// server if no others have the next byte.
    pub(super) async fn hedge_before_pull(&mut self, survey: &mut Survey, lacking: &Range<u64>) -> Option<Winner> {
        let speeds = &self.exchange.cache.site.speeds;
        let version = self.content.description.version;
        let reach = |offer: &Offer| {
            let extents = offer.extents.iter().filter(|_| offer.description.version == version);
            extents.filter_map(|extent| extent.reach(lacking.start)).max()
        };
        let slow = || survey.offers.iter().filter(|offer| reach(offer).is_some() && speeds.is_slow(&offer.member));
        let peers = speeds.of_slow(slow().map(|offer| &*offer.member))?;
        let held_until = slow().flat_map(|offer| &offer.extents).map(|extent| extent.end).max()?;
        let end = slow().filter_map(reach).max()?.min(lacking.end);
        let method = self.hedge_method(peers, held_until.min(end))?;
        if survey.offers.iter().any(|offer| reach(offer).is_some() && !speeds.is_slow(&offer.member)) {
            survey.offers.retain(|offer| !speeds.is_slow(&offer.member));
            return None;
        }
        Box::pin(self.hedge(method, end, || Some(peers))).await
    }

    /// During a `pull` that fills `download`: tries the server if all that have the next chunks are slow.
    pub(super) async fn hedge_pull(
        &mut self,
        download: &Download,
        pull: &PullStatus,
        holders: &[Arc<Member>],
        held_until: u64,
    ) -> Option<Winner> {
        let site = &self.exchange.cache.site;
        let estimate = || site.speeds.of_slow(holders.iter().map(Arc::as_ref));
        let end = download.range.end.min(self.content.wanted.end);
        let method = self.hedge_method(estimate()?, held_until.min(end))?;
        let _alone = pull.hedging.try_lock().ok()?;
        let peers = || estimate().filter(|_| !download.has_ended());
        let winner = Box::pin(self.hedge(method, end, peers)).await?;
        if let Method::Range = method {
            pull.replaced.cancel();
            site.announce(self.exchange.resource.key);
        }
        Some(winner)
    }

    /// How to ask the server, if it may give the bytes before `end` sooner than `peers`.
    fn hedge_method(&self, peers: Estimate, end: u64) -> Option<Method> {
        let cache = self.exchange.cache;
        let is_backing_off = self.hedging.lost_at.is_some_and(|at| at.elapsed() < self.hedging.backoff);
        if cache.site.preference() == Preference::Bytes || rules::is_prefetch(self.exchange.request) || is_backing_off {
            return None;
        }
        let length = self.content.description.length?;
        let method = match self.content.description.version {
            Version::Validated(_) => Method::Range,
            _ if self.head.is_some() && self.content.wanted == (0..length) => Method::OwnRequest,
            Version::Digest(_) if self.head.is_none() && self.content.reaches_the_end() => Method::Again,
            // Another response may differ after the part that can be compared.
            _ => return None,
        };
        let server = cache.server_rates.get(self.exchange.resource.origin(), Instant::now());
        self.work(end).is_worth_a_hedge(peers, server).then_some(method)
    }

    fn work(&self, end: u64) -> Work {
        let position = self.content.wanted.start;
        let repeated = if self.content.description.has_ranges { 0 } else { position };
        Work { wanted: end.saturating_sub(position), repeated }
    }

    async fn hedge(&mut self, method: Method, end: u64, peers: impl Fn() -> Option<Estimate>) -> Option<Winner> {
        let origin = self.exchange.resource.origin().to_owned();
        let before = peers()?;
        let trial = |work| Trial { cache: self.exchange.cache, origin: &origin, work, peers: &peers };
        let part = trial(self.work(end));
        let rest = trial(self.work(self.content.wanted.end));
        let winner = match method {
            Method::Range => self.try_range(part, end).await.map(Winner::Tap),
            Method::OwnRequest => self.try_own_request(rest).await.map(|()| Winner::Replacement),
            Method::Again => self.try_again(rest).await.map(Winner::Tap),
        };
        if winner.is_some() {
            let from = self.content.wanted.start;
            self.hedging.review = Some(Review { peers: peers().unwrap_or(before), from, waited: Duration::ZERO });
        } else {
            self.hedging.lose();
        }
        winner
    }

    async fn try_range(&mut self, trial: Trial<'_, impl Fn() -> Option<Estimate>>, end: u64) -> Option<Tap> {
        let position = self.content.wanted.start;
        let asking = ask_for_range(self.exchange.server, self.exchange.request, &self.content, position..end);
        let candidate = |Reserved { body_start, incoming, .. }| Candidate {
            incoming,
            work: Work { wanted: end - position, repeated: position - body_start },
            context: (),
        };
        let Candidate { incoming, work, .. } = trial.run(asking.map_ok(candidate).err_into()).await?;
        let description = self.content.description.clone();
        let site = &self.exchange.cache.site;
        let (feeder, reader) =
            site.begin(self.exchange.resource.key, description, position..end, Source::Wan, position);
        if let Some((_, status)) = &mut self.head {
            *status = CacheStatus { stored: reader.download().body.is_some(), ..status.hedged() };
        }
        feed(incoming, feeder, work.repeated).await;
        Some(Tap { supply: Supply::Arriving(reader), origin: Origin::Hedge })
    }

    async fn try_own_request(&mut self, trial: Trial<'_, impl Fn() -> Option<Estimate>>) -> Option<()> {
        let server = self.exchange.server;
        let request = self.exchange.request;
        let resource = &self.exchange.resource;
        let status = self.content.response.status;
        let work = trial.work;
        let asking = async move {
            let sent = unix_millis();
            let (incoming, response) = ask(server, request).await.map_err(|_| Unusable::Failed)?;
            let length = incoming.length().map_err(|_| Unusable::Refused)?;
            let timing = Timing { sent, received: unix_millis() };
            match rules::describe(request, &response, length, resource, timing) {
                Ok((description, 0)) if response.status == status && status != 206 => {
                    Ok(Candidate { incoming, work, context: (response, description) })
                }
                _ if response.status == 429 || response.status >= 500 => Err(Unusable::Failed),
                _ => Err(Unusable::Refused),
            }
        };
        let Candidate { incoming, context: (response, description), .. } = trial.run(asking).await?;
        self.exchange.replacement = Some(Box::new(Replacement { incoming, response, description, survey: None }));
        Some(())
    }

    async fn try_again(&mut self, trial: Trial<'_, impl Fn() -> Option<Estimate>>) -> Option<Tap> {
        let sent = self.hash_of_sent().await.ok()?;
        let work = trial.work;
        let asking = ask_again(self.exchange.server, self.exchange.request, &self.content);
        let asking = asking.map_ok(|incoming| Candidate { incoming, work, context: () }).map_err(|_| Unusable::Refused);
        let Candidate { incoming, .. } = trial.run(asking).await?;
        let tap = timeout(CATCH_UP_TIMEOUT, self.continue_with(incoming, sent)).await.ok()?.ok()?;
        Some(Tap { origin: Origin::Hedge, ..tap })
    }

    /// How much longer a server that has won is waited for until it is compared with the peers again.
    pub(super) fn until_review(&self) -> Duration {
        REVIEW_INTERVAL.saturating_sub(self.hedging.review.as_ref().map_or(Duration::ZERO, |review| review.waited))
    }

    /// Notes a wait for a server that has won, and says whether to stay with it.
    pub(super) fn review_hedge(&mut self, waited: Duration) -> bool {
        let Some(review) = &mut self.hedging.review else { return true };
        review.waited += waited;
        if review.waited < REVIEW_INTERVAL {
            return true;
        }
        let rates = &self.exchange.cache.server_rates;
        let position = self.content.wanted.start;
        let bytes = position - std::mem::replace(&mut review.from, position);
        let took = std::mem::take(&mut review.waited);
        let server = Estimate { latency: Duration::ZERO, rate: rates.hedges() * bytes as f64 / took.as_secs_f64() };
        let is_behind = has_fallen_behind(server, review.peers);
        if is_behind {
            rates.record(self.exchange.resource.origin(), server, took, Instant::now());
        }
        !is_behind
    }
}
