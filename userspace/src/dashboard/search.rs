//! Puts together what several hosts have found.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use serde::Serialize;

use crate::swarm::search::{Found, MAX_FOUND, Match};

const MAX_ASKED: usize = 64;
pub const SEARCH_TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Default, Serialize)]
pub struct Results {
    /// In order of URL.
    objects: Vec<Held>,
    /// How many hosts have answered, of those that there are.
    answered: usize,
    hosts: usize,
    is_all: bool,
}

#[derive(Serialize)]
struct Held {
    #[serde(flatten)]
    object: Match,
    hosts: Vec<String>,
}

/// Asks the first of `hosts`, each of which comes with its name.
pub async fn gather(hosts: Vec<(String, impl Future<Output = Option<Found>>)>) -> Results {
    let mut results = Results { hosts: hosts.len(), is_all: hosts.len() <= MAX_ASKED, ..Results::default() };
    let asking = hosts.into_iter().take(MAX_ASKED).map(|(host, finding)| async move {
        (host, tokio::time::timeout(SEARCH_TIMEOUT, finding).await.ok().flatten())
    });
    let mut by_url: BTreeMap<String, Held> = BTreeMap::new();
    for (host, found) in join_all(asking.collect::<Vec<_>>()).await {
        results.answered += usize::from(found.is_some());
        let Found { objects, is_all } = found.unwrap_or_default();
        results.is_all &= is_all;
        for object in objects.into_iter().take(MAX_FOUND) {
            let hosts = &mut by_url.entry(object.url.clone()).or_insert(Held { object, hosts: Vec::new() }).hosts;
            hosts.extend((!hosts.contains(&host)).then(|| host.clone()));
        }
    }
    results.is_all &= by_url.len() <= MAX_FOUND;
    Results { objects: by_url.into_values().take(MAX_FOUND).collect(), ..results }
}
