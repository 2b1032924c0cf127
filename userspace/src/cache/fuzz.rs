//! The heads of one exchange through all the cache's rules, for [`crate::fuzz`].

use std::time::Duration;

use super::resource::{Endpoint, Resource};
use super::rules::{self, Freshness, Plan, Summary, Timing};
use crate::message::framing::Framing;
use crate::message::{Request, Response};

const TIMING: Timing = Timing { sent: 1_767_225_600_000, received: 1_767_225_600_050 };

/// A request, a response with its body, and the server's answer when that is asked about again.
pub fn exchange(parts: &[&[u8]]) -> bool {
    let [asked, told, again] = parts else { return false };
    let (Some(request), Some(response)) = (Request::parse(asked).complete(), Response::parse(told).complete()) else {
        return false;
    };
    let body = &told[response.fields.raw().len()..];
    let framing = Framing::of_response(&response, false);
    assert!(framing.is_none_or(|mut framing| framing.skip(body) <= body.len()));
    let _ = (Framing::of_request(&request), rules::bypass(&request, || true), rules::probe(&request));

    let host = request.fields.one("host").unwrap_or_default();
    let server = Endpoint { address: ([192, 0, 2, 1], 80).into(), certified: None };
    let resource = Resource::new(host, request.target(), &server, None, rules::has_credentials(&request));
    let length = if let Some(Framing::Length(length)) = framing { Some(length) } else { None };
    let Ok((description, start)) = rules::describe(&request, &response, length, &resource, TIMING) else { return true };
    assert!(description.length.is_none_or(|whole| start + length.unwrap_or(0) <= whole));
    let stored = Response::parse(&description.head).complete().expect("a stored head can be read");
    assert!(resource.is_restricted || rules::suits(&request, &stored, description.variant));
    assert!(
        Response::parse(&rules::kept(&description.clone().into()).head)
            .complete()
            .is_none_or(|kept| !kept.fields.has("set-cookie"))
    );
    Freshness { max_guess: Duration::from_secs(3600) }.is_fresh(
        &request,
        &stored,
        rules::age(&description, TIMING.received + 1000),
    );
    rules::revalidation(&request, &stored);
    if let Some(Plan::Part(range)) = rules::plan(&request, &stored, description.length) {
        assert!(!range.is_empty() && Some(range.end) <= description.length);
        rules::range_request(&request, &stored, &range);
    }
    if let Some(again) = Response::parse(again).complete() {
        rules::confirmed(&description, &stored, &again, TIMING);
        assert!(Summary::of(&again).matches(&Summary::of(&again)));
        let whole = description.length.unwrap_or(0);
        assert!(rules::continues(&stored, whole, &again, None).is_none_or(|start| start < whole));
    }
    true
}
