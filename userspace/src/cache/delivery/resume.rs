//! Goes on with a body that has no ranges that could be trusted: it has no strong validator, or must match a digest.
//!
//! The server is asked for all of it again. The rest is used only if the start is, byte for byte,
//! what the program has been sent.

use std::ops::Range;

use bytes::Bytes;

use super::Delivery;
use super::sources::{Origin, Tap};
use crate::cache::feed::feed;
use crate::cache::rules;
use crate::cache::sides::{Data, Failure, Incoming, Reply, Server};
use crate::message::Response;
use crate::store::{Body, Span};
use crate::swarm::{Arrived, Feeder, Supply};

/// A hash of what a program has been sent.
#[derive(Default)]
pub struct Sent(Option<Box<blake3::Hasher>>);

impl Sent {
    /// Adds the first of `spans`, and returns those, in memory. All of them must then be sent.
    pub async fn add(&mut self, spans: Vec<Span>) -> Option<Vec<Span>> {
        let runs: Vec<Bytes> = match spans.first()? {
            span @ Span::File(_) => vec![span.load().await.ok()?],
            Span::Memory(_) => spans.iter().map_while(Span::in_memory).cloned().collect(),
        };
        for run in &runs {
            self.0.get_or_insert_default().update(run);
        }
        Some(runs.into_iter().map(Span::Memory).collect())
    }

    /// Adds a range that was sent straight from the store. If it cannot be read again, no hash will match.
    pub async fn add_stored(&mut self, body: &Body, mut range: Range<u64>) {
        while !range.is_empty() {
            let Ok(mut spans) = body.read(range.start).await else { return };
            spans.truncate(1);
            spans.iter_mut().for_each(|span| span.truncate(range.end - range.start));
            let Some(added) = self.add(spans).await else { return };
            range.start += added.iter().map(Span::len).sum::<u64>();
        }
    }
}

/// A body that fails, before its last byte, unless it has the length that the program was promised.
struct Exactly<I> {
    incoming: I,
    left: Option<u64>,
}

impl<I: Incoming> Incoming for Exactly<I> {
    async fn head(&mut self) -> Option<Response> {
        self.incoming.head().await
    }

    fn length(&self) -> Result<Option<u64>, &'static str> {
        self.incoming.length()
    }

    fn is_clean(&self) -> bool {
        self.incoming.is_clean()
    }

    async fn data(&mut self) -> Result<Data, Failure> {
        let data = self.incoming.data().await?;
        let Some(left) = &mut self.left else { return Ok(data) };
        let Data::More(bytes) = &data else {
            return if *left == 0 { Ok(data) } else { Err(Failure::Broken) };
        };
        *left = left.checked_sub(bytes.len() as u64).ok_or(Failure::Broken)?;
        if *left == 0 && matches!(self.incoming.data().await?, Data::More(_)) {
            return Err(Failure::Broken);
        }
        Ok(data)
    }
}

impl<S: Server, R: Reply> Delivery<'_, '_, S, R> {
    pub(super) async fn fetch_again(&mut self) -> Result<Tap, Failure> {
        // Before the first byte, the program's own request does better.
        let sent = self.sent.0.as_ref().filter(|_| self.head.is_none()).ok_or(Failure::Broken)?;
        let (expected, mut left) = (sent.finalize(), sent.count());
        let request = self.exchange.request.changed(&rules::CONDITIONS, &[]).ok_or(Failure::Broken)?;
        let (incoming, answer) = self.ask(&request).await?;
        let length = incoming.length().map_err(|_| Failure::Broken)?;
        let (description, wanted) = (self.content.description.clone(), self.content.wanted.clone());
        let fits = description.length.zip(length).is_none_or(|(promised, length)| length == promised);
        if !fits || left != wanted.start || !rules::same_validators(self.content.response, &answer) {
            return Err(Failure::Broken);
        }

        let mut incoming = Exactly { incoming, left: description.length };
        let (mut again, mut rest) = (blake3::Hasher::new(), Bytes::new());
        while left > 0 {
            let Data::More(bytes) = incoming.data().await? else { return Err(Failure::Broken) };
            rest = bytes;
            let repeated = rest.split_to(left.min(rest.len() as u64) as usize);
            again.update(&repeated);
            left -= repeated.len() as u64;
        }
        if again.finalize() != expected {
            return Err(Failure::Broken);
        }
        let (feeder, reader) = Feeder::private(self.exchange.resource.key, description, self.content.wanted.clone());
        feeder.push([Arrived::Bytes(rest)]);
        feed(incoming, feeder, 0).await;
        Ok(Tap { supply: Supply::Arriving(reader), origin: Origin::Server })
    }
}
