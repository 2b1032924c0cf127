//! The stream on which an agent pushes objects into a client's cache, and hears which of them were used.
//!
//! It is a tunnel, so what the site holds goes as references. It is soft state: either side may drop it at any time.

mod agent;
mod client;

use std::io::{self, IoSlice};
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::links::Kind;
use super::origin::Origin;
use crate::stream::Stream;
use crate::tunnel::RECORD_HEADER;
pub use agent::Pusher;
pub use client::Subscriptions;

/// A stream on which the agent has said nothing for this long is closed.
const IDLE_AFTER: Duration = Duration::from_secs(60);
/// What a program waits for may be behind a few others. A larger object takes longer than its round trip anyway.
const MAX_PUSHED_LEN: u64 = 256 * 1024;
const MAX_RECORD_LEN: usize = 16 << 20;
/// Further notices are dropped, which costs a promise its timeout.
const MAX_QUEUED: usize = 4096;

/// This is wire format 1. Each is a record of the tunnel, whose content is an object's body.
#[derive(Serialize, Deserialize)]
enum Notice {
    /// The notices after it are about this one.
    Origin(Arc<Origin>),
    /// From the agent: these are on their way, and those no longer are.
    Promise(Vec<String>, Vec<String>),
    Object {
        target: String,
        accept: String,
        head: Bytes,
    },
    /// From the client, in place of a request: it has answered this from what was pushed.
    Got {
        target: String,
        accept: String,
        kind: Option<Kind>,
    },
    /// A program waits for what was promised.
    Want(String),
}

type Letter = (Arc<Origin>, Notice, Bytes);
/// With a turn that ends when it has been written.
type Queued = (Letter, Option<tokio::sync::OwnedSemaphorePermit>);

/// Writes what is in `letters`, until there has been none for `idle` or the stream fails.
async fn write(stream: &Stream, letters: &mut mpsc::Receiver<Queued>, idle: Duration) -> io::Result<()> {
    let mut present: Option<Arc<Origin>> = None;
    while let Some(((origin, notice, body), _turn)) = tokio::time::timeout(idle, letters.recv()).await? {
        let change = (present.as_ref() != Some(&origin)).then(|| (Notice::Origin(origin.clone()), Bytes::new()));
        for (notice, body) in change.into_iter().chain([(notice, body)]) {
            let notice = postcard::to_stdvec(&notice).map_err(io::Error::other)?;
            let header = [notice.len(), body.len()].map(|len| (len as u32).to_le_bytes());
            stream.write_all(&mut [header.as_flattened(), &notice, &body].map(IoSlice::new)).await?;
        }
        present = Some(origin);
    }
    Ok(())
}

#[derive(Default)]
struct Reader {
    buffer: BytesMut,
    present: Option<Arc<Origin>>,
}

impl Reader {
    /// `None` when the stream has ended or makes no sense.
    async fn next(&mut self, stream: &Stream) -> Option<Letter> {
        loop {
            let mut header = self.buffer.get(..RECORD_HEADER).unwrap_or_default();
            let lengths = (!header.is_empty()).then(|| [header.get_u32_le() as usize, header.get_u32_le() as usize]);
            match lengths {
                Some([notice, body]) if notice + body > MAX_RECORD_LEN => return None,
                Some([notice, body]) if RECORD_HEADER + notice + body <= self.buffer.len() => {
                    let notice =
                        postcard::from_bytes(&self.buffer.split_to(RECORD_HEADER + notice)[RECORD_HEADER..]).ok()?;
                    match (notice, self.buffer.split_to(body).freeze()) {
                        (Notice::Origin(origin), _) => self.present = Some(origin),
                        (notice, body) => return Some((self.present.clone()?, notice, body)),
                    }
                }
                _ => drop(stream.read(&mut self.buffer, 256 * 1024).await.ok().filter(|read| *read > 0)?),
            }
        }
    }
}
