//! The servers whose content has been asked for most, within a bound.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::Traffic;

const MOST: usize = 256;
/// No host name is longer.
const LONGEST: usize = 260;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    pub host: String,
    pub requests: u64,
    pub bytes: Traffic,
}

#[derive(Default)]
pub struct Origins(HashMap<String, (u64, Traffic)>);

impl Origins {
    /// When there is no room, the one with the fewest bytes goes.
    pub fn add(&mut self, host: &str, requests: u64, bytes: Traffic) {
        if let Some(known) = self.0.get_mut(host) {
            *known = (known.0.saturating_add(requests), known.1.plus(bytes));
        } else if host.len() <= LONGEST {
            let least = self.0.iter().min_by_key(|(_, (_, bytes))| bytes.total()).filter(|_| self.0.len() >= MOST);
            least.map(|(host, _)| host.clone()).and_then(|host| self.0.remove(&host));
            self.0.insert(host.to_owned(), (requests, bytes));
        }
    }

    /// Those with the most bytes first.
    pub fn top(&self, count: usize) -> Vec<Origin> {
        let mut all: Vec<(&String, &(u64, Traffic))> = self.0.iter().collect();
        all.sort_by_key(|(host, (_, bytes))| (std::cmp::Reverse(bytes.total()), *host));
        let top = all.into_iter().take(count);
        top.map(|(host, &(requests, bytes))| Origin { host: host.clone(), requests, bytes }).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crowd_of_small_origins_does_not_push_out_a_large_one() {
        let mut origins = Origins::default();
        let bytes = |wan| Traffic { wan, ..Traffic::default() };
        for _ in 0..2 {
            origins.add("large", 1, bytes(500));
        }
        for number in 0..1000 {
            origins.add(&number.to_string(), 1, bytes(10));
        }
        assert_eq!(origins.top(1), [Origin { host: "large".into(), requests: 2, bytes: bytes(1000) }]);
        assert_eq!(origins.top(9999).len(), MOST);
    }
}
