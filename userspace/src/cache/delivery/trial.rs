//! Reads a hedge's response into memory until it is plain whether the server or the peers are faster.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::time::sleep;

use super::race::{Progress, Verdict, Work};
use crate::activity::NoCacheReason;
use crate::cache::Cache;
use crate::cache::server_rates::ActiveHedge;
use crate::cache::sides::{Data, Failure, Incoming};
use crate::message::Response;
use crate::swarm::Estimate;

const TICK: Duration = Duration::from_millis(20);

/// A response whose first bytes have been read already, and are given again.
pub struct Buffered<I> {
    incoming: I,
    read: VecDeque<Data>,
    _active: ActiveHedge,
}

impl<I: Incoming> Incoming for Buffered<I> {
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
        match self.read.pop_front() {
            Some(data) => Ok(data),
            None => self.incoming.data().await,
        }
    }

    fn trailers(&self) -> Option<Bytes> {
        self.incoming.trailers().filter(|_| self.read.is_empty())
    }
}

/// A response that can take the peers' place.
pub struct Candidate<I, T> {
    pub incoming: I,
    pub work: Work,
    /// What else the caller needs of it.
    pub context: T,
}

/// Why a request gave no [`Candidate`].
pub enum Unusable {
    /// The server cannot be reached, or is in trouble.
    Failed,
    /// Its answer is of no use for this content.
    Refused,
}

pub struct Trial<'a, P> {
    pub cache: &'a Cache,
    pub origin: &'a str,
    pub work: Work,
    /// What the peers do now. It gives `None` once they have finished or sped up.
    pub peers: P,
}

impl<P: Fn() -> Option<Estimate>> Trial<'_, P> {
    /// Returns the response if the server has won, and notes what the server did in any case.
    pub async fn run<I: Incoming, T>(
        mut self,
        asking: impl Future<Output = Result<Candidate<I, T>, Unusable>>,
    ) -> Option<Candidate<Buffered<I>, T>> {
        let rates = &self.cache.server_rates;
        let active = ActiveHedge::new(rates);
        let began = Instant::now();
        let mut progress = Progress::default();
        let answer = tokio::select! {
            biased;
            answer = asking => answer,
            _ = self.decided(progress, began) => {
                self.record(progress, began);
                return None;
            }
        };
        let Candidate { mut incoming, work, context } = match answer {
            Ok(candidate) => candidate,
            Err(Unusable::Refused) => return None,
            Err(Unusable::Failed) => {
                rates.record_failure(self.origin, began.elapsed(), Instant::now());
                return None;
            }
        };
        self.work = work;
        progress.latency = Some(began.elapsed());

        let mut read = VecDeque::new();
        let verdict = loop {
            let data = tokio::select! {
                biased;
                verdict = self.decided(progress, began) => break verdict,
                data = incoming.data() => data,
            };
            match data {
                Ok(Data::More(bytes)) => {
                    progress.received += bytes.len() as u64;
                    // A copy, so that a short run does not keep alive the large buffer that it was read into.
                    read.push_back(Data::More(Bytes::copy_from_slice(&bytes)));
                }
                Ok(end @ Data::End(_)) => {
                    read.push_back(end);
                    break Verdict::Server;
                }
                Err(_) => {
                    rates.record_failure(self.origin, began.elapsed(), Instant::now());
                    return None;
                }
            }
        };
        self.record(progress, began);
        let incoming = Buffered { incoming, read, _active: active };
        (verdict == Verdict::Server).then_some(Candidate { incoming, work, context })
    }

    /// Returns when there is a verdict even if nothing more arrives.
    async fn decided(&self, progress: Progress, began: Instant) -> Verdict {
        loop {
            let Some(peers) = (self.peers)() else { return Verdict::Peers };
            // Hedges that run side by side share the server's link, and would have shared the peers'.
            let share = Estimate { rate: peers.rate / self.cache.server_rates.hedges(), ..peers };
            match self.work.judge(share, Progress { elapsed: began.elapsed(), ..progress }) {
                Verdict::Undecided => sleep(TICK).await,
                verdict => return verdict,
            }
        }
    }

    fn record(&self, progress: Progress, began: Instant) {
        let rates = &self.cache.server_rates;
        let elapsed = began.elapsed();
        let share = Progress { elapsed, ..progress }.estimate();
        rates.record(self.origin, Estimate { rate: share.rate * rates.hedges(), ..share }, elapsed, Instant::now());
    }
}
