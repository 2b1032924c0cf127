//! `nearwire preload`: fetches the URLs that an operator names, and those that they link to.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use url::{Position, Url};

use super::Guesser;
use super::fetching::{Account, Fetched, Order, Purpose, To};
use super::links::{Kind, Link, allowed};
use super::origin::{ANYTHING, Origin};
use super::pool::{NotFetched, Pool, Router};
use super::tally::Tally;
use crate::cache::http1::NotKept;
use crate::message::Response;

const AT_ONCE: usize = 8;
const MAX_REDIRECTS: usize = 5;
const MAX_CRAWLED: usize = 100_000;
const REPORT_EVERY: Duration = Duration::from_millis(200);
/// A URL fails when nothing at all has arrived for this long.
const STALLED_AFTER: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
pub struct Preload {
    /// For how many seconds to pin each object.
    pub pin: Option<u64>,
    /// How many links to pages to follow from each URL. With `None`, not even its images are fetched.
    pub crawl: Option<u8>,
    /// The most bytes to fetch.
    pub budget: Option<u64>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Progress {
    /// How many URLs are known and done, and the bytes that have been fetched.
    Count {
        known: u64,
        done: u64,
        bytes: u64,
    },
    Failed {
        url: String,
        why: String,
    },
}

struct Job<'a> {
    guesser: &'a Guesser,
    pool: Pool,
    options: Preload,
    tally: Mutex<Tally>,
}

/// A URL, how many links to pages led to it, and what it is linked as unless the operator named it.
type Wanted = (String, u8, Option<Kind>);

/// Returns when all are done, or `progress` is closed.
pub async fn preload(
    guesser: &Guesser,
    router: Router,
    options: Preload,
    urls: Vec<String>,
    progress: mpsc::Sender<Progress>,
) {
    let job = Job { guesser, pool: Pool::new(guesser.cache.clone(), router), options, tally: Mutex::default() };
    let mut known = HashSet::new();
    let mut queue = VecDeque::<Wanted>::new();
    let mut running = FuturesUnordered::new();
    queue.extend(urls.into_iter().filter(|url| known.insert(url.clone())).map(|url| (url, 0, None)));
    let mut ticks = tokio::time::interval(REPORT_EVERY);
    loop {
        while running.len() < AT_ONCE
            && let Some(wanted) = queue.pop_front()
        {
            running.push(Box::pin(job.fetch(wanted)));
        }
        let is_last = running.is_empty();
        let report = tokio::select! {
            Some((links, failure)) = running.next() => {
                let is_new = |(url, ..): &Wanted| known.len() < MAX_CRAWLED && known.insert(url.clone());
                queue.extend(links.into_iter().filter(is_new));
                let Some(failure) = failure else { continue };
                failure
            }
            _ = async { if !is_last { ticks.tick().await; } } => {
                let (known, left) = (known.len() as u64, (queue.len() + running.len()) as u64);
                Progress::Count { known, done: known - left, bytes: job.fetched() }
            }
        };
        if progress.send(report).await.is_err() || is_last {
            return;
        }
    }
}

fn redirect(url: &Url, response: &Response) -> Option<Url> {
    let location = response.fields.one("location").filter(|_| matches!(response.status, 301..=303 | 307 | 308))?;
    url.join(str::from_utf8(location).ok()?).ok()
}

fn without_password(written: String) -> String {
    let mut url = Url::parse(&written).ok().filter(|url| url.password().is_some());
    url.take_if(|url| url.set_password(Some("...")).is_ok()).map_or(written, String::from)
}

impl Job<'_> {
    fn fetched(&self) -> u64 {
        self.tally.lock().totals.fetched_bytes
    }

    /// Returns the links to go on with, and a report if it has failed.
    async fn fetch(&self, wanted: Wanted) -> (Vec<Wanted>, Option<Progress>) {
        let stalling = async {
            let mut before = u64::MAX;
            while std::mem::replace(&mut before, self.fetched()) != before {
                tokio::time::sleep(STALLED_AFTER).await;
            }
        };
        let mut further = Vec::new();
        let fetched = tokio::select! {
            fetched = self.follow(&wanted, &mut further) => fetched,
            () = stalling => Err("the server has sent nothing for a minute".into()),
        };
        (further, fetched.err().map(|why| Progress::Failed { url: without_password(wanted.0), why }))
    }

    async fn follow(&self, (written, hops, kind): &Wanted, further: &mut Vec<Wanted>) -> Result<(), String> {
        let parsed = Url::parse(written).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let mut url = parsed.ok_or("it is not a URL that begins with http:// or https://")?;
        for _ in 0..=MAX_REDIRECTS {
            let links: Arc<Mutex<Vec<Link>>> = Arc::default();
            let got = self.get(&url, self.options.crawl.map(|_| &links)).await;
            let wanted = |link: &Link| {
                Some((
                    // To join them would take a target that begins with `//` for another server.
                    format!("{}{}", &url[..Position::BeforePath], link.target),
                    hops.checked_add((link.kind == Kind::Page).into())?,
                    Some(link.kind),
                ))
            };
            further.extend(
                links.lock().iter().filter_map(wanted).filter(|(_, hops, _)| Some(*hops) <= self.options.crawl),
            );
            let response = match got {
                Ok(Fetched { key, head, .. }) if head.response.status < 400 => {
                    self.keep(key).await?;
                    head.response
                }
                Ok(taken) => taken.head.response,
                Err(NotFetched::NotKept(NotKept::Unfit(_, Some(response))))
                    if response.status >= 400 || redirect(&url, &response).is_some() =>
                {
                    *response
                }
                Err(NotFetched::NotKept(NotKept::GivenUp)) => {
                    return Err("it is larger than what is left of --budget".into());
                }
                Err(error) => return Err(error.to_string()),
            };
            if response.status >= 400 {
                return Err(format!("the server answered {}", response.status));
            }
            // A link may lead no further by a redirect than it could by itself.
            match redirect(&url, &response)
                .filter(|next| kind.is_none_or(|kind| allowed(&url, &url, next.as_str(), kind).is_some()))
            {
                Some(next) => url = next,
                None => return Ok(()),
            }
        }
        Err(format!("it is redirected more than {MAX_REDIRECTS} times"))
    }

    async fn keep(&self, key: crate::store::CacheKey) -> Result<(), String> {
        let site = &self.guesser.cache.site;
        if !site.stored(key).await {
            return Err("it was fetched, and the store has not kept it; see `nearwire status`".into());
        }
        match self.options.pin {
            Some(seconds) => {
                site.pin(key, Duration::from_secs(seconds)).await.map(drop).map_err(|error| error.to_string())
            }
            None => Ok(()),
        }
    }

    /// Tries each address of the URL's server.
    async fn get(&self, url: &Url, links: Option<&Arc<Mutex<Vec<Link>>>>) -> Result<Fetched, NotFetched> {
        if !url.username().is_empty() || url.password().is_some() || !matches!(url.scheme(), "http" | "https") {
            return Err(NotKept::Unfit("credentials", None).into());
        }
        let name = url.host_str().unwrap_or_default();
        let mut taken = Err(NotFetched::Name);
        for server in self.pool.resolve(name, url.port_or_known_default().unwrap_or_default()).await {
            let certified = (url.scheme() == "https").then(|| name.into());
            let host = url[Position::BeforeHost..Position::AfterPort].into();
            let origin = Origin {
                server,
                certified,
                host,
                values: [Some(concat!("nearwire/", env!("CARGO_PKG_VERSION")).into()), None, None],
            };
            let purpose = links
                .cloned()
                .map_or(Purpose::Named, |links| Purpose::Crawled(Box::new(move |new| links.lock().extend(new))));
            let budget = self.options.budget.unwrap_or(u64::MAX);
            let also = Some(&*self.guesser.tally);
            let to = To::Store(Account { tally: &self.tally, budget, also, real: self.guesser.real() });
            let target = &url[Position::BeforePath..Position::AfterQuery];
            taken = self
                .pool
                .fetch(Order { origin: &origin, target, accept: ANYTHING, longest: u64::MAX, purpose, to })
                .await;
            if !matches!(taken, Err(NotFetched::Barred(_) | NotFetched::NotKept(NotKept::Failed))) {
                break;
            }
        }
        taken
    }
}
