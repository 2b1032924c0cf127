//! Rebuilds the directory when members come and go: each holder tells the new owners of its keys.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::Site;
use super::directory::owner;
use super::messages::{Advertisement, View};
use crate::fleet::{Fleet, Members, NodeId};
use crate::store::CacheKey;

/// Members tend to come and go together.
const SETTLE: Duration = Duration::from_millis(100);
const KEYS_AT_ONCE: usize = 8192;
const ADVERTISE_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_AFTER: Duration = Duration::from_secs(5);

pub async fn advertise_holdings(site: Arc<Site>, fleet: Arc<Fleet>) {
    let mut changes = fleet.watch_members();
    let mut sharing = site.shares.subscribe();
    // The site at the last round, and those of its members that have heard of all their keys in it.
    let mut before: Vec<NodeId> = Vec::new();
    let mut informed: HashSet<NodeId> = HashSet::new();
    loop {
        let members = changes.borrow_and_update().clone();
        let nodes: Vec<NodeId> = members.keys().copied().chain([fleet.node()]).collect();
        let mut round = Round { site: &site, own: fleet.node(), members: &members, failed: HashSet::new() };
        let shares = *sharing.borrow_and_update();
        let is_news = |key: &CacheKey, to: NodeId| {
            shares && (!informed.contains(&to) || owner(key, before.iter().copied()) != Some(to))
        };
        if round.run(&nodes, is_news).await.is_err() {
            round.failed.extend(&nodes);
        }
        // Alone, we have not even advertised to ourselves.
        informed = nodes.iter().copied().filter(|node| !members.is_empty() && !round.failed.contains(node)).collect();
        before = nodes;
        tokio::select! {
            _ = changes.changed() => tokio::time::sleep(SETTLE).await,
            _ = sharing.changed() => informed.clear(),
            () = tokio::time::sleep(RETRY_AFTER), if !round.failed.is_empty() => {}
        }
        // A member that left and came back in between may have missed what was downloaded meanwhile.
        let same = |node: &NodeId| {
            members.get(node).zip(changes.borrow().get(node)).is_some_and(|(old, new)| Arc::ptr_eq(old, new))
        };
        informed.retain(|node| *node == fleet.node() || same(node));
    }
}

struct Round<'a> {
    site: &'a Site,
    own: NodeId,
    members: &'a Members,
    failed: HashSet<NodeId>,
}

impl Round<'_> {
    async fn run(
        &mut self,
        nodes: &[NodeId],
        is_news: impl Fn(&CacheKey, NodeId) -> bool,
    ) -> Result<(), crate::store::StoreError> {
        let mut keys: Vec<CacheKey> = self.site.downloads.lock().keys().copied().collect();
        let mut after: Option<CacheKey> = None;
        // Alone, we would advertise only to ourselves, who never ask ourselves.
        while !self.members.is_empty() {
            let mut by_owner: HashMap<NodeId, Vec<CacheKey>> = HashMap::new();
            for key in keys {
                if let Some(to) = owner(&key, nodes.iter().copied()).filter(|to| is_news(&key, *to)) {
                    by_owner.entry(to).or_default().push(key);
                }
            }
            self.send(by_owner.into_iter().map(|(to, keys)| (to, Advertisement { keys, view: None })), nodes).await;
            keys = self.site.store.off_thread(move |store| store.keys(after, KEYS_AT_ONCE)).await?;
            match keys.last() {
                Some(last) => after = Some(*last),
                None => {
                    let done =
                        nodes.iter().map(|to| (*to, Advertisement { keys: Vec::new(), view: Some(View::of(nodes)) }));
                    self.send(done, nodes).await;
                    break;
                }
            }
        }
        Ok(())
    }

    async fn send(&mut self, advertisements: impl Iterator<Item = (NodeId, Advertisement)>, nodes: &[NodeId]) {
        let site = self.site;
        let own = self.own;
        let members = self.members;
        let calls = advertisements.filter(|(to, _)| !self.failed.contains(to)).map(|(to, advertisement)| async move {
            let Some(member) = members.get(&to) else {
                site.directory.lock().add_advertisement(own, &advertisement.keys, advertisement.view, nodes);
                return None;
            };
            member.call(&advertisement, ADVERTISE_TIMEOUT).await.err().map(|_| to)
        });
        let failed: Vec<Option<NodeId>> = join_all(calls.collect::<Vec<_>>()).await;
        self.failed.extend(failed.into_iter().flatten());
    }
}
