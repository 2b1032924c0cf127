//! Ends a connection so that its other end still gets all that we have written.

use std::time::Duration;

use bytes::BytesMut;
use tokio::time::sleep;

use crate::stream::Stream;

/// A program that has all of the last response, and keeps its end open, is waited for this long.
const LINGER: Duration = Duration::from_secs(2);
/// An end that sends this much into a connection that is over is not going to read first.
const MAX_DISCARDED: usize = 1 << 20;

/// Closes in good order. A close with unread input would be a reset, so input is read until then.
pub async fn close(stream: Stream) {
    stream.half_close();
    let lingering = async {
        unacknowledged_down_to(0, &stream).await;
        sleep(LINGER).await;
    };
    tokio::select! {
        has_ended = discard(&stream) => if !has_ended {
            return;
        },
        () = lingering => {}
    }
    close_when_sent(stream).await;
}

/// The kernel gives up on a slow reader once we have closed, so after a half-close that waits until only our FIN is left.
pub async fn close_when_sent(stream: Stream) {
    let _ = stream.flush().await;
    unacknowledged_down_to(1, &stream).await;
    stream.close();
}

/// Returns when `stream` can be dropped, which resets it: after `last_words`, and once they have arrived.
pub async fn reset(stream: &Stream, last_words: impl Future<Output = ()>) {
    let delivering = async {
        last_words.await;
        unacknowledged_down_to(0, stream).await;
    };
    tokio::select! {
        biased;
        () = delivering => {}
        false = discard(stream) => {}
    }
}

async fn unacknowledged_down_to(most: usize, stream: &Stream) {
    let mut pause = Duration::from_millis(1);
    while stream.is_connected() && stream.unacknowledged() > most {
        sleep(pause).await;
        pause = (pause * 2).min(Duration::from_millis(100));
    }
}

/// Reads input and drops it. Returns whether it came to its end in good order.
async fn discard(stream: &Stream) -> bool {
    let mut buffer = BytesMut::new();
    let mut total = 0;
    while total < MAX_DISCARDED {
        match stream.read(&mut buffer, 16 * 1024).await {
            Ok(0) => return true,
            Ok(read) => total += read,
            Err(_) => break,
        }
        buffer.clear();
    }
    false
}
