//! A stored note, for [`crate::fuzz`].

use super::layers::usage::Usage;
use super::profile::Profile;

/// It is tried as it is, after the generation of a shared one, and as what is inside the compression.
pub fn note(input: &[u8]) -> bool {
    let packed = [&[1][..], &zstd::bulk::compress(input, 1).unwrap_or_default()].concat();
    let is_of_use = |note: &[u8]| {
        let wishes = Profile::read(note).map_or(0, |profile| profile.after(Vec::new()).wishes().count());
        let files = Usage::read(note).map_or(0, |usage| usage.after(1, Default::default(), 1).0.plan().len());
        wishes + files > 0
    };
    is_of_use(input) | input.get(size_of::<u64>()..).is_some_and(is_of_use) | is_of_use(&packed)
}
