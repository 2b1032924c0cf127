//! Picks, from all that the site has under a key, the response that suits a request.

use std::ops::Range;
use std::sync::Arc;

use super::rules::{self, Plan};
use crate::message::{Request, Response};
use crate::store::{Description, Version, unix_millis};
use crate::swarm::{Survey, first_gap};

pub struct Known {
    pub description: Arc<Description>,
    pub response: Response,
    pub plan: Plan,
    pub fresh: bool,
    pub cover: Cover,
}

/// How much of the wanted content the site has.
#[derive(Clone, Copy, PartialEq)]
pub enum Cover {
    All,
    /// The first byte, and not all after it.
    Start,
    NotStart,
}

impl Known {
    /// The newest response that suits `request`, for whose host name this host has that `meaning`.
    /// `written` is when a program here last changed the resource.
    pub fn choose(request: &Request, meaning: u64, survey: &Survey, written: Option<i64>) -> Option<Self> {
        let suits = |description: &Arc<Description>| {
            let response = Response::parse(&description.head).complete()?;
            rules::suits(request, &response, description.variant).then(|| (description.clone(), response))
        };
        let suitable = survey.descriptions().filter_map(suits);
        let (mut description, response) =
            suitable.max_by_key(|(description, _)| (description.meaning == meaning, description.validated))?;
        if description.length.is_none() {
            Arc::make_mut(&mut description).length = survey.length(description.version);
        }
        let plan = rules::plan(request, &response, description.length)?;
        let fresh = description.meaning == meaning
            // A response that came after the change may have been made before it.
            && written.is_none_or(|at| at < description.validated.saturating_sub_unsigned(description.initial_age))
            && rules::is_fresh(request, &response, rules::age(&description, unix_millis()));
        let mut known = Self { fresh, ..Self::uncovered(description, response, plan) };
        known.cover = cover(survey, known.description.version, &known.wanted());
        let is_checked = !known.needs_checked_whole() || known.has_checked_whole(survey);
        (is_checked && (known.cover == Cover::All || known.description.has_ranges)).then_some(known)
    }

    pub fn uncovered(description: Arc<Description>, response: Response, plan: Plan) -> Self {
        Self { description, response, plan, fresh: false, cover: Cover::NotStart }
    }

    /// Of content that must match a digest, a part is given out only once the whole has been checked.
    pub fn needs_checked_whole(&self) -> bool {
        matches!((&self.plan, self.description.version), (Plan::Part(_), Version::Digest(_)))
    }

    pub fn has_checked_whole(&self, survey: &Survey) -> bool {
        let extents = survey.extents(self.description.version);
        extents.iter().any(|extent| extent.start == 0 && Some(extent.end) == self.description.length)
    }

    /// The part of the content that answers the request.
    pub fn wanted(&self) -> Range<u64> {
        match &self.plan {
            Plan::NotModified => 0..0,
            Plan::Whole => 0..self.description.length.unwrap_or(u64::MAX),
            Plan::Part(range) => range.clone(),
        }
    }

    /// With only the start at hand, we would learn that the file has changed when it is too late.
    /// Without the start, the request for it tells us in time.
    pub fn is_usable(&self) -> bool {
        self.fresh && self.cover != Cover::Start
    }
}

pub fn cover(survey: &Survey, version: Version, wanted: &Range<u64>) -> Cover {
    match first_gap(&survey.extents(version), wanted.start) {
        gap if gap >= wanted.end => Cover::All,
        gap if gap > wanted.start => Cover::Start,
        _ => Cover::NotStart,
    }
}
