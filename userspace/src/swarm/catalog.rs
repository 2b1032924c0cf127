//! Finds this host's objects by URL, a page at a time, and does to them what an operator asks.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::{Site, first_gap};
use crate::fleet::routes;
use crate::store::{Access, CacheKey, Event, Object, Segment, Store, StoreError};
use crate::swarm::Extent;

const KEYS_IN_A_PAGE: usize = 512;
/// A page ends early after this long.
const PAGE_TIMEOUT: Duration = Duration::from_secs(2);

routes! {
    Manage: "/v1/manage" => Result<Managed, String>;
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    List,
    Remove,
    /// For this many seconds.
    Pin(u64),
    Unpin,
    /// What is damaged is removed.
    Verify,
}

/// A peer is asked only about its public objects.
#[derive(Clone, Serialize, Deserialize)]
pub struct Manage {
    pub action: Action,
    /// URLs in which `*` stands for any text. Case counts.
    pub patterns: Vec<String>,
    pub after: Option<CacheKey>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Managed {
    pub objects: Vec<Listing>,
    /// Where the next page begins, unless this is the last.
    pub next: Option<CacheKey>,
}

#[derive(Serialize, Deserialize)]
pub struct Listing {
    /// Without its query. It is empty for the chunks of a tunnel.
    pub url: String,
    pub size: u64,
    pub is_whole: bool,
    pub is_public: bool,
    /// Unix seconds.
    pub fetched: i64,
    pub pinned_until: Option<u64>,
    /// It was fetched ahead, and has not been asked for.
    pub is_unused: bool,
    /// Why the action failed, or what a check found.
    pub problem: Option<String>,
}

pub fn matches(pattern: &str, url: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else { return pattern == url };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inner = url.strip_prefix(start).and_then(|url| url.strip_suffix(end));
    inner.and_then(|inner| middle.split('*').try_fold(inner, |left, part| Some(left.split_once(part)?.1))).is_some()
}

impl Site {
    pub async fn manage(
        &self,
        Manage { action, patterns, after }: Manage,
        only_public: bool,
    ) -> Result<Managed, StoreError> {
        let find = move |store: &Arc<Store>| {
            if after.is_none() {
                store.flush();
            }
            let keys = store.keys(after, KEYS_IN_A_PAGE)?;
            let mut found = Vec::new();
            for key in &keys {
                let mut objects = store.peek(*key)?;
                objects.retain(|object| !only_public || object.description.access == Access::Public);
                objects.retain(|object| patterns.iter().any(|pattern| matches(pattern, &object.description.url)));
                if !objects.is_empty() {
                    found.push((*key, objects, store.segment(*key)?));
                }
            }
            Ok((found, keys.last().copied()))
        };
        let (found, next) = self.store.off_thread(find).await?;
        let began = Instant::now();
        let mut managed = Managed { objects: Vec::new(), next };
        for (key, objects, segment) in found {
            let (until, problem) = self.act(key, action).await;
            for object in objects {
                let mut listing = listing(&object, segment, problem.clone());
                listing.pinned_until = until.map_or(listing.pinned_until, |new| new.and(new.max(listing.pinned_until)));
                if action == Action::Verify && !self.store.verify(&object).await? {
                    self.store.off_thread(move |store| store.remove(key, Some(object.description.version))).await?;
                    listing.problem = Some("it was damaged, and has been removed".into());
                }
                managed.objects.push(listing);
            }
            if began.elapsed() > PAGE_TIMEOUT {
                return Ok(Managed { next: Some(key), ..managed });
            }
        }
        Ok(managed)
    }

    /// Returns the key's new pin, if that has changed, and what went wrong.
    async fn act(&self, key: CacheKey, action: Action) -> (Option<Option<u64>>, Option<String>) {
        let acting = match action {
            Action::List | Action::Verify => return (None, None),
            Action::Pin(seconds) => self.pin(key, Duration::from_secs(seconds)).await.map(Some),
            Action::Unpin | Action::Remove => {
                self.store.mark(key, Event::Unpinned);
                let removing = self
                    .store
                    .off_thread(move |store| if action == Action::Remove { store.remove(key, None) } else { Ok(()) });
                removing.await.map(|()| None)
            }
        };
        acting.map_or_else(|error| (None, Some(error.to_string())), |until| (Some(until), None))
    }

    /// Returns the Unix second at which the pin ends.
    pub async fn pin(&self, key: CacheKey, lasts: Duration) -> Result<u64, StoreError> {
        let until = (crate::store::unix_millis() as u64).div_ceil(1000).saturating_add(lasts.as_secs());
        self.store.off_thread(move |store| store.pin(key, until)).await.map(|()| until)
    }
}

fn listing(object: &Object, segment: Option<Segment>, problem: Option<String>) -> Listing {
    let description = &object.description;
    let size = object.stored_bytes();
    let extents: Vec<Extent> = object.pieces.iter().map(|piece| Extent::stored(piece.start..piece.end)).collect();
    Listing {
        url: description.url.clone(),
        size,
        is_whole: description.length == Some(first_gap(&extents, 0)),
        is_public: description.access == Access::Public,
        fetched: description.changed / 1000,
        pinned_until: if let Some(Segment::Pinned(until)) = segment { Some(until) } else { None },
        is_unused: segment == Some(Segment::Speculative),
        problem,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_stands_for_any_text_and_nothing_else_is_special() {
        let url = "http://a.test/b/c.tar";
        assert!(
            [url, "*", "**", "*.tar", "http://a.test/*", "*a.test*c*", "*/*/*/*/*"]
                .iter()
                .all(|pattern| matches(pattern, url))
        );
        assert!(
            !["", "http://a.test/b", "*.TAR", "*c.tar*a.test*", "http://a.test/b/c*c.tar", "*c?tar"]
                .iter()
                .any(|pattern| matches(pattern, url))
        );
    }
}
