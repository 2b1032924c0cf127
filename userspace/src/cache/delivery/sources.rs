//! Finds the nearest source of a delivery's next byte: this host, then its peers, then the server.

use std::ops::Range;
use std::sync::Arc;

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
}

impl Tap {
    /// Whether the content ends where this tap does, when nobody knew its length beforehand.
    pub fn runs_to_the_end(&self) -> bool {
        matches!(&self.supply, Supply::Arriving(reader) if reader.download().range.end == u64::MAX)
    }
}

/// The sources that have let a delivery down at its present position.
#[derive(Default)]
pub struct Shunned {
    stored: bool,
    downloads: Vec<Arc<Download>>,
    members: Vec<NodeId>,
    /// One of them may yet go on.
    pub has_stalled: bool,
}

impl Shunned {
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

    fn remove_from(&self, survey: &mut Survey) {
        survey.holdings.retain(!self.stored, |download| !self.downloads.iter().any(|ours| Arc::ptr_eq(ours, download)));
        survey.offers.retain(|offer| !self.members.contains(&offer.member.node));
    }
}

impl<S: Server, R: Reply> Delivery<'_, '_, S, R> {
    /// `None` means that we have learned something, and must look again.
    pub(super) async fn find(&mut self) -> Result<Option<Tap>, Failure> {
        let (site, key) = (&self.exchange.cache.site, self.exchange.resource.key);
        let (version, position, shunned) =
            (self.content.description.version, self.content.wanted.start, &mut self.shunned);
        let has_next = |survey: &mut Survey| {
            shunned.remove_from(survey);
            shunned.has_stalled |= survey.ignore_stalled(self.patience);
            first_gap(&survey.extents(version), position) > position || survey.length(version) == Some(position)
        };
        let survey = match self.exchange.survey.take() {
            Some(survey) => survey,
            None => site.survey(key, has_next).await,
        };
        let Content { description, wanted: Range { end, .. }, .. } = &mut self.content;
        if let (None, Some(length)) = (description.length, survey.length(version)) {
            (Arc::make_mut(description).length, *end) = (Some(length), length.min(*end));
        }
        if position >= *end {
            return Ok(None);
        }

        let held =
            survey.holdings.of(version, false).filter_map(|(extent, holding)| Some((extent.reach(position)?, holding)));
        if let Some((_, holding)) = held.max_by_key(|(reach, _)| *reach) {
            if matches!(holding, Holding::Stored(_)) && !rules::is_prefetch(self.exchange.request) {
                site.store.touch(key);
            }
            let supply = site.open(&holding, position);
            self.shunned.stored |= supply.is_none();
            return Ok(supply.map(|supply| Tap { supply, origin: Origin::Here }));
        }

        let here: Vec<Extent> = survey.holdings.of(version, false).map(|(extent, _)| extent).collect();
        let lacking = position..gap_end(&here, position, *end);
        match site.pull(key, &self.content.description, lacking, &survey.offers, self.patience).await {
            Ok((node, reader)) => Ok(Some(Tap { supply: Supply::Arriving(reader), origin: Origin::Peer(node) })),
            Err(Some(node)) => {
                self.shunned.members.push(node);
                Ok(None)
            }
            Err(None) if version.is_validated() => self.fetch_gap(survey).await.map(Some),
            Err(None) => {
                drop(survey);
                self.fetch_again().await.map(Some)
            }
        }
    }

    /// Asks the server for the range that the site lacks.
    async fn fetch_gap(&mut self, survey: Survey) -> Result<Tap, Failure> {
        let (site, description, stored) =
            (&self.exchange.cache.site, self.content.description.clone(), self.content.response);
        let (version, whole, position) = (description.version, description.length, self.content.wanted.start);
        let gap = position..gap_end(&survey.extents(version), position, self.content.wanted.end);
        let request = rules::range_request(self.exchange.request, stored, &gap).ok_or(Failure::Broken)?;
        // Others can follow the download at once, and need not wait for the server's answer.
        let (feeder, reader) = site.begin(self.exchange.resource.key, description, gap, Source::Wan, position);
        drop(survey);

        let (incoming, answer) = self.ask(&request).await?;
        let start = whole
            .zip(incoming.length().ok())
            .and_then(|(whole, length)| rules::continues(stored, whole, &answer, length));
        let Some(skip) = start.and_then(|start| position.checked_sub(start)) else {
            // Any refusal that lasts would break the next delivery in the same place.
            if !matches!(answer.status, 408 | 429 | 500..) {
                self.exchange.cache.forget(self.exchange.resource.key, Some(version)).await;
            }
            return Err(Failure::Broken);
        };
        feed(incoming, feeder, skip).await;
        Ok(Tap { supply: Supply::Arriving(reader), origin: Origin::Server })
    }

    pub(super) async fn ask(&mut self, request: &Request) -> Result<(S::Incoming, Response), Failure> {
        let mut incoming = self.exchange.server.send(request, true).await?;
        loop {
            let response = incoming.head().await.ok_or(Failure::Broken)?;
            if !response.is_interim() {
                return Ok((incoming, response));
            }
        }
    }
}
