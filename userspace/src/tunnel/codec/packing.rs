//! Compresses literals, for as long as that pays.
//!
//! Each frame stands alone. So an idle stream holds no compressor, and none sees two programs' bytes.

use bytes::Bytes;
use parking_lot::Mutex;
use zstd::bulk::{Compressor, Decompressor};

use super::{BATCH, Malformed};
use crate::tunnel::frames::Packed;

/// The level goes up while the link is what a stream waits for, and down while the compressor is.
const LEVELS: [i32; 4] = [1, 3, 6, 9];
const FIRST_LEVEL: usize = 2;
/// Buffers on the way take this much at once, so only after it does a link that has room show that it is faster.
const BUFFERED: usize = 4 << 20;
const WORTH_PACKING: usize = 256;
const MAX_UNPACKED_LEN: usize = 2 * BATCH;
/// After each failure, twice as much is passed over before the next try, within these bounds.
const PASSED_OVER: (usize, usize) = (64 * 1024, 8 << 20);

/// A compressor has 3 MiB, which is too much to keep one for each thread.
static COMPRESSORS: Mutex<Vec<Compressor<'static>>> = Mutex::new(Vec::new());
static DECOMPRESSORS: Mutex<Vec<Decompressor<'static>>> = Mutex::new(Vec::new());

fn with_spare<S: Default, T>(spares: &Mutex<Vec<S>>, using: impl FnOnce(&mut S) -> T) -> T {
    let taken = spares.lock().pop();
    let mut spare = taken.unwrap_or_default();
    let result = using(&mut spare);
    spares.lock().push(spare);
    result
}

/// Frees the compressors and decompressors that are not in use.
pub fn release_spares() {
    COMPRESSORS.lock().clear();
    DECOMPRESSORS.lock().clear();
}

pub struct Packer {
    level: usize,
    /// How much has been packed since the level last changed, or the link was waited for.
    unhindered: usize,
    pause: usize,
    to_pass_over: usize,
}

impl Default for Packer {
    fn default() -> Self {
        Self { level: FIRST_LEVEL, unhindered: 0, pause: 0, to_pass_over: 0 }
    }
}

impl Packer {
    /// Notes what was ready when the last literal had been handed to the link.
    pub fn adapt(&mut self, has_link_room: bool, is_source_ahead: bool) {
        if !has_link_room && self.unhindered > 0 {
            self.level = (self.level + 1).min(LEVELS.len() - 1);
            self.unhindered = 0;
        } else if is_source_ahead && self.unhindered > BUFFERED {
            self.level = self.level.saturating_sub(1);
            self.unhindered = 0;
        }
    }

    pub fn pack(&mut self, bytes: Bytes) -> Packed {
        let is_due = bytes.len() >= WORTH_PACKING && self.to_pass_over < bytes.len();
        self.to_pass_over = self.to_pass_over.saturating_sub(bytes.len());
        if !is_due {
            return Packed { unpacked_len: None, bytes };
        }
        // A try after a failure is cheap, since it will probably fail too.
        let level = LEVELS[if self.pause > 0 { 0 } else { self.level }];
        let packed = with_spare(&COMPRESSORS, |compressor| {
            compressor.set_compression_level(level).and_then(|()| compressor.compress(&bytes)).ok()
        });
        match packed.filter(|packed| packed.len() < bytes.len() - bytes.len() / 64) {
            Some(packed) => {
                self.pause = 0;
                self.unhindered += packed.len();
                Packed { unpacked_len: Some(bytes.len() as u32), bytes: packed.into() }
            }
            None => {
                self.pause = (self.pause * 2).clamp(PASSED_OVER.0.min(bytes.len()), PASSED_OVER.1);
                self.to_pass_over = self.pause;
                Packed { unpacked_len: None, bytes }
            }
        }
    }
}

impl Packed {
    /// How much work it is to take in.
    pub fn len(&self) -> usize {
        self.unpacked_len.map_or(self.bytes.len(), |len| len as usize)
    }

    pub(super) fn unpack(self) -> Result<Bytes, Malformed> {
        let Some(len) = self.unpacked_len.map(|len| len as usize) else { return Ok(self.bytes) };
        let unpack =
            |decompressor: &mut Decompressor<'_>| decompressor.decompress(&self.bytes, len.min(MAX_UNPACKED_LEN));
        let bytes = with_spare(&DECOMPRESSORS, unpack).ok().filter(|bytes| bytes.len() == len);
        bytes.map(Bytes::from).ok_or(Malformed("a literal that does not unpack"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chunk::tests::noise;

    #[test]
    fn what_does_not_compress_is_seldom_tried_and_text_after_it_is_noticed() {
        let mut packer = Packer::default();
        let random = noise(1, 65_536);
        let text = Bytes::from(vec![b'a'; 65_536]);
        let mut is_tried = || {
            let is_tried = packer.to_pass_over < random.len();
            assert_eq!(packer.pack(random.clone()).unpacked_len, None);
            is_tried
        };
        assert!((0..1024).filter(|_| is_tried()).count() < 20);
        assert!((0..130).any(|_| packer.pack(text.clone()).bytes.len() < 100));
        assert_eq!(packer.pack(text.clone()).unpack(), Ok(text));
    }

    #[test]
    fn threads_that_take_turns_share_one_spare() {
        let spares = Mutex::<Vec<u32>>::default();
        for _ in 0..5 {
            std::thread::scope(|scope| drop(scope.spawn(|| with_spare(&spares, |uses| *uses += 1))));
        }
        assert_eq!(*spares.lock(), [5]);
    }

    #[test]
    fn the_level_follows_whichever_is_slower() {
        let mut packer = Packer::default();
        let mut level_after = |has_link_room, is_source_ahead| {
            for _ in 0..12 {
                packer.unhindered += BUFFERED / 2;
                packer.adapt(has_link_room, is_source_ahead);
            }
            LEVELS[packer.level]
        };
        assert_eq!([level_after(true, false), level_after(false, true), level_after(true, true)], [6, 9, 1]);
    }

    #[test]
    fn a_literal_cannot_unpack_to_more_than_a_frame_holds() {
        let bomb = Packer::default().pack(vec![0; MAX_UNPACKED_LEN + 1].into());
        assert!(
            Packed { unpacked_len: Some(9), bytes: bomb.bytes.clone() }.unpack().is_err() && bomb.unpack().is_err()
        );
    }
}
