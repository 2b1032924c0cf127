//! Finds the nearest source of a delivery's next byte: this host, then its peers, then the server.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::hedge::Winner;
use super::reserve::{Reserved, later_gaps};
use super::{Content, Delivery};
use crate::cache::feed::feed;
use crate::cache::rules;
use crate::cache::sides::{Failure, Incoming, Reply, Server};
use crate::fleet::NodeId;
use crate::message::{Request, Response};
use crate::metrics::Source;
use crate::swarm::{Download, Extent, Holding, Supply, Survey, first_gap, gap_end};

/// An open source of bytes.
pub struct Tap {
    pub supply: Supply,
    pub origin: Origin,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    /// The store, or a download that another program began.
    Here,
    /// Our download from peers, by this one's chunk list.
    Peer(NodeId),
    /// Our own request.
    Server,
    /// Our own request, whose answer has waited unread. The server may have given up on it meanwhile.
    Reserved,
    /// Our own request in place of slow peers, who take over again if it fails.
    Hedge,
}

/// Why the server did not send a range.
pub enum RangeError {
    /// It may next time.
    Failed(Failure),
    /// It has another version, or will not send this one.
    Refused,
}

impl Tap {
    /// Whether the content ends where this tap does, when nobody knew its length beforehand.
    pub fn runs_to_the_end(&self) -> bool {
        matches!(&self.supply, Supply::Arriving(reader) if reader.download().range.end == u64::MAX)
    }

    /// The trailers that follow the content at `end`.
    pub fn trailers(&self, end: u64) -> Option<Bytes> {
        let Supply::Arriving(reader) = &self.supply else { return None };
        reader.download().trailers().filter(|_| reader.download().range.end == end)
    }
}

/// The sources that have let a delivery down at its present position.
#[derive(Default)]
pub struct FailedSources {
    stored: bool,
    downloads: Vec<Arc<Download>>,
    members: Vec<NodeId>,
    /// One of them may yet go on.
    pub has_stalled: bool,
}

impl FailedSources {
    pub fn add(&mut self, tap: &Tap, has_stalled: bool) {
        self.has_stalled |= has_stalled;
        match &tap.supply {
            Supply::Stored { .. } => self.stored = true,
            Supply::Arriving(reader) => self.downloads.push(reader.download().clone()),
        }
        if let Origin::Peer(node) = tap.origin {
            self.members.push(node);
        }
    }

    fn remove_from(&self, survey: &mut Survey, position: u64) {
        survey.holdings.retain(!self.stored, |download| !self.downloads.iter().any(|ours| Arc::ptr_eq(ours, download)));
        survey.offers.retain_mut(|offer| {
            if !self.members.contains(&offer.member.node) {
                return true;
            }
            // Another program there may have replaced the download that stalled.
            offer.extents.retain(|extent| self.has_stalled && extent.start > position);
            !offer.extents.is_empty()
        });
    }
}

impl<S: Server, R: Reply> Delivery<'_, '_, S, R> {
    /// `None` means that we have learned something, and must look again.
    pub(super) async fn find(&mut self) -> Result<Option<Tap>, Failure> {
        if self.sent.is_damaged() {
            self.exchange.survey = None;
            return self.fetch_again().await.map(Some);
        }
        let site = &self.exchange.cache.site;
        let key = self.exchange.resource.key;
        let version = self.content.description.version;
        let position = self.content.wanted.start;
        let failed = &mut self.failed;
        let must_reserve = self.head.is_some() && version.is_validated();
        let needed = if must_reserve { self.content.wanted.end } else { position + 1 };
        let has_next = |survey: &mut Survey| {
            failed.remove_from(survey, position);
            failed.has_stalled |= survey.ignore_stalled(self.stall_timeout);
            first_gap(&survey.extents(version), position) >= needed || survey.length(version) == Some(position)
        };
        let mut survey = match self.exchange.survey.take() {
            Some(survey) => survey,
            None => site.survey(key, has_next).await,
        };
        let Content { description, wanted: Range { end, .. }, .. } = &mut self.content;
        if let (None, Some(length)) = (description.length, survey.length(version)) {
            Arc::make_mut(description).length = Some(length);
            *end = length.min(*end);
        }
        if position >= *end {
            return Ok(None);
        }
        self.gaps = if must_reserve { later_gaps(&survey.extents(version), &(position..*end)) } else { Vec::new() };

        let held =
            survey.holdings.of(version, false).filter_map(|(extent, holding)| Some((extent.reach(position)?, holding)));
        if let Some((_, holding)) = held.max_by_key(|(reach, _)| *reach) {
            if matches!(holding, Holding::Stored(_)) && !rules::is_prefetch(self.exchange.request) {
                site.store.touch(key);
            }
            let supply = site.open(&holding, position);
            if !self.content.description.has_ranges
                && let Some(body) = site.body(&holding)
            {
                body.mark_irreplaceable();
            }
            self.failed.stored |= supply.is_none();
            return Ok(supply.map(|supply| Tap { supply, origin: Origin::Here }));
        }

        let here: Vec<Extent> = survey.holdings.of(version, false).map(|(extent, _)| extent).collect();
        let lacking = position..gap_end(&here, position, *end);
        match self.hedge_before_pull(&mut survey, &lacking).await {
            Some(Winner::Tap(tap)) => return Ok(Some(tap)),
            Some(Winner::Replacement) => {
                if let Some(replacement) = &mut self.exchange.replacement {
                    replacement.survey = Some(survey);
                }
                // With nothing sent, this ends the delivery and not the exchange.
                return Err(Failure::Broken);
            }
            None => {}
        }
        match site.pull(key, &self.content.description, lacking, &survey.offers, self.stall_timeout).await {
            Ok((node, reader)) => Ok(Some(Tap { supply: Supply::Arriving(reader), origin: Origin::Peer(node) })),
            Err(Some(node)) => {
                self.failed.members.push(node);
                Ok(None)
            }
            Err(None) if version.is_validated() => self.fetch_gap(survey).await.map(Some),
            Err(None) => {
                drop(survey);
                self.fetch_again().await.map(Some)
            }
        }
    }

    /// Gets from the server the range that the site lacks.
    async fn fetch_gap(&mut self, survey: Survey) -> Result<Tap, Failure> {
        let description = self.content.description.clone();
        let position = self.content.wanted.start;
        let reserved = self.reserved.extract_if(.., |reserved| reserved.range.contains(&position)).next();
        let origin = if reserved.is_some() { Origin::Reserved } else { Origin::Server };
        let end = match &reserved {
            Some(reserved) => reserved.range.end,
            None => gap_end(&survey.extents(description.version), position, self.content.wanted.end),
        };
        // Others can follow the download at once, and need not wait for the server's answer.
        let site = &self.exchange.cache.site;
        let (feeder, reader) =
            site.begin(self.exchange.resource.key, description, position..end, Source::Wan, position);
        drop(survey);

        let answered = match reserved {
            Some(reserved) => Ok(reserved),
            None => ask_for_range(self.exchange.server, self.exchange.request, &self.content, position..end).await,
        };
        match answered {
            Ok(Reserved { body_start, incoming, .. }) => {
                feed(incoming, feeder, position - body_start).await;
                Ok(Tap { supply: Supply::Arriving(reader), origin })
            }
            Err(RangeError::Failed(failure)) => Err(failure),
            Err(refused @ RangeError::Refused) => {
                drop((feeder, reader));
                self.give_up_part(&refused).await;
                self.fetch_again().await
            }
        }
    }

    /// Removes a part whose rest is refused, since that would happen to the next delivery too.
    pub(super) async fn give_up_part(&mut self, error: &RangeError) {
        if matches!(error, RangeError::Refused) {
            self.exchange.cache.forget(self.exchange.resource.key, Some(self.content.description.version)).await;
        }
    }
}

/// Has the server begin to send `range` of exactly this `content`.
pub async fn ask_for_range<S: Server>(
    server: &S,
    request: &Request,
    content: &Content<'_>,
    range: Range<u64>,
) -> Result<Reserved<S::Incoming>, RangeError> {
    let request = rules::range_request(request, content.response, &range).ok_or(RangeError::Failed(Failure::Broken))?;
    let (incoming, answer) = ask(server, &request).await.map_err(RangeError::Failed)?;
    let lengths = content.description.length.zip(incoming.length().ok());
    let body_start = lengths.and_then(|(whole, length)| rules::continues(content.response, whole, &answer, length));
    match body_start.filter(|start| *start <= range.start) {
        Some(body_start) => Ok(Reserved { range, body_start, incoming }),
        None if matches!(answer.status, 408 | 429 | 500..) => Err(RangeError::Failed(Failure::Broken)),
        None => Err(RangeError::Refused),
    }
}

/// Sends a request of our own, and returns its final response.
pub async fn ask<S: Server>(server: &S, request: &Request) -> Result<(S::Incoming, Response), Failure> {
    let mut incoming = server.send(request, true).await?;
    loop {
        let response = incoming.head().await.ok_or(Failure::Broken)?;
        if !response.is_interim() {
            return if incoming.is_clean() { Ok((incoming, response)) } else { Err(Failure::Broken) };
        }
    }
}
