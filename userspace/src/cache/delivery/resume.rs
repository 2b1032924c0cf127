//! Goes on with a body that the server cannot continue by a range: it has no strong validator, must match a digest,
//! or has another tag on the backend that answers now.
//!
//! The server is asked for all of it again. The rest is used only if the start is, byte for byte,
//! what the program has been sent.

use bytes::Bytes;

use super::sources::{Origin, Tap, ask};
use super::{Content, Delivery};
use crate::activity::NoCacheReason;
use crate::cache::feed::{feed, push};
use crate::cache::rules;
use crate::cache::sides::{Data, Failure, Incoming, Reply, Server};
use crate::message::{Request, Response};
use crate::swarm::{Feeder, Supply};

/// A body that fails, before its last byte, unless it has the length that the program was promised.
pub struct Exactly<I> {
    incoming: I,
    left: Option<u64>,
}

impl<I: Incoming> Incoming for Exactly<I> {
    async fn head(&mut self) -> Option<Response> {
        self.incoming.head().await
    }

    fn length(&self) -> Result<Option<u64>, NoCacheReason> {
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

/// Has the server begin to send all of `content` again.
pub async fn ask_again<S: Server>(
    server: &S,
    request: &Request,
    content: &Content<'_>,
) -> Result<Exactly<S::Incoming>, Failure> {
    let request = request.changed(&rules::CONDITIONS, &[]).ok_or(Failure::Broken)?;
    let (incoming, answer) = ask(server, &request).await?;
    let length = incoming.length().map_err(|_| Failure::Broken)?;
    let description = &content.description;
    let first = content.response;
    let fits = description.length.zip(length).is_none_or(|(promised, length)| length == promised);
    let same_coding = answer.fields.all("content-encoding").eq(first.fields.all("content-encoding"));
    // The first may have been a part that began with the first byte.
    let status = if first.status == 206 { 200 } else { first.status };
    if !fits || !same_coding || answer.status != status {
        return Err(Failure::Broken);
    }
    Ok(Exactly { incoming, left: description.length })
}

impl<S: Server, R: Reply> Delivery<'_, '_, S, R> {
    pub(super) async fn fetch_again(&mut self) -> Result<Tap, Failure> {
        let sent = self.hash_of_sent().await?;
        let incoming = ask_again(self.exchange.server, self.exchange.request, &self.content).await?;
        let tap = self.continue_with(incoming, sent).await?;
        self.sent.end_check();
        Ok(tap)
    }

    /// Fails if the body cannot be continued in this way.
    pub(super) async fn hash_of_sent(&mut self) -> Result<blake3::Hash, Failure> {
        // Before the first byte, the program's own request does better.
        if self.head.is_some() || !self.content.reaches_the_end() {
            return Err(Failure::Broken);
        }
        let (hash, length) = self.sent.hash().await;
        if length == self.content.wanted.start { Ok(hash) } else { Err(Failure::Broken) }
    }

    /// Goes on with a whole body, if its start has the `expected` hash.
    pub(super) async fn continue_with(
        &mut self,
        mut incoming: impl Incoming,
        expected: blake3::Hash,
    ) -> Result<Tap, Failure> {
        let description = self.content.description.clone();
        let mut left = self.content.wanted.start;
        let mut again = blake3::Hasher::new();
        let mut rest = Bytes::new();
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
        push(&incoming, &feeder, rest);
        feed(incoming, feeder, 0).await;
        Ok(Tap { supply: Supply::Arriving(reader), origin: Origin::Server })
    }
}
