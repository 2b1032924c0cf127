//! Asks the site about a key, and takes turns with it so that only one request goes to the server.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio_util::sync::CancellationToken;

use super::Site;
use super::directory::owner;
use super::download::Download;
use super::extent::Extent;
use super::holdings::Holdings;
use super::messages::{Claim, Claimed, Describe, Described, Lease, Release, Role};
use crate::fleet::{Fleet, Member, NodeId};
use crate::metrics::Source;
use crate::store::{CacheKey, Description, Version, unix_millis};

/// How long a member may take over a call that needs no waiting.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a request waits for the answer to another one before it asks the server itself.
const WAIT_FOR_TURN: Duration = Duration::from_secs(2);
/// Holders are asked this many at a time, until some have the key.
const ASKED_AT_ONCE: usize = 8;
const MAX_GUESSED: usize = 4 * ASKED_AT_ONCE;
const HIT_FOR_PASS_TTL: Duration = Duration::from_secs(60);

/// A version that a peer has some of. The times in its description are by our clock.
pub struct Offer {
    pub member: Arc<Member>,
    pub description: Arc<Description>,
    pub extents: Vec<Extent>,
}

/// This request's turn with a key, on this host and at the site. Those who wait for it look again
/// when it is dropped, so begin any download first.
struct Turn {
    site: Arc<Site>,
    key: CacheKey,
    number: u64,
    /// Set when we have this host's turn.
    ended: Option<CancellationToken>,
    /// The owner that we claimed the key from.
    owner: Option<NodeId>,
}

/// What the site has under a key. Keep it until any download that it leads to has begun.
pub struct Survey {
    pub holdings: Holdings,
    pub offers: Vec<Offer>,
    /// Whether we have the turn, so that no other request at the site is asking the server.
    pub exclusive: bool,
    /// A member that was asked gave no answer, so the site may have more than this.
    pub has_gaps: bool,
    /// Whether to wait for a request that has the turn. Whoever judges the survey may clear it.
    pub waits: bool,
    turn: Option<Turn>,
}

impl Survey {
    pub fn descriptions(&self) -> impl Iterator<Item = &Arc<Description>> {
        self.holdings.descriptions().chain(self.offers.iter().map(|offer| &offer.description))
    }

    /// Stops counting on the downloads that have waited for their source for longer than `limit`, and
    /// says whether there are any.
    pub fn ignore_stalled(&mut self, limit: Duration) -> bool {
        let is_stalled = |download: &Arc<Download>| {
            download
                .local_extent()
                .and_then(|extent| extent.fetching)
                .is_some_and(|fetching| fetching.has_starved(limit))
        };
        let mut any = self.holdings.downloads().iter().any(is_stalled);
        self.holdings.retain(true, |download| !is_stalled(download));
        for extent in self.offers.iter_mut().flat_map(|offer| &mut offer.extents) {
            any |= extent.fetching.take_if(|fetching| fetching.has_starved(limit)).is_some();
        }
        any
    }

    /// The length of a version's whole content, if anyone knows it yet.
    pub fn length(&self, version: Version) -> Option<u64> {
        let mut offered =
            self.offers.iter().map(|offer| &offer.description).filter(|offered| offered.version == version);
        self.holdings.length(version).or_else(|| offered.find_map(|offered| offered.length))
    }

    /// All that this host and its peers have of a version.
    pub fn extents(&self, version: Version) -> Vec<Extent> {
        let offered =
            self.offers.iter().filter(|offer| offer.description.version == version).flat_map(|offer| &offer.extents);
        self.holdings.of(version, false).map(|(extent, _)| extent).chain(offered.copied()).collect()
    }
}

/// The state of one request's wait for the turn.
struct Wait {
    until: Instant,
    over: Option<Lease>,
}

impl Site {
    /// Looks at this host and then at its peers until there is `enough`, or we have the turn to ask
    /// the server, or the request that has it has taken too long.
    pub async fn survey(self: &Arc<Self>, key: CacheKey, mut enough: impl FnMut(&mut Survey) -> bool) -> Survey {
        let mut wait = Wait { until: Instant::now() + WAIT_FOR_TURN, over: None };
        self.store.warm(key).await;
        loop {
            let mut survey = Survey {
                holdings: self.holdings(key).await,
                offers: Vec::new(),
                exclusive: false,
                has_gaps: false,
                waits: true,
                turn: None,
            };
            if enough(&mut survey) {
                return survey;
            }
            if self.is_hit_for_pass(&key) || !survey.waits {
                wait.until = Instant::now();
            }
            let mut turn = Turn { site: self.clone(), key, number: fastrand::u64(..), ended: None, owner: None };
            let other = match self.turns.lock().entry(key) {
                Entry::Occupied(other) => Some(other.get().clone()),
                Entry::Vacant(free) => {
                    turn.ended = Some(free.insert(CancellationToken::new()).clone());
                    None
                }
            };
            survey.exclusive = other.is_none();
            if let Some(other) = other.filter(|_| Instant::now() < wait.until) {
                let _ = tokio::time::timeout_at(wait.until.into(), other.cancelled()).await;
                continue;
            }
            if let Some(fleet) = &self.fleet {
                fleet.discovered().await;
                self.ask_peers(fleet, &mut turn, &mut wait, &mut survey).await;
            }
            // Another request may have had its turn since we first looked.
            survey.holdings = self.holdings(key).await;
            survey.turn = Some(turn);
            if enough(&mut survey) || survey.exclusive || !survey.waits || Instant::now() >= wait.until {
                return survey;
            }
        }
    }

    async fn ask_peers(&self, fleet: &Fleet, turn: &mut Turn, wait: &mut Wait, survey: &mut Survey) {
        let key = turn.key;
        let (claimed, has_failed_over) = self.claim(fleet, turn, wait.over).await;
        survey.has_gaps = has_failed_over;
        let Some(Claimed { other, mut holders }) = claimed else { return };
        // The next in line has not been told who holds the key.
        if has_failed_over {
            let others: Vec<NodeId> = fleet.members().keys().filter(|node| !holders.contains(node)).copied().collect();
            holders.extend(others.into_iter().take(MAX_GUESSED));
        }
        if let Some(lease) = other {
            survey.exclusive = false;
            holders.retain(|holder| *holder != lease.node);
            let described =
                describe(fleet, lease.node, key, wait.until.saturating_duration_since(Instant::now())).await;
            let (offers, Described { busy, hit_for_pass, .. }) = described.unwrap_or_default();
            survey.offers = offers;
            wait.over = (!busy).then_some(lease);
            if hit_for_pass {
                wait.until = Instant::now();
            }
        }
        for some in holders.chunks(ASKED_AT_ONCE) {
            let asked = some.iter().map(|holder| describe(fleet, *holder, key, Duration::ZERO));
            let answers = join_all(asked).await;
            survey.has_gaps |= answers.iter().any(Option::is_none);
            survey.offers.extend(answers.into_iter().flatten().flat_map(|(offers, _)| offers));
            if !survey.offers.is_empty() {
                break;
            }
        }
    }

    /// Asks the key's owner, or the next in line when that one fails, and says whether any did.
    async fn claim(&self, fleet: &Fleet, turn: &mut Turn, over: Option<Lease>) -> (Option<Claimed>, bool) {
        let members = fleet.members();
        let mut candidates = self.nodes();
        let key = turn.key;
        for failures in 0..3 {
            let Some(node) = owner(&key, candidates.iter().copied()) else { break };
            turn.owner = Some(node);
            let Some(member) = members.get(&node) else {
                let own = Lease { node: fleet.node(), turn: turn.number };
                let claimed =
                    self.with_directory(|directory, site| directory.claim(key, own, over, site, Instant::now()));
                return (Some(claimed), failures > 0);
            };
            match member.call_unless_gone(&Claim { key, turn: turn.number, over }, ANSWER_TIMEOUT).await {
                Ok(claimed) => return (Some(claimed), failures > 0),
                Err(_) => candidates.retain(|candidate| *candidate != node),
            }
        }
        (None, true)
    }

    /// If a request on this host has the turn with `key`, a token that is cancelled at its end.
    pub fn turn(&self, key: &CacheKey) -> Option<CancellationToken> {
        self.turns.lock().get(key).cloned()
    }

    /// Notes whether the server's latest answer for `key` could be shared.
    pub fn set_shareable(&self, key: CacheKey, shareable: bool) {
        let mut hit_for_pass = self.hit_for_pass.lock();
        if shareable {
            hit_for_pass.pop(&key);
        } else {
            hit_for_pass.put(key, Instant::now());
        }
    }

    pub fn is_hit_for_pass(&self, key: &CacheKey) -> bool {
        self.hit_for_pass.lock().peek(key).is_some_and(|since| since.elapsed() < HIT_FOR_PASS_TTL)
    }

    /// Tells the key's owner of what we have got without a turn.
    pub fn announce(self: &Arc<Self>, key: CacheKey) {
        if let Some(owner) = owner(&key, self.nodes()) {
            tokio::spawn(self.clone().release(key, 0, owner));
        }
    }

    /// Tells the key's owner what we now hold, which ends our lease.
    async fn release(self: Arc<Self>, key: CacheKey, turn: u64, claimed_from: NodeId) {
        let Some(fleet) = &self.fleet else { return };
        let fetching =
            self.downloads.lock().get(&key).is_some_and(|all| all.iter().any(|one| one.source == Source::Wan));
        let role = match self.holdings(key).await.descriptions().next() {
            Some(_) if self.shares() == Some(false) => Role::Nothing,
            Some(_) if fetching => Role::Fetcher,
            Some(_) => Role::Holder,
            None => Role::Nothing,
        };
        // The key may have moved meanwhile, after we advertised to its new owner.
        let moved_to = owner(&key, self.nodes()).filter(|now| *now != claimed_from);
        for node in [claimed_from].into_iter().chain(moved_to) {
            match fleet.members().get(&node) {
                Some(member) => drop(member.call(&Release { key, turn, role }, ANSWER_TIMEOUT).await),
                None => self.with_directory(|directory, site| {
                    directory.release(key, Lease { node: fleet.node(), turn }, role, site)
                }),
            }
        }
    }
}

/// Asks a member what it has under `key`. If it has the turn, this waits up to `wait` for the end of that.
async fn describe(fleet: &Fleet, node: NodeId, key: CacheKey, wait: Duration) -> Option<(Vec<Offer>, Described)> {
    let member = fleet.members().get(&node)?.clone();
    let asked = unix_millis();
    let mut described = member.call_unless_gone(&Describe { key, wait: 0 }, ANSWER_TIMEOUT).await.ok()?;
    // Its clock is read by a call that does not wait, and so that nothing seems newer than it is.
    let ahead = described.now.saturating_sub(asked);
    if described.busy && !wait.is_zero() {
        let call = Describe { key, wait: wait.as_millis() as u32 };
        described = member.call_unless_gone(&call, wait + ANSWER_TIMEOUT).await.ok()?;
    }
    let offers = std::mem::take(&mut described.objects).into_iter().map(|(mut description, extents)| {
        let times = Arc::make_mut(&mut description);
        times.validated = times.validated.saturating_sub(ahead);
        times.changed = times.changed.saturating_sub(ahead);
        Offer { member: member.clone(), description, extents }
    });
    Some((offers.collect(), described))
}

impl Drop for Turn {
    fn drop(&mut self) {
        if let Some(ended) = &self.ended {
            self.site.turns.lock().remove(&self.key);
            ended.cancel();
        }
        if let (Some(owner), Ok(runtime)) = (self.owner, tokio::runtime::Handle::try_current()) {
            runtime.spawn(self.site.clone().release(self.key, self.number, owner));
        }
    }
}
