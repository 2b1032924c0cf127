//! Four hosts download the same files, without Nearwire and with it.

use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use nearwire_lab::{Host, Lab, MIB, Published, Shape, Transfer};

const SHAPE: Shape = Shape { hosts: 4, rate: "100mbit", round_trip_ms: 40, ..Shape::PLAIN };
const SIZE: u64 = 32 * MIB;

pub fn demo(binaries: &Path) -> Result<()> {
    let lab = Lab::with_binaries(SHAPE, binaries)?;
    let origin = lab.origin()?;
    let _daemons = lab.site()?;
    println!(
        "\n{} hosts share a WAN of {}/s with a {} ms round trip. Each downloads {} MiB with curl, checked by hash.\n",
        SHAPE.hosts,
        SHAPE.rate,
        SHAPE.round_trip_ms,
        SIZE / MIB
    );
    println!("{:<28}{:>20}{:>24}", "", "without Nearwire", "with Nearwire");
    println!("{:<28}{:>8}{:>12}{:>12}{:>12}", "", "time", "WAN", "time", "WAN");

    let first = origin.publish("first", SIZE)?;
    let second = origin.publish("second", SIZE)?;
    for host in lab.hosts.chunks(1) {
        row(&lab, &format!("{} downloads a file", host[0].name), host, &first)?;
    }
    row(&lab, "h1 downloads it again", &lab.hosts[..1], &first)?;
    row(&lab, "all at once, another file", &lab.hosts, &second)
}

fn row(lab: &Lab, title: &str, hosts: &[Host], file: &Published) -> Result<()> {
    let measure = |under: &str| -> Result<String> {
        let client = format!("{under} {}", Transfer::CURL);
        let began = Instant::now();
        let wan = lab.wan_cost(|| Transfer::all_at_once(hosts, &client, file))?;
        Ok(format!("{:>6.2} s{:>8.1} MiB", began.elapsed().as_secs_f64(), wan as f64 / MIB as f64))
    };
    println!("{title:<28}{}    {}", measure("")?, measure("nearwire run --")?);
    Ok(())
}
