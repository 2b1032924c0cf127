//! Since when the published certificate has covered each name.
//!
//! A command under `run` is given the certificate when it starts, and would reject ours for a name that is listed later.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::SystemTime;
use std::{fs, io};

use serde::{Deserialize, Serialize};

use crate::config::Hosts;
use crate::file::replace_file;

/// It is in `runtime_dir`, since a command may outlive a daemon.
pub const LISTING: &str = "listed.json";

/// By the domains that the certificate permits.
#[derive(Default, Serialize, Deserialize)]
pub struct Listing(BTreeMap<String, SystemTime>);

impl Listing {
    /// Records that the certificate is for `hosts`. Those that are new to the record are listed `since` then.
    pub fn update(runtime_dir: &Path, hosts: &Hosts, since: SystemTime) -> io::Result<Self> {
        let file = runtime_dir.join(LISTING);
        let earlier: Option<Self> = fs::read(&file).ok().and_then(|json| serde_json::from_slice(&json).ok());
        let listing = earlier.unwrap_or_default().followed_by(hosts, since);
        replace_file(&file, &serde_json::to_vec(&listing)?, 0o644)?;
        Ok(listing)
    }

    fn followed_by(&self, hosts: &Hosts, since: SystemTime) -> Self {
        let domains = hosts.0.iter().map(|pattern| pattern.domain());
        Self(domains.map(|domain| (domain.to_owned(), self.since(domain).unwrap_or(since))).collect())
    }

    /// Whether the certificate that a command was given at `started` is good for `name`.
    pub fn covers(&self, name: &str, started: SystemTime) -> bool {
        self.since(&name.trim_end_matches('.').to_ascii_lowercase()).is_some_and(|since| since <= started)
    }

    /// A certificate that permits a domain permits every name below it.
    fn since(&self, name: &str) -> Option<SystemTime> {
        let domains = std::iter::successors(Some(name), |name| Some(name.split_once('.')?.1));
        domains.filter_map(|domain| self.0.get(domain).copied()).min()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn at(seconds: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)
    }

    fn hosts(names: &[&str]) -> Hosts {
        Hosts(names.iter().map(|name| name.to_string().try_into().unwrap()).collect())
    }

    #[test]
    fn a_name_is_covered_for_commands_that_started_since_it_has_been_listed_without_a_break() {
        let listing = Listing::default()
            .followed_by(&hosts(&["kept.test", "*.wild.test", "back.test"]), at(10))
            .followed_by(&hosts(&["kept.test", "a.wild.test"]), at(20))
            .followed_by(&hosts(&["kept.test", "a.wild.test", "back.test", "new.test"]), at(30));
        for (name, started, is_covered) in [
            ("kept.test", 9, false),
            ("Kept.test.", 15, true),
            ("a.wild.test", 15, true),
            ("back.test", 25, false),
            ("new.test", 25, false),
            ("new.test", 30, true),
            ("never.test", 40, false),
        ] {
            assert_eq!(listing.covers(name, at(started)), is_covered, "{name} at {started}");
        }
    }
}
