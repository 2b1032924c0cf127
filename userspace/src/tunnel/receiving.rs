//! The receiving half of a tunnel: the shell around the [`Decoder`](super::codec::Decoder).
//!
//! Frames are read as they come, whether or not the local end reads, so no stream holds up its link.

use std::io::IoSlice;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::carrier::{Carrier, Role, work_on};
use super::codec::{Delivery, Kept};
use super::frames::{Frame, Keep};
use super::keep::Keeping;
use super::resolving::{Batch, MAX_BATCH_CHUNKS, Resolver};
use crate::fleet::{CallError, Inlet, broken};
use crate::metrics::Source;
use crate::stream::{Ended, Stream, Taken};

/// So many bytes on the wire, with no longer pause among them, are a sample of the agent's bandwidth.
const SAMPLE: (u64, Duration) = (2 << 20, Duration::from_secs(1));

impl Carrier {
    /// Returns when the other end has finished or is lost, and all that can be found has been.
    pub async fn receive(&self, inlet: &mut Inlet) {
        // The window bounds this queue.
        let (batches, queue) = mpsc::unbounded_channel::<Batch>();
        let resolver = Resolver::new(self);
        let reading = async move {
            if let Err(error) = self.read(inlet, &batches).await {
                tracing::debug!("a tunnel has ended: {error}");
                self.ends.local.refuse();
            }
            self.unheard.cancel();
        };
        tokio::join!(reading, resolver.run(queue));
        self.exhausted.cancel();
    }

    /// Returns without an error when the other end has closed in good order.
    async fn read(&self, inlet: &mut Inlet, batches: &mpsc::UnboundedSender<Batch>) -> Result<(), CallError> {
        let mut sample = (0, Instant::now());
        let panicked = || broken("the decoder has failed");
        loop {
            let (frame, size) = inlet.next::<Frame>().await?;
            self.count(size as u64, &mut sample);
            match frame {
                Frame::Data(mut data) => {
                    let peers = std::mem::take(&mut data.peers);
                    let store = self.tunnels.site.store.clone();
                    let passing = self.passing.clone();
                    let pushing = work_on(&self.decoder, data.literal.len(), move |decoder| {
                        let (chunks, wanted) = decoder.push(data).map_err(broken)?;
                        passing.lock().extend(chunks.iter().map(|chunk| store.pass(chunk)));
                        Ok::<_, CallError>((wanted, decoder.held()))
                    });
                    let (wanted, held) = pushing.await.ok_or_else(panicked)??;
                    self.shares[1].set(held);
                    for some in wanted.chunks(MAX_BATCH_CHUNKS) {
                        let _ = batches.send(Batch { wanted: some.to_vec(), peers: peers.clone() });
                    }
                    self.deliverable.notify_one();
                }
                Frame::Again(places, packed) => {
                    let supplying =
                        work_on(&self.decoder, packed.len(), move |decoder| decoder.supply_again(&places, packed));
                    supplying.await.ok_or_else(panicked)?.map_err(broken)?;
                    self.deliverable.notify_one();
                }
                Frame::End(how) => {
                    self.decoder.lock().await.end(how).map_err(broken)?;
                    self.deliverable.notify_one();
                }
                Frame::Ack(ack) => {
                    self.encoder.lock().await.acknowledge(ack).map_err(broken)?;
                    self.sendable.notify_one();
                }
                Frame::Lacks(places) => {
                    self.encoder.lock().await.lacks(&places).map_err(broken)?;
                    self.sendable.notify_one();
                }
                Frame::Had => {
                    self.encoder.lock().await.note_had();
                    self.tunnels.dedup_bypass.lock().gained(self.ends.server);
                }
                Frame::Gone => {
                    self.ends.local.refuse();
                    self.unheard.cancel();
                }
                Frame::Closed => return Ok(()),
                Frame::Keepalive(settings) if !self.is_client() => self.ends.keepalive.set(bytemuck::cast(settings)),
                Frame::Ping => self.say(&Frame::Pong),
                Frame::Pong | Frame::Keepalive(_) => {}
            }
        }
    }

    /// `sample` has the bytes of the present burst, and when it began.
    fn count(&self, size: u64, sample: &mut (u64, Instant)) {
        let now = Instant::now();
        let pause = now - std::mem::replace(&mut *self.heard.lock(), now);
        self.book(|account| &account.wire_received, size);
        *sample = if pause > SAMPLE.1 { (0, now) } else { (sample.0 + size, sample.1) };
        if let Role::Client { agent, .. } = &self.ends.role
            && sample.0 >= SAMPLE.0
        {
            let (bytes, began) = std::mem::replace(sample, (0, now));
            agent.upgrade().inspect(|agent| agent.add_transfer(bytes, now - began));
        }
    }

    /// Returns how the stream ended, or `None` if the local end takes no more.
    pub async fn deliver(&self) -> Option<Ended> {
        let mut keeping = Keeping::new(&self.tunnels);
        loop {
            let is_exhausted = self.exhausted.is_cancelled();
            let delivery = self.decoder.lock().await.deliver();
            let Some(Delivery { parts, kept, spared }) = delivery else {
                if is_exhausted {
                    self.ends.local.end(Ended::Reset);
                    return Some(Ended::Reset);
                }
                self.exhausted.run_until_cancelled(self.deliverable.notified()).await;
                continue;
            };
            // A cache that reads these bytes then finds their chunks stored, and does not write them again.
            if !kept.is_empty() {
                Box::pin(self.keep(&mut keeping, kept)).await;
            }
            if let Role::Client { meter, .. } = &self.ends.role {
                for (source, bytes) in [Source::Local, Source::Peers].into_iter().zip(spared) {
                    meter.spare(source, bytes);
                }
            }
            let ended = self.write(&parts).await?;
            let mut decoder = self.decoder.lock().await;
            self.shares[1].set(decoder.held());
            if let Some(ack) = decoder.ack(self.tunnels.allowance()) {
                self.say(&Frame::Ack(ack));
            }
            if ended.is_some() {
                return ended;
            }
        }
    }

    async fn keep(&self, keeping: &mut Keeping<'_>, kept: Vec<Kept>) {
        let literals = || kept.iter().filter(|kept| kept.is_literal);
        let count = literals().count();
        let sample = literals().find(|kept| kept.keep == Keep::Disk).map(|kept| kept.chunk.name().id);
        // A client keeps what it has sent.
        if !self.is_client() {
            let mut ledger = self.tunnels.ledger.lock();
            let now = self.tunnels.began.elapsed();
            for kept in kept.iter() {
                ledger.note(self.ends.other, &kept.chunk.name().id, kept.keep, now);
            }
        }
        if keeping.keep(kept.into_iter().map(|kept| (kept.chunk, kept.keep)), sample).await {
            self.say(&Frame::Had);
        }
        self.passing.lock().drain(..count);
    }

    /// Returns the end if it is among `parts`, or `None` if the local end takes no more.
    async fn write(&self, parts: &[Taken]) -> Option<Option<Ended>> {
        let local = Stream::Memory(self.ends.local.clone());
        for same in parts.chunk_by(|one, next| matches!((one, next), (Taken::Bytes(_), Taken::Bytes(_)))) {
            let mut slices: Vec<IoSlice<'_>> = Vec::with_capacity(same.len());
            for part in same {
                match part {
                    Taken::Bytes(bytes) => {
                        self.splitter.lock().split(self.directions().1, bytes);
                        self.book(|account| &account.received, bytes.len() as u64);
                        slices.push(IoSlice::new(bytes));
                    }
                    Taken::Urgent(byte) => local.send_urgent(*byte).await.ok()?,
                    Taken::End(how) => {
                        self.ends.local.end(*how);
                        return Some(Some(*how));
                    }
                }
            }
            self.is_our_turn.store(true, Relaxed);
            local.write_all(&mut slices).await.ok()?;
        }
        Some(None)
    }
}
