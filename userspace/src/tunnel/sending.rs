//! The sending half of a tunnel: the shell around the [`Encoder`](super::codec::Encoder).
//!
//! It reads only when the link has room. So whether a chunk has been sent is decided as late as can
//! be, and hosts that get the same bytes at once share them.

use std::future::pending;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use tokio::time::{Instant, sleep_until};

use super::carrier::{Carrier, work_on};
use super::codec::{BATCH, Encoded};
use super::frames::{Frame, FramingBytes, Keep, Spoken};
use super::keep::Keeping;
use super::splitter::Run;
use crate::stream::{Pending, Taken};

impl Carrier {
    /// Returns when the end has been delivered.
    pub async fn send(&self) -> Option<()> {
        let mut keeping = Keeping::new(&self.tunnels);
        let mut has_ended = false;
        let mut flush_at = None::<Instant>;
        loop {
            let has_link_room = self.room().now_or_never().is_some();
            if !has_link_room {
                self.room().await;
            }
            let (has_lacking, has_room, is_held_up) = {
                let mut encoder = self.encoder.lock().await;
                encoder.packer.adapt(has_link_room, self.ends.local.pending() == Pending::Bytes);
                if has_ended && encoder.is_end_delivered() {
                    return Some(());
                }
                self.shares[0].set(encoder.held());
                (encoder.has_lacking(), encoder.has_room(self.tunnels.allowance()), encoder.is_behind_framing())
            };
            if has_lacking {
                self.say(&work_on(&self.encoder, BATCH, |encoder| encoder.again()).await?);
                continue;
            }
            // A full window is no pause of the source, and opens by itself unless framing waits for what is unsent.
            let flushing = async { if let Some(at) = flush_at { sleep_until(at).await } else { pending().await } };
            let taken = tokio::select! {
                biased;
                taken = self.ends.local.take(BATCH), if has_room && !has_ended => Some(taken),
                () = flushing, if has_room || is_held_up => None,
                () = self.sendable.notified() => continue,
            };
            let end = if let Some(Taken::End(how)) = taken { Some(how) } else { None };
            let (Encoded { data, chunks, .. }, wait) = self.encode(taken).await?;
            // The wait is for the chunk that is now unfinished, however many writes it takes.
            let due = wait.map(|wait| Instant::now() + wait);
            flush_at = if chunks.is_empty() { due.map(|due| flush_at.unwrap_or(due)) } else { due };
            for frame in data.into_iter().map(Frame::Data).chain(end.map(Frame::End)) {
                self.say(&frame);
            }
            has_ended |= end.is_some();
            // What a host has sent, its site may ask for next. An agent's server has it anyway.
            if self.is_client() && !chunks.is_empty() {
                Box::pin(keeping.keep(chunks.into_iter(), None)).await;
            }
        }
    }

    /// Encodes what was taken, or with `None` flushes. It also says how long what is then unsent may wait.
    async fn encode(&self, taken: Option<Taken>) -> Option<(Encoded, Option<Duration>)> {
        let direction = self.directions().0;
        let is_flush = !matches!(taken, Some(Taken::Bytes(_)));
        let urgent = if let Some(Taken::Urgent(byte)) = taken { Some(byte) } else { None };
        let (bytes, runs) = match taken {
            Some(Taken::Bytes(bytes)) => (bytes.clone(), self.splitter.lock().split(direction, &bytes)),
            Some(Taken::End(_)) => (Bytes::new(), vec![Run::Begin(Keep::Memory)]),
            Some(Taken::Urgent(_)) | None => Default::default(),
        };
        let len = bytes.len();
        let is_in_body = self.splitter.lock().is_in_body(direction);
        let is_quiet = self.ends.local.stirred().now_or_never().is_none();
        let tunnels = self.tunnels.clone();
        let other = self.ends.other;
        let is_reply = self.is_our_turn.load(Relaxed);
        let is_pushed = self.ends.spoken == Spoken::Records;
        let work = if runs.iter().any(|run| matches!(run, Run::Content(_))) { len } else { 0 };
        let encoding = work_on(&self.encoder, work, move |encoder| {
            let now = tunnels.began.elapsed();
            if is_reply {
                encoder.note_turn();
            }
            // What is pushed lasts in the client's cache, although the tunnel keeps it only in memory.
            let lasts = |keep: Keep| if is_pushed { Keep::Disk } else { keep };
            encoder.push(bytes, &runs, |chunk, keep| {
                tunnels.ledger.lock().note(other, &chunk.name().id, lasts(keep), now)
            });
            if let Some(byte) = urgent {
                encoder.push_framing(FramingBytes::Urgent(byte));
            }
            let wait = encoder.flush_delay.wait(encoder.unsent(), is_in_body, is_reply);
            if is_flush {
                encoder.flush_delay.spend();
            }
            let encoded = encoder.frame(is_flush || is_quiet && wait.is_zero());
            (encoded, (encoder.unsent() > 0).then_some(wait), encoder.total())
        });
        let (encoded, wait, total) = encoding.await?;
        self.book(|account| &account.sent, len as u64);
        if encoded.data.is_some() {
            self.is_our_turn.store(false, Relaxed);
        }
        self.judge(&encoded, total - len as u64, total);
        Some((encoded, wait))
    }

    /// Stops cutting a stream of a server whose streams never gain from it.
    fn judge(&self, encoded: &Encoded, before: u64, after: u64) {
        let mut splitter = self.splitter.lock();
        let direction = self.directions().0;
        if !splitter.is_unknown(direction) {
            return;
        }
        let mut dedup_bypass = self.tunnels.dedup_bypass.lock();
        if encoded.has_repeated || encoded.data.as_ref().is_some_and(|data| data.literal.unpacked_len.is_some()) {
            dedup_bypass.gained(self.ends.server);
        } else if dedup_bypass.missed(self.ends.server, before, after) {
            splitter.give_up(direction);
        }
    }
}
