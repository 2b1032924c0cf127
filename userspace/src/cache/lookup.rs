//! Finds what the site has for a request, and decides whether the request waits for another one's answer.

use super::coalescing::Coalescing;
use super::exchange::{NOT_JOINED_AFTER, WORTH_JOINING};
use super::known::Known;
use super::resource::Resource;
use super::{Cache, rules};
use crate::message::Request;
use crate::store::unix_millis;
use crate::swarm::Survey;

/// What the site has for a request.
pub enum Found {
    Nothing,
    Fresh(Known),
    /// The server has sent or confirmed it for another request that arrived with this one.
    Confirmed(Known),
    Stale(Known),
}

/// Looks at the site, and waits for another request's answer for as long as that may spare us our own.
pub async fn look_up(cache: &Cache, request: &Request, resource: &Resource) -> (Survey, Found) {
    let mut coalescing = Coalescing::new(unix_millis());
    let mut found = Found::Nothing;
    let survey = cache.site.survey(resource.key, |survey| {
        let observed = cache.observations.get(&resource.key);
        survey.ignore_stalled(NOT_JOINED_AFTER);
        survey.offers.retain(|_| !observed.has_bad_copy);
        let is_answered = survey.descriptions().any(|description| coalescing.is_answered_since(description));
        let Some(known) = Known::choose(cache, request, resource, survey) else {
            found = Found::Nothing;
            // When the server has answered since we began and that does not suit us, its next answer will not either.
            return is_answered;
        };
        let may_share = !known.fresh && rules::may_share_confirmation(request, &known.response);
        // A large file whose tag cannot confirm it would otherwise cross the WAN once for each request.
        let is_large_file = rules::has_unreliable_tag(&known.response)
            && known.description.length.is_some_and(|length| length >= WORTH_JOINING);
        // A first answer may be made anew for each request. A second of the same version shows that it is not.
        let is_stable = is_large_file || known.description.was_confirmed();
        let is_timely = may_share && known.is_current && coalescing.shares(&known.description, unix_millis());
        let is_confirmed = is_timely && is_stable;
        let may_confirm = !observed.is_volatile && rules::revalidation(request, &known.response).is_some();
        let may_wait = may_share && (is_large_file || may_confirm);
        survey.waits = may_wait || cache.freshness().is_fresh(request, &known.response, 0);
        let is_file = known.response.fields.has("last-modified") || is_stable;
        let is_enough = match known.fresh || is_confirmed {
            true => known.is_covered || is_answered,
            // After a first answer, only a file is likely to be confirmed by the next.
            false => is_answered && !(may_wait && is_file && known.is_current),
        };
        found = match (known.fresh, is_confirmed) {
            (true, _) => Found::Fresh(known),
            (false, true) => Found::Confirmed(known),
            (false, false) => Found::Stale(known),
        };
        is_enough
    });
    (survey.await, found)
}
