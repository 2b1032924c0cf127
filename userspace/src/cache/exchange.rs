//! One GET through the cache: settles which response answers it, asking the server if it must.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::Cache;
use super::authorized::learn_prefix_key;
use super::delivery::{Content, Delivered, Delivery, Replacement};
use super::feed::{feed, push};
use super::known::{Known, is_covered};
use super::lookup::{Found, look_up};
use super::resource::{Endpoint, Resource};
use super::rules::{self, Plan, Timing};
use super::server_rates::Timed;
use super::sides::{CacheStatus, Failure, Incoming, Opening, Reply, Server, age_field};
use crate::activity::{Detail, Forward, NoCacheReason};
use crate::message::{Request, Response};
use crate::metrics::{Meter, Source};
use crate::store::{Description, unix_millis};
use crate::swarm::Survey;

/// A body of this size is worth hanging up on when it turns out that the site has it already.
pub const WORTH_JOINING: u64 = 256 * 1024;

/// A program that tries again after a timeout must not be put back on the download that timed out.
pub const NOT_JOINED_AFTER: Duration = Duration::from_secs(1);

pub enum Outcome<I> {
    Served,
    /// The caller is to pass on the server's response. Its head is given if it has been read.
    Pass(I, Option<Response>, CacheStatus),
    Failed(Failure),
}

/// A step ends the exchange, or goes on with nothing sent to the program yet.
pub type Step<S, T = ()> = ControlFlow<Outcome<<S as Server>::Incoming>, T>;

pub struct Exchange<'a, S: Server, R> {
    pub cache: &'a Cache,
    pub resource: Resource,
    pub request: &'a Request,
    pub server: &'a S,
    pub reply: &'a mut R,
    pub meter: &'a Meter,
    /// What the site had when we last looked, with our turn to ask the server.
    pub survey: Option<Survey>,
    pub status: CacheStatus,
    /// An answer that has outrun the site's copy, until the program is given it.
    pub replacement: Option<Box<Replacement<S::Incoming>>>,
    /// Set once we have hung up on the server for the site's copy. If that fails, we do not again.
    has_joined: bool,
}

/// What the server sent, after any interim responses.
pub struct Answer<I> {
    pub incoming: I,
    pub response: Option<Response>,
    pub timing: Timing,
}

impl<'a, S: Server, R: Reply> Exchange<'a, S, R> {
    pub async fn answer(
        cache: &'a Cache,
        endpoint: &Endpoint,
        request: &'a Request,
        server: &'a S,
        reply: &'a mut R,
        meter: &'a Meter,
    ) -> Outcome<S::Incoming> {
        let resource = cache.resource(request, endpoint).await;
        let status = CacheStatus { sharing: Some(cache.sharing(&resource)), ..cache.status() };
        Self {
            cache,
            resource,
            request,
            server,
            reply,
            meter,
            survey: None,
            status,
            replacement: None,
            has_joined: false,
        }
        .run(endpoint)
        .await
    }

    async fn run(mut self, endpoint: &Endpoint) -> Outcome<S::Incoming> {
        let mut step = if self.resource.is_restricted {
            self.answer_if_permitted().await
        } else {
            self.answer_from_site(endpoint).await
        };
        loop {
            if let Break(outcome) = step {
                return outcome;
            }
            step = self.forward().await;
        }
    }

    async fn answer_from_site(&mut self, endpoint: &Endpoint) -> Step<S> {
        let cache = self.cache;
        let stamp = cache.site.store.stamp(self.resource.key);
        let (survey, found) = look_up(cache, self.request, &self.resource).await;
        let survey = self.survey.insert(survey);
        let (known, status) = match found {
            Found::Nothing => {
                self.status.forwarded =
                    Some(if survey.descriptions().next().is_some() { Forward::Miss } else { Forward::UriMiss });
                return Continue(());
            }
            Found::Stale(known) => {
                self.status.forwarded = Some(Forward::Stale);
                return self.revalidate(known).await;
            }
            Found::Confirmed(known) => {
                let confirmed = known.description.was_confirmed();
                (known, CacheStatus { forwarded: Some(Forward::Stale), confirmed, collapsed: true, ..self.status })
            }
            Found::Fresh(known) => {
                let settled = survey.holdings.settled_piece(&known.description).filter(|_| survey.offers.is_empty());
                if let Some(body) = settled.and_then(|piece| cache.site.store.in_memory(piece)) {
                    cache.microcache.add((self.request, endpoint), stamp, &known, body, self.status, cache.freshness());
                }
                let forwarded = (!known.is_covered).then_some(Forward::Partial);
                (known, CacheStatus { forwarded, ..self.status })
            }
        };
        // A peer may have had the server confirm a version that we hold too.
        let ours = survey.holdings.descriptions().filter(|ours| ours.version == known.description.version);
        if ours.map(|ours| ours.validated).max().is_some_and(|ours| ours < known.description.validated) {
            self.renew(known.description.clone()).await;
        }
        self.serve(&known, known.description.clone(), status).await?;
        self.status.forwarded = Some(Forward::Miss);
        Continue(())
    }

    async fn forward(&mut self) -> Step<S> {
        if let Some(replacement) = self.replacement.take() {
            return Box::pin(self.take_replacement(*replacement)).await;
        }
        // A new connection is not worth its round trip for an answer that will not be kept.
        let answer = self.ask(self.request, !self.cache.site.is_hit_for_pass(&self.resource.key)).await?;
        self.take(answer).await
    }

    pub async fn ask(&mut self, request: &Request, clean: bool) -> Step<S, Answer<S::Incoming>> {
        let sent = unix_millis();
        let mut incoming = match self.server.send(request, clean).await {
            Ok(incoming) => incoming,
            Err(failure) => return Break(Outcome::Failed(failure)),
        };
        loop {
            let response = incoming.head().await;
            let Some(interim) = response.as_ref().filter(|response| response.is_interim()) else {
                return Continue(Answer { incoming, response, timing: Timing { sent, received: unix_millis() } });
            };
            if self.reply.interim(interim).await.is_err() {
                return Break(Outcome::Failed(Failure::ProgramGone));
            }
        }
    }

    pub async fn renew(&mut self, description: Arc<Description>) {
        let key = self.resource.key;
        let _ = self.cache.site.store.off_thread(move |store| store.renew(key, description)).await;
    }

    /// Stores the server's answer while the program reads it, or has it passed on.
    pub async fn take(&mut self, Answer { mut incoming, response, timing }: Answer<S::Incoming>) -> Step<S> {
        let site = &self.cache.site;
        let key = self.resource.key;
        let status = self.status;
        let Some(response) = response else { return Break(Outcome::Pass(incoming, None, status)) };
        let described = incoming.length().and_then(|length| {
            let (description, start) = rules::describe(self.request, &response, length, &self.resource, timing)?;
            if description.digest.is_some() && response.status == 206 {
                return Err(NoCacheReason::Digest);
            }
            if self.resource.is_restricted && start > 0 {
                return Err(NoCacheReason::Range);
            }
            Ok((rules::kept(&Arc::new(description)), start..length.map_or(u64::MAX, |length| start + length)))
        });
        // A server's error, or its answer to one program's condition, credentials or pace, says nothing about the next.
        if rules::is_about_the_resource(response.status) {
            site.set_shareable(key, described.is_ok());
        }
        let mut content = match described
            .and_then(|described| if incoming.is_clean() { Ok(described) } else { Err(NoCacheReason::Connection) })
        {
            Ok((description, wanted)) => Content { description, response: &response, wanted },
            Err(why) => {
                self.cache.report(key, &response);
                return Break(Outcome::Pass(incoming, Some(response), status.not_cached(why)));
            }
        };
        let opening = match self.resource.is_restricted {
            true => learn_prefix_key(Arc::make_mut(&mut content.description), &mut incoming).await,
            false => Bytes::new(),
        };
        if self.site_has(&content).await {
            drop(incoming);
            let status = CacheStatus { collapsed: true, ..status };
            return ended::<S>(Delivery::new(self, content, Opening::Relayed(&response), status).run(None).await);
        }

        let latency = Duration::from_millis(timing.received.saturating_sub(timing.sent).max(0) as u64);
        let incoming = Timed::new(incoming, &self.cache.server_rates, self.resource.origin(), latency);
        self.store_and_deliver(content, incoming, opening, status).await
    }

    async fn take_replacement(&mut self, replacement: Replacement<S::Incoming>) -> Step<S> {
        let Replacement { mut incoming, response, description, survey } = replacement;
        self.survey = survey;
        let mut description = rules::kept(&Arc::new(description));
        let opening = match self.resource.is_restricted {
            true => learn_prefix_key(Arc::make_mut(&mut description), &mut incoming).await,
            false => Bytes::new(),
        };
        let wanted = 0..description.length.unwrap_or(u64::MAX);
        let content = Content { description, response: &response, wanted };
        self.store_and_deliver(content, incoming, opening, self.status.hedged()).await
    }

    /// Begins the download of `content`, whose `opening` has been read from `incoming` already.
    async fn store_and_deliver(
        &mut self,
        content: Content<'_>,
        incoming: impl Incoming,
        opening: Bytes,
        status: CacheStatus,
    ) -> Step<S> {
        let site = &self.cache.site;
        let key = self.resource.key;
        let response = content.response;
        let description = content.description.clone();
        let wanted = content.wanted.clone();
        let (feeder, reader) = site.begin(key, description, wanted.clone(), Source::Wan, wanted.start);
        self.survey = None;
        let stored = reader.download().body.is_some();
        let detail = (!stored)
            .then(|| if site.store.usage().failure.is_some() { NoCacheReason::Disk } else { NoCacheReason::NoRoom });
        let status = CacheStatus { stored, detail: detail.map(Detail::NotCached).or(status.detail), ..status };
        if self.cache.observations.get(&key).has_bad_copy {
            self.cache.observations.update(key, |observed| observed.has_bad_copy = false);
        }
        push(&incoming, &feeder, opening);
        feed(incoming, feeder, 0).await;
        ended::<S>(Delivery::new(self, content, Opening::Relayed(response), status).run(Some(reader)).await)
    }

    /// Whether the site has, or is fetching, the content that the server has begun to send us.
    async fn site_has(&mut self, Content { description, wanted, .. }: &Content<'_>) -> bool {
        let has_all = |survey: &mut Survey| {
            survey.ignore_stalled(NOT_JOINED_AFTER);
            is_covered(survey, description.version, wanted)
        };

        let is_checkable = description.version.is_named() && description.length.is_some();
        let has_bad_copy = self.cache.observations.get(&self.resource.key).has_bad_copy;
        if !is_checkable || wanted.end - wanted.start < WORTH_JOINING || self.has_joined || has_bad_copy {
            return false;
        }
        // Without the turn, we may be one of several that have just got this answer.
        if self.survey.as_ref().is_none_or(|survey| !survey.exclusive || survey.has_gaps) {
            self.survey = None;
            self.survey = Some(self.cache.site.survey(self.resource.key, has_all).await);
        }
        self.has_joined = self.survey.as_mut().is_some_and(has_all);
        self.has_joined
    }

    /// Answers with `shown`, whose content is kept under `description`.
    pub async fn serve(&mut self, shown: &Known, description: Arc<Description>, mut status: CacheStatus) -> Step<S> {
        let response = &shown.response;
        let wanted = shown.wanted();
        let age = rules::age(&shown.description, unix_millis());
        let whole = description.length;
        status.ttl = (!self.resource.is_restricted).then(|| self.cache.freshness().ttl(self.request, response, age));
        let mut extra = vec![age_field(age)];
        let (code, length) = match shown.plan {
            Plan::NotModified => (Some((304, "Not Modified")), None),
            Plan::Whole => (None, whole),
            Plan::Part(_) => {
                let range = format!("bytes {}-{}/{}", wanted.start, wanted.end - 1, whole.unwrap_or_default());
                extra.push(("Content-Range", range));
                (Some((206, "Partial Content")), Some(wanted.end - wanted.start))
            }
        };
        let opening = Opening::Stored { response, status: code, extra, length };
        ended::<S>(Delivery::new(self, Content { description, response, wanted }, opening, status).run(None).await)
    }
}

fn ended<S: Server>(delivered: Delivered) -> Step<S> {
    match delivered {
        Delivered::Whole => Break(Outcome::Served),
        Delivered::Failed(failure) => Break(Outcome::Failed(failure)),
        Delivered::NothingSent => Continue(()),
    }
}
