//! The preload tree of one client on one origin, and the queue that follows from it. No I/O, and no clock.
//!
//! The root is the page that was last visited. What a document needs is as near as the document, and
//! a page that it links to is one hop further. The queue goes by hops, then by kind, and then by a
//! link's place in its document, divided by how many documents have it.

use std::collections::{HashMap, VecDeque};

use super::{Kind, Link};

const MAX_NODES: usize = 4096;
/// The most pages that are fetched around one root, and the most bytes, apart from layers.
const MAX_AROUND: (usize, u64) = (32, 16 << 20);
const MAX_STRAYS: usize = 16;
/// The links that all documents together may have, and the bytes of their targets.
const MAX_LINKS: usize = 32_768;
const MAX_LINK_BYTES: usize = 2 << 20;
/// The links that rebuilds of the queue may go through around one root. After that, the queue stays as it is.
const MAX_WORK: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
enum State {
    Queued,
    /// Queued, and a program waits for it.
    Wanted,
    Fetching {
        is_wanted: bool,
    },
    Done,
}

struct Node {
    kind: Kind,
    state: State,
    is_promised: bool,
    links: Vec<Link>,
}

impl Node {
    fn new(kind: Kind) -> Self {
        Self { kind, state: State::Queued, is_promised: false, links: Vec::new() }
    }
}

/// What the client is to be told.
#[derive(Debug, Default, PartialEq)]
pub struct News {
    /// The root needs these, and they are on their way.
    pub promised: Vec<String>,
    pub withdrawn: Vec<String>,
}

#[derive(Default)]
pub struct Tree {
    nodes: HashMap<String, Node>,
    root: Option<String>,
    /// Documents that were visited, and that no page in the tree links to. They count as the root's.
    strays: VecDeque<String>,
    queue: VecDeque<String>,
    withdrawn: Vec<String>,
    spent: u64,
    /// The depth that the queue was built for, unless links have changed since.
    settled: Option<usize>,
    work: usize,
}

impl Tree {
    /// Notes that a program has been given `target`, which is a document if it has a `kind`. With `is_read`,
    /// its links are about to be added. Without, one that is not in the tree is fetched to find them.
    pub fn visit(&mut self, target: &str, kind: Option<Kind>, is_read: bool) {
        let is_new = !self.nodes.contains_key(target);
        let Some(kind) = kind.or_else(|| Some(self.nodes.get(target)?.kind)) else { return };
        // A registry has no pages, so there each image counts as a root.
        if matches!(kind, Kind::Page | Kind::Manifest) {
            self.work = 0;
        }
        // Only a rebuild drops a node.
        if is_new && self.work >= MAX_WORK {
            return;
        }
        let node = self.nodes.entry(target.into()).or_insert_with(|| Node::new(kind));
        if is_new || node.kind == Kind::Page || !node.links.is_empty() {
            self.settled = None;
        }
        if is_read {
            node.state = State::Done;
            node.links = Vec::new();
            self.withdrawn.extend(std::mem::take(&mut node.is_promised).then(|| target.into()));
        }
        if node.kind == Kind::Page {
            self.root = Some(target.into());
            self.strays = VecDeque::new();
            self.spent = 0;
        } else if is_new {
            self.strays.truncate(MAX_STRAYS - 1);
            self.strays.push_front(target.into());
        }
    }

    pub fn add_links(&mut self, document: &str, links: Vec<Link>) {
        if self.work >= MAX_WORK {
            return;
        }
        let room = MAX_LINKS.saturating_sub(self.links().count());
        let mut bytes: usize = self.links().map(|link| link.target.len()).sum();
        let fitting = links.into_iter().take(room).take_while(|link| {
            bytes += link.target.len();
            bytes <= MAX_LINK_BYTES
        });
        if let Some(node) = self.nodes.get_mut(document) {
            node.links.extend(fitting);
            self.settled = None;
        }
    }

    fn links(&self) -> impl Iterator<Item = &Link> {
        self.nodes.values().flat_map(|node| &node.links)
    }

    /// Notes that a program waits for `target`, which then goes before all else.
    pub fn want(&mut self, target: &str) {
        match self.nodes.get_mut(target).map(|node| &mut node.state) {
            Some(state @ State::Queued) => {
                *state = State::Wanted;
                self.queue.push_front(target.into());
            }
            Some(State::Fetching { is_wanted }) => *is_wanted = true,
            _ => {}
        }
    }

    /// Whether a program waits for `target`.
    pub fn is_wanted(&self, target: &str) -> bool {
        let state = self.nodes.get(target).map(|node| node.state);
        matches!(state, Some(State::Wanted | State::Fetching { is_wanted: true }))
    }

    /// Queues again what was being fetched. Its links will be found anew, and its promise stands.
    pub fn put_back(&mut self, link: Link) {
        let Some(Node { state: state @ State::Fetching { .. }, links, .. }) = self.nodes.get_mut(&link.target) else {
            return;
        };
        let was_wanted = std::mem::replace(state, State::Queued) == State::Fetching { is_wanted: true };
        links.clear();
        self.settled = None;
        let wanted = self.queue.iter().take_while(|target| self.is_wanted(target)).count();
        self.queue.insert(wanted, link.target.clone());
        if was_wanted {
            self.want(&link.target);
        }
    }

    /// Fits the queue to the tree, and drops what is more than `depth` hops from the root.
    pub fn settle(&mut self, depth: usize) -> News {
        let mut news = News { promised: Vec::new(), withdrawn: std::mem::take(&mut self.withdrawn) };
        if self.settled == Some(depth) || self.work >= MAX_WORK {
            return news;
        }
        self.settled = Some(depth);
        self.work += self.links().count();
        let mut near = self.reach(depth);
        let gone = self.nodes.extract_if(|target, _| !near.contains_key(target));
        news.withdrawn.extend(gone.filter(|(_, node)| node.is_promised).map(|(target, _)| target));
        near.retain(|target, _| self.nodes[target].state != State::Done);
        let mut order: Vec<(String, Nearness)> = near.into_iter().collect();
        order.sort_by_cached_key(|(target, near)| {
            (self.nodes[target].state != State::Wanted, near.rank(self.nodes[target].kind))
        });
        for (target, near) in &order {
            let Some(node) = self.nodes.get_mut(target).filter(|node| near.hops == 0 && node.kind < Kind::Page) else {
                continue;
            };
            news.promised.extend((!std::mem::replace(&mut node.is_promised, true)).then(|| target.clone()));
        }
        self.queue = order.into_iter().map(|(target, _)| target).collect();
        news
    }

    /// All that is within `depth` hops. What is new among it gets a node.
    fn reach(&mut self, depth: usize) -> HashMap<String, Nearness> {
        let mut level: Vec<String> = self.root.iter().chain(&self.strays).cloned().collect();
        let at_root =
            |(order, target): (usize, &String)| (target.clone(), Nearness { hops: 0, place: 0, count: 1, order });
        let mut near: HashMap<String, Nearness> = level.iter().enumerate().map(at_root).collect();
        let mut pages: usize = 0;
        for hops in 0..=depth {
            let mut linked: Vec<(String, Nearness)> = Vec::new();
            let mut next = 0;
            while let Some(links) = level.get(next).map(|document| self.nodes[document].links.clone()) {
                next += 1;
                for (place, Link { target, kind }) in (1..).zip(links) {
                    let found =
                        Nearness { hops: hops + usize::from(kind == Kind::Page), place, count: 1, order: near.len() };
                    if let Some(known) = near.get_mut(&target) {
                        known.count += 1;
                        known.place = known.place.min(place);
                    } else if near.len() < MAX_NODES && found.hops <= depth {
                        near.insert(target.clone(), found);
                        if kind == Kind::Page {
                            linked.push((target, found));
                        } else {
                            self.nodes.entry(target.clone()).or_insert_with(|| Node::new(kind));
                            level.push(target);
                        }
                    }
                }
            }
            linked.sort_by_key(|(target, _)| near[target].rank(Kind::Page));
            for (target, _) in linked.split_off(linked.len().min(MAX_AROUND.0 - pages)) {
                near.remove(&target);
            }
            pages += linked.len();
            level = linked.into_iter().map(|(target, _)| target).collect();
            for page in &level {
                self.nodes.entry(page.clone()).or_insert_with(|| Node::new(Kind::Page));
            }
        }
        near
    }

    /// The next to fetch. With `only_wanted`, only one that a program waits for.
    pub fn next(&mut self, only_wanted: bool) -> Option<Link> {
        while let Some(target) = self.queue.pop_front() {
            let Some(node) = self.nodes.get_mut(&target) else { continue };
            match node.state {
                State::Fetching { .. } | State::Done => {}
                State::Queued if only_wanted => {
                    self.queue.push_front(target);
                    break;
                }
                _ => {
                    node.state = State::Fetching { is_wanted: node.state == State::Wanted };
                    return Some(Link { target, kind: node.kind });
                }
            }
        }
        None
    }

    /// Notes the end of a fetch that took `bytes`. Returns whether the client had been promised it.
    pub fn finish(&mut self, link: &Link, bytes: u64) -> bool {
        self.spent += if link.kind == Kind::Layer { 0 } else { bytes };
        self.nodes.get_mut(&link.target).is_some_and(|node| {
            node.state = State::Done;
            std::mem::take(&mut node.is_promised)
        })
    }

    pub fn has_budget(&self) -> bool {
        self.spent < MAX_AROUND.1
    }

    pub fn has_queued(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Empties the queue, and returns what that withdraws. The next change of the tree fills it again.
    pub fn give_up(&mut self) -> Vec<String> {
        self.settled = None;
        let mut is_withdrawn = |target: &String| {
            self.nodes.get_mut(target).is_some_and(|node| {
                !matches!(node.state, State::Fetching { .. }) && std::mem::take(&mut node.is_promised)
            })
        };
        self.queue.drain(..).filter(|target| is_withdrawn(target)).collect()
    }
}

#[derive(Clone, Copy)]
struct Nearness {
    hops: usize,
    place: usize,
    count: usize,
    /// In which it was found.
    order: usize,
}

impl Nearness {
    fn rank(&self, kind: Kind) -> (usize, Kind, usize, usize) {
        // A page is needed before what is on it.
        let stage = 2 * self.hops - usize::from(kind == Kind::Page && self.hops > 0);
        (stage, kind, self.place * 1024 / self.count, self.order)
    }
}

#[cfg(test)]
mod tests;
