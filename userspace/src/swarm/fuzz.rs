//! What a member's messages lead to, for [`crate::fuzz`].

use std::time::{Duration, Instant};

use super::catalog::{Manage, matches};
use super::distribution::DistributionTrees;
use super::extent::{first_gap, gap_end};
use super::messages::{Describe, Described, Join, List, Listed, MAX_WANTED, Want};
use super::scheduler::Scheduler;
use crate::fleet::{Call, NodeId};

pub fn act_on(route: &str, call: &[u8], answer: &[u8]) -> Option<()> {
    match route {
        Describe::ROUTE => {
            for (description, extents) in postcard::from_bytes::<Described>(answer).ok()?.objects {
                let gap = first_gap(&extents, 0);
                let end = description.length.unwrap_or(u64::MAX);
                assert!(gap >= end || gap_end(&extents, gap, end) > gap);
            }
        }
        List::ROUTE => schedule(postcard::from_bytes(answer).ok()?),
        Want::ROUTE => drop(super::chunks::chunks_in(&answer.to_vec().into(), MAX_WANTED)?),
        Manage::ROUTE => {
            let patterns = postcard::from_bytes::<Manage>(call).ok()?.patterns;
            assert!(patterns.iter().all(|pattern| matches(pattern, pattern)));
        }
        Join::ROUTE => {
            let call = postcard::from_bytes(call).ok()?;
            let mut trees = DistributionTrees::default();
            let nodes = (0..20).map(|node| NodeId([node; 16]));
            assert!({ nodes }.all(|node| trees.join(node, &call, Instant::now()).iter().all(|parent| *parent < node)));
        }
        _ => {}
    }
    Some(())
}

fn schedule(Listed { extents, length, start, chunks }: Listed) {
    let mut scheduler = Scheduler::new(2, start, length.unwrap_or(u64::MAX));
    let now = Instant::now();
    for holder in 0..2 {
        scheduler.learn(holder, extents.clone(), start, &chunks);
    }
    scheduler.follow([1], now);
    scheduler.review(now + Duration::from_secs(2));
    while scheduler.ask_for_list().is_some() {}
    while let Some(assignment) = scheduler.assign(now) {
        assert!(assignment.start == scheduler.position() && assignment.chunks.len() <= MAX_WANTED);
        scheduler.answered(assignment.holder, assignment.start, Some(Vec::new()), now);
        assert!(scheduler.deliver().is_some());
    }
}
