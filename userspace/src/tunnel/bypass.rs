//! Learns which servers' streams neither compress nor repeat, as with encryption that we do not know. No I/O.
//!
//! One stream cannot show that, since a file of random bytes looks the same the first time. Of a barren
//! server, only the start of each stream is still cut and kept, which is enough to notice a repeat.

use std::net::SocketAddr;
use std::num::NonZeroUsize;

use lru::LruCache;

const MAX_SERVERS: NonZeroUsize = NonZeroUsize::new(4096).expect("not zero");
const START: u64 = 1 << 20;
/// A server is barren after so many long streams with so many bytes in all, or after far more bytes.
const BARREN_AFTER: (u32, u64) = (8, 128 << 20);
const BARREN_ANYWAY_AFTER: u64 = 8 << 30;

/// By server, the long streams and their bytes since the last gain.
pub struct DedupBypass(LruCache<SocketAddr, (u32, u64)>);

impl Default for DedupBypass {
    fn default() -> Self {
        Self(LruCache::new(MAX_SERVERS))
    }
}

impl DedupBypass {
    pub fn gained(&mut self, server: SocketAddr) {
        self.0.pop(&server);
    }

    /// Notes that a stream has gone from `before` to `after` bytes for no gain. Returns whether to give up on it.
    pub fn missed(&mut self, server: SocketAddr, before: u64, after: u64) -> bool {
        if after <= START {
            return false;
        }
        let (streams, bytes) = self.0.get_or_insert_mut(server, Default::default);
        // A stream is not judged by itself.
        let is_barren = before <= START && *streams >= BARREN_AFTER.0 && *bytes >= BARREN_AFTER.1;
        *streams = streams.saturating_add((before <= START).into());
        *bytes += after - before;
        is_barren || *bytes >= BARREN_ANYWAY_AFTER
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_is_given_up_on_after_many_streams_and_taken_back_at_the_first_repeat() {
        let mut dedup_bypass = DedupBypass::default();
        let server = "192.0.2.1:1".parse().unwrap();
        let kept = |dedup_bypass: &mut DedupBypass, mib: u64| {
            (0..mib).take_while(|at| !dedup_bypass.missed(server, at << 20, (at + 1) << 20)).count()
        };
        assert_eq!([(); 10].map(|()| kept(&mut dedup_bypass, 64)), [64, 64, 64, 64, 64, 64, 64, 64, 1, 1]);
        dedup_bypass.gained(server);
        assert_eq!(kept(&mut dedup_bypass, 100_000), 8192);
    }
}
