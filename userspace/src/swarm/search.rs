//! Finds the stored objects that anyone may know of, by a part of their URL.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::Site;
use crate::fleet::routes;
use crate::store::{Access, CacheKey, Object, Store};

pub const MAX_FOUND: usize = 100;
const KEYS_AT_ONCE: usize = 512;
/// A large store is searched only in part.
const SEARCH_FOR: Duration = Duration::from_millis(1500);
const MAX_URL_LEN: usize = 2048;

routes! {
    Search: "/v1/search" => Found;
}

/// Case does not count.
#[derive(Clone, Serialize, Deserialize)]
pub struct Search(pub String);

#[derive(Default, Serialize, Deserialize)]
pub struct Found {
    pub objects: Vec<Match>,
    /// Whether there are no others.
    pub is_all: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Match {
    pub url: String,
    pub size: u64,
    /// Unix seconds.
    pub fetched: i64,
}

fn matching(object: &Object, text: &str) -> Option<Match> {
    let description = &object.description;
    let url = description.url.split('#').next().filter(|url| url.len() <= MAX_URL_LEN)?;
    let is_public = description.access == Access::Public && !description.had_cookie;
    let has_user = url.split('/').nth(2).is_some_and(|server| server.contains('@'));
    (is_public && !has_user && url.to_lowercase().contains(text)).then(|| Match {
        url: url.into(),
        size: object.stored_bytes(),
        fetched: description.changed / 1000,
    })
}

impl Site {
    pub async fn search(&self, Search(text): Search) -> Found {
        let text = text.trim().to_lowercase();
        let deadline = Instant::now() + SEARCH_FOR;
        let _turn = self.searching.lock().await;
        let search = move |store: &Arc<Store>| {
            let mut found = Found::default();
            let mut after = None::<CacheKey>;
            while !found.is_all && found.objects.len() <= MAX_FOUND && Instant::now() < deadline {
                let keys = store.keys(after, KEYS_AT_ONCE)?;
                for key in &keys {
                    found.objects.extend(store.peek(*key)?.iter().find_map(|object| matching(object, &text)));
                }
                found.is_all = keys.is_empty();
                after = keys.last().copied();
            }
            found.objects.truncate(MAX_FOUND);
            Ok(found)
        };
        self.store.off_thread(search).await.unwrap_or_default()
    }
}
