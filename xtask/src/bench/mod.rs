//! The benchmark: each figure beside its target, from release builds in labs of their own.

mod ahead;
mod caches;
mod content;
mod directory;
mod flows;
mod growth;
mod numbered;
mod prefault;
mod rivals;
mod sites;
mod sixteen;
mod table;
mod thin;

use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use nearwire_lab::{Host, Published, Shape};

use table::Spread;

const UNSHAPED: Shape = Shape::PLAIN;

type Case = fn(&Path) -> Result<Vec<Figure>>;

const CASES: [(&str, Case); 26] = [
    ("caches", caches::caches),
    ("peer", content::peer),
    ("sixteen", sixteen::nearwire),
    ("central", sixteen::central),
    ("siblings", sixteen::siblings),
    ("miss", directory::miss),
    ("rest", growth::rest),
    ("scale", growth::scale),
    ("together", content::together),
    ("swarm", content::swarm),
    ("https", content::https),
    ("memory", content::memory),
    ("opaque", flows::opaque),
    ("held", flows::held),
    ("unchosen", flows::unchosen),
    ("idle", flows::idle),
    ("django", sites::django),
    ("ping", sites::ping),
    ("gigabit", sites::gigabit),
    ("far", sites::far),
    ("thin", thin::thin),
    ("crowd", sites::crowd),
    ("page", ahead::page),
    ("profile", ahead::profile),
    ("wrong", ahead::wrong),
    ("layers", ahead::layers),
];
const CASES_WITH_RIVALS: [&str; 3] = ["caches", "siblings", "opaque"];

pub enum Target {
    AtMost(f64),
    AtLeast(f64),
    /// It is only reported.
    Unset,
}

pub struct Figure {
    what: &'static str,
    value: f64,
    unit: &'static str,
    target: Target,
    /// The measurements that it comes from.
    basis: String,
}

fn is_chosen(case: &str, names: &[String]) -> bool {
    names.is_empty() || names.iter().any(|name| name == case)
}

/// The Debian packages that these cases run in their labs.
pub fn packages(names: &[String]) -> Vec<&'static str> {
    let has_rivals = CASES_WITH_RIVALS.iter().any(|case| is_chosen(case, names));
    ["rsync", "util-linux-extra"].into_iter().chain(rivals::PACKAGES.into_iter().filter(|_| has_rivals)).collect()
}

pub fn bench(binaries: &Path, names: &[String]) -> Result<()> {
    let known = CASES.map(|(name, _)| name);
    ensure!(names.iter().all(|name| known.contains(&name.as_str())), "the cases are: {}", known.join(", "));
    let mut missed = 0;
    for (name, case) in CASES.into_iter().filter(|(name, _)| is_chosen(name, names)) {
        for Figure { what, value, unit, target, basis } in case(binaries)? {
            let (is_met, bound) = match target {
                Target::AtMost(most) => (value <= most, format!("at most {most}")),
                Target::AtLeast(least) => (value >= least, format!("at least {least}")),
                Target::Unset => (true, "no target".into()),
            };
            missed += usize::from(!is_met);
            println!(
                "{name:<9} {what}: {value:.3}{unit} ({bound}: {})\n{:<9} {basis}",
                if is_met { "met" } else { "MISSED" },
                ""
            );
        }
    }
    ensure!(missed == 0, "targets missed: {missed}");
    Ok(())
}

fn seconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let began = Instant::now();
    work().map(|()| began.elapsed().as_secs_f64())
}

/// The median of each measurement. They take turns, so that a busy spell of the machine falls on all alike.
fn medians<const N: usize>(rounds: usize, mut measure: impl FnMut(usize) -> Result<[f64; N]>) -> Result<[f64; N]> {
    let all: Vec<[f64; N]> = (0..rounds).map(&mut measure).collect::<Result<_>>()?;
    Ok(std::array::from_fn(|index| Spread::of(all.iter().map(|round| round[index]).collect()).median))
}

/// Bytes a second, as curl reports them when it discards the body. `under` comes before its command.
fn rate(host: &Host, under: &str, Published { url, size, .. }: &Published) -> Result<f64> {
    let report =
        host.sh(&format!("{under} curl -sSf -o /dev/null -w '%{{size_download}} %{{speed_download}}' {url}"))?;
    let (received, rate) = report.split_once(' ').unwrap_or_default();
    ensure!(received.parse() == Ok(*size), "{url} came short");
    Ok(rate.parse()?)
}
