//! Sends a program one version's content, from wherever each next byte is nearest.
//!
//! A source that fails is replaced in mid-body, and the program does not notice. Only a failure of
//! its own request to the server reaches it.

mod hedge;
mod race;
mod reserve;
mod resume;
mod sent;
mod sources;
mod stall;
mod trial;
mod waiting;

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::exchange::Exchange;
use super::sides::{CacheStatus, Failure, Opening, Reply, Server};
use crate::activity::Detail;
use crate::message::Response;
use crate::metrics::Source;
use crate::store::{Description, Span};
use crate::swarm::{Ending, Read, Reader, Supply};
pub use hedge::Replacement;
use hedge::{Hedging, Winner};
use reserve::Reserved;
use sent::Sent;
use sources::{FailedSources, Origin, Tap};

/// How long another program's or host's download may stand still, on a link that works, before we ask the server ourselves.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// Without a strong validator that means fetching all again, and the answer may differ.
const STALL_TIMEOUT_WITHOUT_VALIDATOR: Duration = Duration::from_secs(30);
const NO_STALL_TIMEOUT: Duration = Duration::from_secs(365 * 86_400);

pub struct Content<'a> {
    pub description: Arc<Description>,
    /// A head that has the content's validators.
    pub response: &'a Response,
    /// What is still to be sent. It ends at `u64::MAX` while the length is unknown.
    pub wanted: Range<u64>,
}

impl Content<'_> {
    /// Whether what is wanted runs to the end of the content.
    fn reaches_the_end(&self) -> bool {
        self.description.length.is_none_or(|length| self.wanted.end == length)
    }
}

pub enum Delivered {
    Whole,
    /// The content could not be had after all, and the program can still be given another response.
    NothingSent,
    Failed(Failure),
}

/// Why a tap gave no more.
enum Stop {
    /// The content is complete, with these trailers.
    Done(Option<Bytes>),
    /// It had no more of what is wanted.
    Drained,
    Stalled,
    /// With what it has, the content would not match its digest.
    Damaged,
    /// The server has turned out to be faster.
    Overtaken(Winner),
    Failed(Failure),
}

pub struct Delivery<'a, 'e, S: Server, R> {
    exchange: &'a mut Exchange<'e, S, R>,
    content: Content<'a>,
    /// The head, until it is given to the program.
    head: Option<(Opening<'a>, CacheStatus)>,
    sent: Sent,
    /// The ranges after the start that the site lacks, until they are reserved.
    gaps: Vec<Range<u64>>,
    reserved: Vec<Reserved<S::Incoming>>,
    failed: FailedSources,
    stall_timeout: Duration,
    /// The longest wait for the present source that has ended with more bytes.
    longest_wait: Duration,
    hedging: Hedging,
}

impl<'a, 'e, S: Server, R: Reply> Delivery<'a, 'e, S, R> {
    pub fn new(
        exchange: &'a mut Exchange<'e, S, R>,
        content: Content<'a>,
        opening: Opening<'a>,
        status: CacheStatus,
    ) -> Self {
        let stall_timeout =
            if content.description.version.is_validated() { STALL_TIMEOUT } else { STALL_TIMEOUT_WITHOUT_VALIDATOR };
        Self {
            exchange,
            content,
            head: Some((opening, status)),
            sent: Sent::default(),
            gaps: Vec::new(),
            reserved: Vec::new(),
            failed: FailedSources::default(),
            stall_timeout,
            longest_wait: Duration::ZERO,
            hedging: Hedging::default(),
        }
    }

    /// `fetching` is the program's own download, if the server is sending the content already.
    pub async fn run(mut self, fetching: Option<Reader>) -> Delivered {
        let mut next = fetching.map(|reader| Tap { supply: Supply::Arriving(reader), origin: Origin::Server });
        // The server has answered this very request, so what becomes of that answer is the program's.
        if next.is_some() {
            self.open();
        }
        let trailers = loop {
            if self.content.wanted.is_empty() {
                if !self.sent.may_end(&[]) {
                    return Delivered::Failed(Failure::Broken);
                }
                break None;
            }
            let began = Instant::now();
            let found = match next.take() {
                Some(tap) => Ok(Some(tap)),
                None => self.find().await,
            };
            self.exchange.survey = None;
            if let Ok(Some(tap)) = &found
                && !self.gaps.is_empty()
            {
                let answered_in = matches!(tap.origin, Origin::Server | Origin::Hedge).then(|| began.elapsed());
                let gaps = std::mem::take(&mut self.gaps);
                if let Err(error) = self.reserve(gaps, answered_in).await {
                    self.give_up_part(&error).await;
                    return Delivered::NothingSent;
                }
            }
            let failure = match found {
                Ok(None) => continue,
                Ok(Some(tap)) => match self.drain(tap).await {
                    Stop::Done(trailers) => break trailers,
                    Stop::Drained | Stop::Stalled | Stop::Damaged => continue,
                    Stop::Overtaken(Winner::Tap(tap)) => {
                        next = Some(tap);
                        continue;
                    }
                    Stop::Overtaken(Winner::Replacement) => return Delivered::NothingSent,
                    Stop::Failed(failure) => failure,
                },
                Err(failure) => failure,
            };
            if self.head.is_some() {
                return Delivered::NothingSent;
            }
            // A download that stands still is better than none.
            if failure == Failure::ProgramGone || !std::mem::take(&mut self.failed).has_stalled {
                let _ = self.exchange.reply.data(&[]).await;
                return Delivered::Failed(failure);
            }
            self.stall_timeout = NO_STALL_TIMEOUT;
        };
        self.exchange.survey = None;
        self.open();
        match self.exchange.reply.end(trailers).await {
            Ok(()) => Delivered::Whole,
            Err(_) => Delivered::Failed(Failure::ProgramGone),
        }
    }

    fn open(&mut self) {
        if let Some((opening, status)) = self.head.take() {
            self.exchange.reply.begin(&opening, &status);
        }
    }

    /// Takes all that `tap` gives. A failure is returned only if it is the program's to see.
    async fn drain(&mut self, tap: Tap) -> Stop {
        let from = self.content.wanted.start;
        self.longest_wait = Duration::ZERO;
        let stop = self.pour(&tap).await;
        let has_moved = self.content.wanted.start > from;
        if has_moved {
            self.failed = FailedSources::default();
        }
        match (stop, &tap.supply) {
            (stop @ (Stop::Done(_) | Stop::Failed(Failure::ProgramGone)), _) => return stop,
            (stop @ Stop::Overtaken(_), _) => {
                self.sent.add_unseen(&tap.supply, from..self.content.wanted.start);
                return stop;
            }
            (Stop::Damaged, _) => {
                self.exchange.cache.observations.update(self.exchange.resource.key, |seen| seen.has_bad_copy = true);
            }
            (Stop::Drained, _) if has_moved => {}
            (stop, _) if tap.origin == Origin::Hedge => {
                self.hedging.lose();
                self.failed.add(&tap, matches!(stop, Stop::Stalled));
            }
            (Stop::Failed(failure), _) if tap.origin == Origin::Server => {
                return Stop::Failed(failure);
            }
            _ if tap.origin == Origin::Server => return Stop::Failed(Failure::Broken),
            (_, Supply::Stored { .. }) => {
                self.exchange.cache.forget(self.exchange.resource.key, Some(self.content.description.version)).await;
                self.failed.add(&tap, false);
            }
            (Stop::Stalled, _) => self.failed.add(&tap, true),
            _ if !has_moved => self.failed.add(&tap, false),
            _ => {}
        }
        self.sent.add_unseen(&tap.supply, from..self.content.wanted.start);
        if !self.content.description.version.is_validated() {
            // It is likely to be needed, and the store may lose these bytes too.
            self.sent.catch_up().await;
        }
        Stop::Drained
    }

    async fn pour(&mut self, tap: &Tap) -> Stop {
        while !self.content.wanted.is_empty() {
            let position = self.content.wanted.start;
            let read = match &tap.supply {
                Supply::Stored { start, body } if position - start >= body.len() => {
                    return Stop::Drained;
                }
                Supply::Stored { start, body } => body.read(position - start).await.map_or(Read::Lost, Read::Spans),
                Supply::Arriving(reader) => match self.wait_for(reader, tap.origin).await {
                    Ok(read) => read,
                    Err(stop) => return stop,
                },
            };
            match read {
                Read::Spans(spans) => {
                    if let Err(stop) = self.send(spans, tap).await {
                        return stop;
                    }
                }
                Read::Ended(Ending::Complete(trailers)) if tap.runs_to_the_end() => {
                    return if self.sent.may_end(&[]) { Stop::Done(trailers) } else { Stop::Damaged };
                }
                Read::Ended(Ending::Complete(_)) | Read::Lost => return Stop::Drained,
                Read::Ended(Ending::Stalled) => return Stop::Stalled,
                Read::Ended(Ending::Closed) => return Stop::Failed(Failure::Closed),
                Read::Ended(Ending::Broken) => return Stop::Failed(Failure::Broken),
            }
        }
        Stop::Done(tap.trailers(self.content.wanted.end))
    }

    async fn send(&mut self, mut spans: Vec<Span>, tap: &Tap) -> Result<(), Stop> {
        let mut left = self.content.wanted.end - self.content.wanted.start;
        spans.retain_mut(|span| {
            span.truncate(left);
            left -= span.len();
            span.len() > 0
        });
        let is_borrowed = matches!(tap.supply, Supply::Arriving(_)) && tap.origin.source() != Source::Wan;
        if is_borrowed && self.content.wanted.start == 0 && self.content.reaches_the_end() {
            self.sent.check_against(self.content.description.digest.as_ref());
        }
        let may_be_replaced = is_borrowed || tap.origin == Origin::Hedge;
        let must_hash = may_be_replaced && !self.content.description.version.is_validated();
        if must_hash || self.sent.is_checked() {
            let runs = sent::load(spans).await.ok_or(Stop::Drained)?;
            let length: u64 = runs.iter().map(|run| run.len() as u64).sum();
            if self.content.wanted.start + length == self.content.wanted.end && !self.sent.may_end(&runs) {
                return Err(Stop::Damaged);
            }
            self.sent.add(&runs).await;
            spans = runs.into_iter().map(Span::Memory).collect();
        }
        if let (Some((_, status)), Origin::Peer(_)) = (&mut self.head, tap.origin) {
            status.detail = status.detail.or(Some(Detail::Peer));
        }
        self.open();
        if tap.trailers(self.content.wanted.end).is_some() {
            self.exchange.reply.expect_trailers();
        }

        let mut rest = &mut spans[..];
        while !rest.is_empty() {
            let mut sent = self.exchange.reply.data(rest).await.map_err(|_| Stop::Failed(Failure::ProgramGone))?;
            if sent == 0 {
                return Err(Stop::Drained);
            }
            self.content.wanted.start += sent;
            self.exchange.meter.add(tap.origin.source(), sent);
            while rest.first().is_some_and(|span| span.len() <= sent) {
                sent -= rest[0].len();
                rest = &mut rest[1..];
            }
            if let Some(span) = rest.first_mut() {
                span.advance(sent);
            }
        }
        Ok(())
    }
}

impl Origin {
    fn source(self) -> Source {
        match self {
            Self::Here => Source::Local,
            Self::Peer(_) => Source::Peers,
            Self::Server | Self::Reserved | Self::Hedge => Source::Wan,
        }
    }
}
