//! What asking the site adds to a miss, also when the member that is asked has gone.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nearwire_lab::{Daemon, Lab, Lender, Shape};
use nix::sys::signal::Signal;

use super::Target::{AtMost, Unset};
use super::numbered::{self, Client};
use super::{Figure, UNSHAPED, medians};

/// Milliseconds from before `connect()` to the first byte of an object that nobody has fetched.
fn first_byte(programs: &Lender) -> Result<f64> {
    // After the pause the daemons are asleep, as a real request finds them.
    std::thread::sleep(Duration::from_millis(5));
    let began = Instant::now();
    let got = Client::connect(programs)?.get(fastrand::u64(..))?;
    ensure!(!got.is_hit, "a new object was a hit");
    Ok((got.first_byte - began).as_secs_f64() * 1e3)
}

pub fn miss(binaries: &Path) -> Result<Vec<Figure>> {
    let lab = Lab::with_binaries(Shape { hosts: 6, ..UNSHAPED }, binaries)?;
    numbered::serve(&lab)?;
    let mut daemons = lab.site_with("intercept.trust_recent = 0")?;
    let inside = lab.hosts[0].lender("nearwire run --")?;
    let outside = lab.hosts[0].lender("")?;
    let [ours, direct] = medians(501, |_| Ok([first_byte(&inside)?, first_byte(&outside)?]))?;
    let basis = format!("{ours:.2} ms at a site of six, and direct {direct:.2} ms");
    let mut figures = vec![Figure {
        what: "what a site miss adds to the first byte",
        value: ours - direct,
        unit: " ms",
        target: AtMost(2.0),
        basis,
    }];

    type Fault = fn(&mut Daemon) -> Result<()>;
    let faults: [(&str, _, Fault); 3] = [
        ("what an owner that was killed adds", AtMost(50.0), Daemon::kill),
        ("what an owner whose host is gone adds", AtMost(50.0), |daemon| {
            daemon.host.sh("ip link set eth0 down").map(drop)
        }),
        ("what an owner that is frozen adds", Unset, |daemon| daemon.process.signal(Signal::SIGSTOP)),
    ];
    for ((what, target, fault), daemon) in faults.into_iter().zip(&mut daemons[1..]) {
        fault(daemon)?;
        let mut times: Vec<f64> = (0..200).map(|_| first_byte(&inside)).collect::<Result<_>>()?;
        times.sort_by(|one, other| other.total_cmp(one));
        let basis = format!("in all, to the two slowest of 200 misses: {:.1} ms and {:.1} ms", times[0], times[1]);
        figures.push(Figure { what, value: times[0] + times[1] - 2.0 * ours, unit: " ms", target, basis });
    }
    Ok(figures)
}
