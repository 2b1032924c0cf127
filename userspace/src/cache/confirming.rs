//! Asks the server whether a stored response still holds.

use std::ops::ControlFlow::Continue;
use std::sync::Arc;

use super::exchange::{Answer, Exchange, Step};
use super::known::Known;
use super::rules::{self, Plan, Summary, Timing};
use super::sides::{CacheStatus, Incoming, Reply, Server};
use crate::message::Response;
use crate::store::Description;

impl<S: Server, R: Reply> Exchange<'_, S, R> {
    /// Answers from `known` if the server confirms it, and else with what the server has now.
    pub(super) async fn revalidate(&mut self, known: Known) -> Step<S> {
        let Some(conditional) = rules::revalidation(self.request, &known.response) else {
            return Continue(());
        };
        if conditional.fields.has("if-modified-since") && self.cache.observations.is_vague(&self.resource) {
            return self.confirm_by_head(known).await;
        }
        let answer = self.ask(&conditional, true).await?;
        // What we cannot read may be about our condition, which the program did not set.
        let Some(response) = &answer.response else { return Continue(()) };
        if response.status != 304 {
            let is_other = response.fields.one("etag") != known.response.fields.one("etag");
            // The program may have the new version already, and we did not send its conditions.
            let program_has_it = match rules::plan(self.request, response, None) {
                Some(plan) => plan == Plan::NotModified,
                None => self.request.fields.has("if-modified-since"),
            };
            if program_has_it || is_other && matches!(response.status, 200..300 | 404 | 410) {
                self.discard(&known).await;
            }
            self.cache.observations.update(self.resource.key, |observed| observed.is_volatile = true);
            return if program_has_it { Continue(()) } else { self.take(answer).await };
        }
        if !answer.incoming.is_clean() {
            return Continue(());
        }
        drop(answer.incoming);
        if rules::is_vague(&conditional, response) {
            self.cache.observations.count_vague(&self.resource);
            return self.confirm_by_head(known).await;
        }
        self.cache.observations.clear_vague(&self.resource);
        self.serve_confirmed(known, response, answer.timing).await
    }

    /// Asks with a HEAD whether the server's file has the very date and length of ours.
    async fn confirm_by_head(&mut self, known: Known) -> Step<S> {
        let Some(request) = rules::head_request(self.request) else { return Continue(()) };
        let Answer { incoming, response, timing } = self.ask(&request, true).await?;
        let ours = Summary::with_length(&known.response, known.description.length);
        let head = response.filter(|head| incoming.is_clean() && Summary::of(head).matches(&ours));
        drop(incoming);
        match head {
            Some(head) => self.serve_confirmed(known, &head, timing).await,
            None => Continue(()),
        }
    }

    async fn serve_confirmed(&mut self, known: Known, answer: &Response, timing: Timing) -> Step<S> {
        let Some((renewed, response)) = rules::confirmed(&known.description, &known.response, answer, timing) else {
            self.discard(&known).await;
            return Continue(());
        };
        // A 304 that could not be stored is for this program alone.
        let is_shared = rules::is_storable(self.request, &response).is_ok()
            && rules::suits(self.request, &response, renewed.variant);
        let renewed = Arc::new(Description { fingerprint: self.resource.fingerprint, ..renewed });
        let kept = if is_shared { rules::kept(&renewed) } else { known.description.clone() };
        if is_shared {
            self.renew(kept.clone()).await;
        }
        if self.cache.observations.get(&self.resource.key).is_volatile {
            self.cache.observations.update(self.resource.key, |observed| observed.is_volatile = false);
        }
        let shown = Known { description: renewed, response, ..known };
        self.serve(&shown, kept, CacheStatus { confirmed: true, ..self.status }).await
    }

    /// Removes a copy that the server no longer has, unless it came from another server.
    async fn discard(&mut self, known: &Known) {
        if self.resource.is_server_of(&known.description) {
            self.cache.forget(self.resource.key, Some(known.description.version)).await;
        }
    }
}
