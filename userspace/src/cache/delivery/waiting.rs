//! Waits for a download's next bytes, and watches meanwhile whether it has stalled or has a faster alternative.

use std::pin::Pin;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tokio::time::{sleep, timeout};

use super::sources::{Origin, ask};
use super::stall::StallPolicy;
use super::{Delivery, Stop};
use crate::cache::rules;
use crate::cache::sides::{Data, Failure, Incoming, Reply, Server};
use crate::message::Request;
use crate::swarm::{Awaited, Download, PullStatus, Read, Reader};

/// How often a reader looks at what a download from peers is waiting for.
const TICK: Duration = Duration::from_millis(20);
/// A new connection finds a link that is back sooner than one whose pauses have grown long.
const PROBE_TIMEOUT: Duration = Duration::from_secs(8);
const PROBE_RETRY_PAUSE: Duration = Duration::from_secs(2);
/// A router may refuse connections while its link is down. A server that resets only probes must not hold us for ever.
const MAX_PROBE_FAILURES: u32 = 8;

impl<S: Server, R: Reply> Delivery<'_, '_, S, R> {
    pub(super) async fn wait_for(&mut self, reader: &Reader, origin: Origin) -> Result<Read, Stop> {
        let mut reading = std::pin::pin!(reader.read(self.content.wanted.start));
        if let Some(read) = reading.as_mut().now_or_never() {
            return Ok(read);
        }
        // A head that is set must not wait for a body that is slow.
        self.exchange.reply.data(&[]).await.map_err(|_| Stop::Failed(Failure::ProgramGone))?;
        let download = reader.download();
        let began = Instant::now();
        let read = match (origin, download.pull.get()) {
            (Origin::Server | Origin::Reserved, _) => Ok(reading.await),
            (Origin::Hedge, _) => self.wait_for_hedge(reading).await,
            (Origin::Here | Origin::Peer(_), Some(pull)) => self.wait_for_pull(reading, download, pull).await,
            (Origin::Here | Origin::Peer(_), None) => tokio::select! {
                biased;
                read = reading => Ok(read),
                () = self.fetcher_has_stalled(began) => Err(Stop::Stalled),
            },
        }?;
        self.longest_wait = self.longest_wait.max(began.elapsed());
        Ok(read)
    }

    async fn wait_for_hedge(&mut self, mut reading: Pin<&mut impl Future<Output = Read>>) -> Result<Read, Stop> {
        loop {
            let began = Instant::now();
            let read = timeout(self.until_review(), reading.as_mut()).await;
            if !self.review_hedge(began.elapsed()) {
                return Err(Stop::Stalled);
            }
            if let Ok(read) = read {
                return Ok(read);
            }
        }
    }

    async fn wait_for_pull(
        &mut self,
        mut reading: Pin<&mut impl Future<Output = Read>>,
        download: &Download,
        pull: &PullStatus,
    ) -> Result<Read, Stop> {
        let began = Instant::now();
        loop {
            if let Ok(read) = timeout(TICK, reading.as_mut()).await {
                return Ok(read);
            }
            match pull.awaited() {
                Awaited::List => {}
                Awaited::Chunks { holders, held_until } => {
                    if let Some(winner) = self.hedge_pull(download, pull, &holders, held_until).await {
                        return Err(Stop::Overtaken(winner));
                    }
                }
                Awaited::Fetcher { since } => tokio::select! {
                    biased;
                    read = reading.as_mut() => return Ok(read),
                    () = has_moved(pull, since) => {}
                    () = self.fetcher_has_stalled(since.max(began)) => return Err(Stop::Stalled),
                },
            }
        }
    }

    /// Returns when a download that has brought nothing `since` then is to be replaced.
    fn fetcher_has_stalled(&self, since: Instant) -> impl Future<Output = ()> + Send {
        let policy = StallPolicy { timeout: self.stall_timeout }.after_outage(self.longest_wait);
        let server = self.exchange.server;
        let request = self.exchange.request;
        let content = &self.content;
        async move {
            sleep(policy.probe_at().saturating_sub(since.elapsed())).await;
            let next_byte = content.wanted.start..content.wanted.start + 1;
            let probe = match content.description.has_ranges {
                true => rules::range_request(request, content.response, &next_byte),
                false => rules::head_request(request),
            };
            let sent = since.elapsed();
            if let Some(probe) = probe {
                Box::pin(server_answers(server, &probe)).await;
            }
            let answered = since.elapsed();
            sleep(policy.give_up_at(sent, answered).saturating_sub(answered)).await;
        }
    }
}

/// Returns when `pull` no longer waits for a fetcher that has stood still `since` then.
async fn has_moved(pull: &PullStatus, since: Instant) {
    while matches!(pull.awaited(), Awaited::Fetcher { since: latest } if latest == since) {
        sleep(TICK).await;
    }
}

/// Returns when the server has answered `probe`, with whatever status, or has kept failing it.
async fn server_answers<S: Server>(server: &S, probe: &Request) {
    let mut failures = 0;
    while failures < MAX_PROBE_FAILURES {
        match timeout(PROBE_TIMEOUT, ask(server, probe)).await {
            Ok(Ok((mut incoming, _))) => {
                // With its one byte read, the connection can take the next request.
                if incoming.length() == Ok(Some(1)) {
                    let reading = async { while let Ok(Data::More(_)) = incoming.data().await {} };
                    let _ = timeout(PROBE_RETRY_PAUSE, reading).await;
                }
                return;
            }
            Ok(Err(Failure::Closed)) => return,
            Ok(Err(_)) => {
                failures += 1;
                sleep(PROBE_RETRY_PAUSE).await;
            }
            Err(_) => {}
        }
    }
}
