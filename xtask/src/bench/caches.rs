//! Nearwire beside other caches and beside no cache, on one host: misses, large hits and small hits.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nearwire_lab::{Host, KIB, Lab, MIB, Origin, Published, Transfer};

use super::Target::AtLeast;
use super::prefault::Prefault;
use super::rivals::{Account, PORT, Rival};
use super::table::{self, Row, Spread};
use super::{Figure, UNSHAPED, rate};

const ROUNDS: usize = 9;
const HITS_IN_A_ROUND: usize = 3;
const LARGE: u64 = 256 * MIB;
const SMALL: u64 = 4 * KIB;
/// Longer than the daemon takes to commit.
const SETTLE: Duration = Duration::from_millis(1200);
const ORIGIN: &str = "server { listen 80; root www; expires 1h; access_log off; keepalive_requests 1000000000;
    tcp_nopush on; }";

struct Contestant {
    name: &'static str,
    /// What comes before a client's command, and before a path in its URL.
    under: &'static str,
    server: String,
    account: Option<Account>,
    /// For misses, large hits and small hits: each sample's rate, and its processor seconds for a GiB.
    samples: [Vec<(f64, f64)>; 3],
}

impl Contestant {
    fn new(name: &'static str, under: &'static str, server: &str, account: Option<Account>) -> Self {
        Self { name, under, server: server.into(), account, samples: Default::default() }
    }

    /// `work` returns its rate and its bytes.
    fn sample(&mut self, kind: usize, work: impl FnOnce(&Self) -> Result<(f64, f64)>) -> Result<()> {
        let used = || self.account.as_ref().map_or(Ok(f64::NAN), Account::cpu_seconds);
        let before = used()?;
        let (rate, bytes) = work(self).context(self.name)?;
        let cost = (used()? - before) / bytes * f64::from(1 << 30);
        self.samples[kind].push((rate, cost));
        Ok(())
    }

    fn check(&self, host: &Host, file: &Published) -> Result<()> {
        host.transfer(&format!("{} {}", self.under, Transfer::CURL), &file.at(&self.server))?
            .finish()
            .context(self.name)
    }

    fn download(&self, host: &Host, file: &Published) -> Result<(f64, f64)> {
        let file = file.at(&self.server);
        Ok((rate(host, self.under, &file)?, file.size as f64))
    }

    fn small_hits(&self, host: &Host, file: &Published) -> Result<(f64, f64)> {
        let report = host.sh(&format!("{} wrk -t2 -c32 -d2s {}", self.under, file.at(&self.server).url))?;
        ensure!(!report.contains("Non-2xx") && !report.contains("Socket errors"), "{report}");
        let number = |line: &str, word: usize| {
            let found = report.lines().find(|found| found.contains(line));
            found.and_then(|line| line.split_whitespace().nth(word)?.parse::<f64>().ok()).context("wrk gave no figure")
        };
        Ok((number("Requests/sec", 1)?, number("requests in", 0)? * file.size as f64))
    }

    fn row(&self) -> Result<Row> {
        let spread = |kind: usize, of: fn(&(f64, f64)) -> f64| Spread::of(self.samples[kind].iter().map(of).collect());
        Ok(Row {
            name: self.name,
            rates: [0, 1, 2].map(|kind| spread(kind, |sample| sample.0)),
            costs: [0, 1, 2].map(|kind| spread(kind, |sample| sample.1).median),
            memory: self.account.as_ref().map(Account::peak_memory).transpose()?,
        })
    }
}

/// Runs `work` while the origin lacks `file`, unless the contestant is no cache. So only a hit succeeds.
fn withheld(
    origin: &Origin,
    file: &Published,
    contestant: &mut Contestant,
    work: impl FnOnce(&mut Contestant) -> Result<()>,
) -> Result<()> {
    if contestant.account.is_none() {
        return work(contestant);
    }
    let served = origin.host.path(&file.at("www").url);
    let hidden = origin.host.path("hidden");
    fs::rename(&served, &hidden)?;
    work(contestant).and(fs::rename(hidden, served).map_err(Into::into))
}

pub fn caches(binaries: &Path) -> Result<Vec<Figure>> {
    let lab = Lab::with_binaries(UNSHAPED, binaries)?;
    let origin = Origin { host: lab.dc.clone(), nginx: lab.dc.nginx(ORIGIN, 80)? };
    let host = &lab.hosts[0];
    let account = Account::open(host, "nearwire")?;
    let _daemon = host.daemon_by(&format!("exec {}", account.charge("nearwire daemon")))?;
    let mut all = vec![
        Contestant::new("Nearwire", "nearwire run --", "http://origin.test", Some(account)),
        Contestant::new("Direct", "", "http://origin.test", None),
    ];
    let mut processes = Vec::new();
    for (rival, port) in Rival::ALL.into_iter().zip(PORT..) {
        let (process, account) = rival.start(host, port, "")?;
        all.push(Contestant::new(rival.name(), "", &format!("http://127.0.0.1:{port}"), Some(account)));
        processes.push(process);
    }
    let write_back = || host.sh("sync -f .").map(drop);

    let small = origin.publish("small", SMALL)?;
    let mut prefault = Prefault::new()?;
    for round in 0..ROUNDS {
        let file = origin.publish(&format!("large{round}"), LARGE)?;
        prefault.prepare(4 * LARGE)?;
        write_back()?;
        for turn in 0..all.len() {
            let place = (round + turn) % all.len();
            let contestant = &mut all[place];
            contestant.sample(0, |contestant| {
                let measured = contestant.download(host, &file)?;
                std::thread::sleep(SETTLE);
                write_back().map(|()| measured)
            })?;
            withheld(&origin, &file, contestant, |contestant| {
                contestant.check(host, &file)?;
                (0..HITS_IN_A_ROUND)
                    .try_for_each(|_| contestant.sample(1, |contestant| contestant.download(host, &file)))
            })?;
            contestant.check(host, &small)?;
            withheld(&origin, &small, contestant, |contestant| {
                contestant.sample(2, |contestant| contestant.small_hits(host, &small))
            })?;
        }
        fs::remove_file(origin.host.path(&file.at("www").url))?;
    }

    let rows: Vec<Row> = all.iter().map(Contestant::row).collect::<Result<_>>()?;
    println!("{}", table::publish(&rows)?);
    let against = |what: &'static str, kind: usize, rivals: &[Row], least: f64| {
        let best = rivals.iter().max_by(|one, other| one.rates[kind].median.total_cmp(&other.rates[kind].median));
        let best = best.expect("there are rivals");
        let value = rows[0].rates[kind].median / best.rates[kind].median;
        let basis = format!("against {}", best.name);
        Figure { what, value, unit: "x", target: AtLeast(least), basis }
    };
    Ok(vec![
        against("a miss on 256 MiB, against nginx", 0, &rows[2..3], 1.5),
        against("a hit on 256 MiB, against the best other cache", 1, &rows[2..], 1.0),
        against("hits on 4 KiB, against the best other cache", 2, &rows[2..], 1.1),
    ])
}
