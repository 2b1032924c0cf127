//! Which parts of one layer get read, as learned from the page cache. No I/O.
//!
//! What was preloaded is there whether it is read or not. So each file is left out now and then, to see
//! whether it still comes, and one that has stopped coming fades out.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

const FORMAT: u8 = 1;
const FIRST_SCORE: u8 = 128;
/// A file whose score is below this is forgotten, which takes two misses in a row or more.
const MIN_SCORE: u8 = 48;
/// A file is left out of one mount in so many, but not of the first few after it was last seen.
const LEFT_OUT_EVERY: u32 = 8;
const TRUSTED_FOR: u32 = 4;
/// When nearly all of a layer that is larger than this is in memory, it has been unpacked, and not read.
const UNPACKED_ABOVE: u64 = 64 << 20;

/// By the path of each file within the layer, its bytes that are in memory.
pub type Resident = BTreeMap<Vec<u8>, Vec<Range<u64>>>;

pub fn size(parts: &[Range<u64>]) -> u64 {
    parts.iter().map(|part| part.end - part.start).sum()
}

#[derive(Clone, Serialize, Deserialize)]
struct File {
    parts: Vec<Range<u64>>,
    /// How steadily it has come when it could be seen to.
    score: u8,
    /// The mount in which that last was.
    seen: u32,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Usage {
    mounts: u32,
    files: BTreeMap<Vec<u8>, File>,
}

impl Usage {
    /// `None` for one of a newer format, which is then neither used nor replaced.
    pub fn read(note: &[u8]) -> Option<Self> {
        crate::store::from_note(FORMAT, note).map(|usage: Self| Some(usage).filter(Self::is_sound).unwrap_or_default())
    }

    /// Whether each part runs forwards, and all of them can be added up.
    fn is_sound(&self) -> bool {
        let mut parts = self.files.values().flat_map(|file| &file.parts);
        parts.try_fold(0, |sum: u64, part| sum.checked_add(part.end.checked_sub(part.start)?)).is_some()
    }

    pub fn write(&self) -> Vec<u8> {
        crate::store::to_note(FORMAT, self)
    }

    /// What to preload for the next mount, most used first.
    pub fn plan(&self) -> Vec<(&[u8], &[Range<u64>])> {
        let is_left_out = |path: &[u8], file: &File| {
            let turn = u32::from(blake3::hash(path).as_bytes()[0]).wrapping_add(self.mounts);
            self.mounts.wrapping_sub(file.seen) > TRUSTED_FOR && turn.is_multiple_of(LEFT_OUT_EVERY)
        };
        let mut files: Vec<(&Vec<u8>, &File)> =
            self.files.iter().filter(|(path, file)| !is_left_out(path, file)).collect();
        files.sort_by_key(|(_, file)| std::cmp::Reverse(file.score));
        files.into_iter().map(|(path, file)| (&path[..], &file.parts[..])).collect()
    }

    /// This after one more mount, for which the first `preloaded` files of the plan were read. The layer has
    /// `total` bytes. It also gives how many known bytes were not preloaded, and how many of those came.
    pub fn after(&self, preloaded: usize, mut resident: Resident, total: u64) -> (Self, [u64; 2]) {
        let mut next = Self { mounts: self.mounts.wrapping_add(1), files: BTreeMap::new() };
        let mut checked = [0, 0];
        if total > UNPACKED_ABOVE && resident.values().map(|parts| size(parts)).sum::<u64>() > total / 10 * 9 {
            return (self.clone(), checked);
        }
        let plan: std::collections::HashSet<&[u8]> =
            self.plan().into_iter().take(preloaded).map(|(path, _)| path).collect();
        for (path, known) in &self.files {
            let mut file = known.clone();
            let found = resident.remove(path);
            if !plan.contains(&path[..]) {
                file.score = file.score / 2 + if found.is_some() { 128 } else { 0 };
                file.seen = self.mounts;
                checked = [
                    checked[0] + size(&file.parts),
                    checked[1] + size(&file.parts).min(found.as_deref().map_or(0, size)),
                ];
            }
            file.parts = found.unwrap_or(file.parts);
            next.files.extend((file.score >= MIN_SCORE).then(|| (path.clone(), file)));
        }
        next.files.extend(
            resident.into_iter().map(|(path, parts)| (path, File { parts, score: FIRST_SCORE, seen: self.mounts })),
        );
        (next, checked)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A mount in which the container reads the files with these one-letter names. Returns the plan that it had.
    fn mount(usage: &mut Usage, reads: &str) -> String {
        let plan: String = usage.plan().iter().map(|(path, _)| char::from(path[0])).collect();
        let resident = plan.bytes().chain(reads.bytes()).map(|name| (vec![name], std::iter::once(0..4096).collect()));
        *usage = Usage::read(&usage.after(plan.len(), resident.collect(), 1 << 30).0.write()).unwrap();
        plan
    }

    #[test]
    fn what_is_read_is_planned_and_what_no_longer_is_fades_out_although_it_was_preloaded() {
        let mut usage = Usage::default();
        assert_eq!([mount(&mut usage, "ab"), mount(&mut usage, "bc"), mount(&mut usage, "bc")], ["", "ab", "abc"]);
        let plans: Vec<String> = (0..40).map(|_| mount(&mut usage, "bc")).collect();
        assert!(plans.iter().filter(|plan| plan.contains('b')).count() >= 35);
        assert!(plans.iter().any(|plan| plan.ends_with('a')) && !plans[24..].concat().contains('a'), "{plans:?}");
    }

    #[test]
    fn a_layer_that_has_just_been_unpacked_teaches_nothing() {
        let resident = Resident::from([(vec![b'a'], std::iter::once(0..1 << 30).collect())]);
        assert!(Usage::default().after(0, resident, 1 << 30).0.plan().is_empty());
    }
}
