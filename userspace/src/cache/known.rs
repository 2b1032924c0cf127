//! Picks, from all that the site has under a key, the response that suits a request.

use std::ops::Range;
use std::sync::Arc;

use super::Cache;
use super::resource::Resource;
use super::rules::{self, Plan};
use crate::message::{Request, Response};
use crate::store::{Description, Version, unix_millis};
use crate::swarm::{Survey, first_gap};

pub struct Known {
    pub description: Arc<Description>,
    pub response: Response,
    pub plan: Plan,
    /// It is from the request's own server, and this host knows of no change since.
    pub is_current: bool,
    pub fresh: bool,
    /// The site has all of the wanted content.
    pub is_covered: bool,
}

impl Known {
    /// The newest response that suits `request`. One of another server counts only if ours can confirm it.
    pub fn choose(cache: &Cache, request: &Request, resource: &Resource, survey: &Survey) -> Option<Self> {
        let suits = |description: &Arc<Description>| {
            // An earlier release may have stored a server's error.
            let response = Response::parse(&description.head).complete().filter(|response| response.status < 500)?;
            let is_relevant = resource.is_server_of(description) || rules::is_portable(description, &response);
            (is_relevant && rules::suits(request, &response, description.variant))
                .then(|| (description.clone(), response))
        };
        let suitable = survey.descriptions().filter_map(suits);
        let (mut description, response) =
            suitable.max_by_key(|(description, _)| (resource.is_server_of(description), description.validated))?;
        if description.length.is_none() {
            Arc::make_mut(&mut description).length = survey.length(description.version);
        }
        let plan = rules::plan(request, &response, description.length)?;
        let is_current = resource.is_server_of(&description)
            && !cache.observations.get(&resource.key).outdates(&description, &response);
        let fresh =
            is_current && cache.freshness().is_fresh(request, &response, rules::age(&description, unix_millis()));
        let mut known = Self { is_current, fresh, ..Self::uncovered(description, response, plan) };
        known.is_covered = is_covered(survey, known.description.version, &known.wanted());
        let is_checked = !known.needs_checked_whole() || known.has_checked_whole(survey);
        (is_checked && (known.is_covered || known.description.has_ranges)).then_some(known)
    }

    pub fn uncovered(description: Arc<Description>, response: Response, plan: Plan) -> Self {
        Self { description, response, plan, is_current: false, fresh: false, is_covered: false }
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
}

/// Whether the site has, or is fetching, all that is `wanted` of a version.
pub fn is_covered(survey: &Survey, version: Version, wanted: &Range<u64>) -> bool {
    first_gap(&survey.extents(version), wanted.start) >= wanted.end
}
