//! Content that needs permission. The server decides on every request, with that program's credentials.
//!
//! When the site has something for the URL, the server is asked for the first bytes only. Its answer
//! is the yes, the head that the program gets, and the name of the version. And those bytes, which
//! only someone with permission has seen, are what makes a peer give its chunk list.

use std::ops::ControlFlow::Continue;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};

use super::exchange::{Exchange, NOT_JOINED_AFTER, Step};
use super::known::Known;
use super::rules;
use super::sides::{CacheStatus, Data, Incoming, Reply, Server};
use crate::activity::{Detail, Forward};
use crate::message::Response;
use crate::store::{Description, PREFIX_LEN};

impl<S: Server, R: Reply> Exchange<'_, S, R> {
    pub(super) async fn answer_if_permitted(&mut self) -> Step<S> {
        let survey = self.cache.site.survey(self.resource.key, |survey| {
            survey.ignore_stalled(NOT_JOINED_AFTER);
            survey.descriptions().next().is_some()
        });
        let has_any = self.survey.insert(survey.await).descriptions().next().is_some();
        self.status.forwarded = Some(if has_any { Forward::Request } else { Forward::UriMiss });
        let Some(probe) = rules::probe(self.request).filter(|_| has_any) else { return Continue(()) };
        // Nobody need wait for this answer.
        self.survey = None;

        let mut answer = self.ask(&probe, true).await?;
        let Some(response) = &answer.response else { return Continue(()) };
        if response.status != 206 {
            // Some answers are about our range, and none is about the program's.
            let is_its_own = !matches!(response.status, 400 | 416 | 501) && !self.request.fields.has("range");
            return if is_its_own { self.take(answer).await } else { Continue(()) };
        }
        let length = answer.incoming.length().unwrap_or_default();
        let described = rules::describe(&probe, response, length, &self.resource, answer.timing);
        let Ok((mut description, 0)) = described else {
            self.cache.forget(self.resource.key, None).await;
            return Continue(());
        };
        learn_prefix_key(&mut description, &mut answer.incoming).await;
        drop(answer.incoming);

        let Some(response) = Response::parse(&description.head).complete() else { return Continue(()) };
        let Some(plan) = rules::plan(self.request, &response, description.length) else { return Continue(()) };
        let shown = Known::uncovered(Arc::new(description), response, plan);
        if !self.may_serve_part(&shown).await {
            return Continue(());
        }
        let status = CacheStatus { detail: Some(Detail::Permitted), ..self.status };
        self.serve(&shown, rules::kept(&shown.description), status).await
    }

    async fn may_serve_part(&mut self, shown: &Known) -> bool {
        if !shown.needs_checked_whole() {
            return true;
        }
        let survey = self.cache.site.survey(self.resource.key, |survey| shown.has_checked_whole(survey)).await;
        shown.has_checked_whole(self.survey.insert(survey))
    }
}

/// Reads the prefix from a body that starts with it, and notes the key that it gives. Returns all that it read.
pub(super) async fn learn_prefix_key(description: &mut Description, incoming: &mut impl Incoming) -> Bytes {
    let wanted = description.length.unwrap_or(PREFIX_LEN).min(PREFIX_LEN) as usize;
    let mut read = BytesMut::new();
    // A body that fails here gives a version that nothing else has, and fails again for its next reader.
    while read.len() < wanted
        && let Ok(Data::More(bytes)) = incoming.data().await
    {
        read.extend_from_slice(&bytes);
    }
    description.set_right(&read[..wanted.min(read.len())]);
    read.freeze()
}
