//! A profile: the objects that runs of one command have fetched, in order. No I/O.

use std::collections::HashSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::links::may_act;
use super::origin::{Asked, Origin};
use crate::store::{from_note, to_note};

const FORMAT: u8 = 1;
pub const MAX_ENTRIES: usize = 10_000;
/// An entry goes after so many runs that did not use it.
const LIVES: u8 = 3;
/// A parameter with a longer value may be a secret, whatever its name.
const MAX_VALUE_LEN: usize = 19;
/// Of one entry's URL and request fields together.
const MAX_ENTRY_BYTES: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Wish {
    pub origin: Arc<Origin>,
    pub target: String,
    pub accept: String,
}

impl Wish {
    /// `None` if the URL is huge, may hold a credential that the cache does not know for one, or may do something.
    pub fn of(Asked { origin, target, accept }: &Asked) -> Option<Self> {
        let parts = [target, accept, &origin.host].into_iter().chain(origin.values.iter().flatten());
        if parts.map(String::len).sum::<usize>() > MAX_ENTRY_BYTES {
            return None;
        }
        let may_be_secret = |pair: &str| {
            let (name, value) = pair.split_once('=').unwrap_or(("", pair));
            value.len() > MAX_VALUE_LEN
                || ["key", "pass", "pwd", "code"].iter().any(|word| name.to_ascii_lowercase().contains(word))
        };
        let is_safe = !target.split_once('?').is_some_and(|(_, query)| query.split('&').any(may_be_secret));
        // A session's parameter, and the token of a conda channel.
        let has_secret_path = target.contains(';') || target.starts_with("/t/");
        let is_file = !target.contains('?') && target.rsplit('/').next().is_some_and(|name| name.contains('.'));
        (is_safe && !has_secret_path && !may_act(target, !is_file)).then(|| Self {
            origin: origin.clone().into(),
            target: target.clone(),
            accept: accept.clone(),
        })
    }

    /// A name may lead to another address each time.
    fn identity(&self) -> impl std::hash::Hash + Eq + use<> {
        (self.origin.name(&self.target), self.accept.clone())
    }
}

/// Each wish with the lives that it has left.
#[derive(Default)]
pub struct Profile(Vec<(Wish, u8)>);

impl Profile {
    /// `None` for one of a newer format, which is then neither used nor replaced.
    pub fn read(note: &[u8]) -> Option<Self> {
        from_note(FORMAT, note).map(Self)
    }

    pub fn write(&self) -> Vec<u8> {
        to_note(FORMAT, &self.0)
    }

    pub fn wishes(&self) -> impl Iterator<Item = &Wish> {
        self.0.iter().map(|(wish, _)| wish)
    }

    /// What a run `used`, in its order, and then what earlier runs did.
    pub fn after(self, used: Vec<Wish>) -> Self {
        let fading = self.0.into_iter().map(|(wish, lives)| (wish, lives.saturating_sub(1)));
        let all = used.into_iter().map(|wish| (wish, LIVES)).chain(fading);
        let mut seen = HashSet::new();
        Self(all.filter(|(wish, lives)| *lives > 0 && seen.insert(wish.identity())).take(MAX_ENTRIES).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wish(target: &str) -> Option<Wish> {
        let origin = Origin {
            server: "192.0.2.1:80".parse().unwrap(),
            certified: None,
            host: "a".into(),
            values: Default::default(),
        };
        Wish::of(&Asked { origin, target: target.into(), accept: String::new() })
    }

    #[test]
    fn the_last_run_sets_the_order_and_what_goes_unused_fades_out() {
        let mut note = Vec::new();
        let mut run = |targets: &str| {
            let profile = Profile::read(&note).unwrap().after(targets.split(' ').flat_map(wish).collect());
            note = profile.write();
            profile.wishes().map(|wish| &*wish.target).collect::<String>()
        };
        assert_eq!([run("a b a c"), run("c a"), run("a"), run("a"), run("a")], ["abc", "cab", "acb", "ac", "a"]);
        assert!(Profile::read(&[FORMAT + 1]).is_none() && Profile::read(&[FORMAT, 7]).unwrap().0.is_empty());
    }

    #[test]
    fn a_url_that_may_have_a_secret_or_an_effect_is_not_recorded() {
        assert!(wish("/a?v=1.2.3&arch=amd64").is_some() && wish("/remove-accents-1.0.tgz").is_some());
        assert_eq!(
            ["/t/tk-1/a.json", "/a;jsessionid=1", "/logout", "/items/7/delete", "/delete?next=/a.html"].map(wish),
            [None, None, None, None, None]
        );
        assert_eq!(["/a?Key=b", "/a?k=0123456789abcdef0123", "/a?0123456789abcdef0123"].map(wish), [None, None, None]);
    }

    #[test]
    fn a_huge_url_is_not_recorded() {
        assert!(wish(&format!("/{}", "a".repeat(60_000))).is_none());
    }
}
