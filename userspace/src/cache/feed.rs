//! Moves a server's body into a download, for as long as anyone at the site reads it.

use std::task::Poll;

use bytes::{Buf, Bytes};

use super::sides::{Data, Failure, Incoming};
use crate::swarm::{Arrived, Ending, Feeder};

/// A shorter run is copied, so that it does not keep alive the large buffer that it was read into.
const COPIED_BELOW: usize = 1024;

/// Feeds what has arrived already, which is all of a small body, and leaves the rest to a task that
/// may outlive the program's connection. The body's first `skip` bytes come before the download's range.
pub async fn feed(incoming: impl Incoming, feeder: Feeder, skip: u64) {
    let mut feeding = Box::pin(async move {
        tokio::select! {
            biased;
            ending = fill(incoming, &feeder, skip) => feeder.end(ending),
            () = feeder.abandoned() => {}
        }
    });
    if std::future::poll_fn(|context| Poll::Ready(feeding.as_mut().poll(context))).await.is_pending() {
        tokio::spawn(feeding);
    }
}

/// Adds `bytes`, the latest that `incoming` has given, to a download.
pub fn push(incoming: &impl Incoming, feeder: &Feeder, bytes: Bytes) {
    let bytes = if bytes.len() < COPIED_BELOW { Bytes::copy_from_slice(&bytes) } else { bytes };
    feeder.push_with_trailers([Arrived::Bytes(bytes)], incoming.trailers());
}

async fn fill(mut incoming: impl Incoming, feeder: &Feeder, mut skip: u64) -> Ending {
    while let left @ 1.. = feeder.download().range.end - feeder.received() {
        feeder.room().await;
        match incoming.data().await {
            Ok(Data::More(mut bytes)) => {
                let skipped = skip.min(bytes.len() as u64);
                skip -= skipped;
                bytes.advance(skipped as usize);
                bytes.truncate(usize::try_from(left).unwrap_or(usize::MAX));
                push(&incoming, feeder, bytes);
            }
            Ok(Data::End(trailers)) => return Ending::Complete(trailers),
            Err(Failure::Closed) => return Ending::Closed,
            Err(_) => return Ending::Broken,
        }
    }
    Ending::Complete(None)
}
