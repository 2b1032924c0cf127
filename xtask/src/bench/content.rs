//! How fast content comes from the site, and what memory that takes.

use std::path::Path;

use anyhow::{Result, ensure};
use nearwire_lab::{Host, Lab, MIB, Shape, Transfer};

use super::Target::{AtLeast, AtMost};
use super::prefault::Prefault;
use super::{Figure, UNSHAPED, medians, rate, seconds};

/// Times include starting `nearwire run` and curl.
pub fn together(binaries: &Path) -> Result<Vec<Figure>> {
    let lab = Lab::with_binaries(Shape { hosts: 4, rate: "100mbit", round_trip_ms: 40, ..Shape::PLAIN }, binaries)?;
    let origin = lab.origin()?;
    let _daemons = lab.site()?;
    let [direct, site, copies] = medians(3, |round| {
        let file = origin.publish(&format!("file{round}"), 64 * MIB)?;
        let direct = seconds(|| lab.hosts[0].transfer(Transfer::CURL, &file)?.finish())?;
        let before = lab.wan_bytes()?;
        let site = seconds(|| Transfer::all_at_once(&lab.hosts, &Transfer::under_run(), &file))?;
        Ok([direct, site, (lab.wan_bytes()? - before) as f64 / file.size as f64])
    })?;
    let basis = format!("64 MiB: {site:.2} s and {copies:.3} WAN copies for four, {direct:.2} s for one");
    Ok(vec![Figure {
        what: "four hosts at once, against one direct",
        value: site / direct,
        unit: "x",
        target: AtMost(1.15),
        basis,
    }])
}

pub fn swarm(binaries: &Path) -> Result<Vec<Figure>> {
    let lab = Lab::with_binaries(Shape { hosts: 4, ..UNSHAPED }, binaries)?;
    let origin = lab.origin()?;
    let daemons = lab.site()?;
    let holders = &lab.hosts[..3];
    let reader = &lab.hosts[3];
    let time_from = |holders: &[Host], name: String| {
        let file = origin.publish(&name, 64 * MIB)?;
        holders.iter().try_for_each(|host| host.fetch(&file))?;
        holders.iter().try_for_each(|host| lab.cap(host, "100mbit"))?;
        let time = seconds(|| reader.fetch(&file));
        holders.iter().try_for_each(|host| lab.cap(host, "none")).and(time)
    };
    let [one, three] = medians(3, |round| {
        Ok([time_from(&holders[..1], format!("a{round}"))?, time_from(holders, format!("b{round}"))?])
    })?;
    ensure!(daemons[3].count("/bytes/wan")? == 0, "the server was used");
    let basis = format!("64 MiB: {three:.2} s from three, {one:.2} s from one");
    Ok(vec![Figure {
        what: "three peers at 100 Mbit/s, against one",
        value: one / three,
        unit: "x",
        target: AtLeast(2.5),
        basis,
    }])
}

pub fn peer(binaries: &Path) -> Result<Vec<Figure>> {
    let lab = Lab::with_binaries(Shape { hosts: 2, ..UNSHAPED }, binaries)?;
    let origin = lab.origin()?;
    let daemons = lab.site()?;
    let holder = &lab.hosts[0];
    let reader = &lab.hosts[1];
    let mut prefault = Prefault::new()?;
    let [ours, direct] = medians(9, |round| {
        let file = origin.publish(&format!("file{round}"), 256 * MIB)?;
        (0..2).try_for_each(|_| holder.fetch(&file))?;
        prefault.prepare(3 * file.size)?;
        holder.sh("sleep 1.2; sync -f .")?;
        let rates = [rate(reader, "", &file)?, rate(reader, "nearwire run --", &file)?];
        reader.fetch(&file).map(|()| [rates[1], rates[0]])
    })?;
    ensure!(daemons[1].count("/bytes/wan")? == 0, "the server was used");
    let basis = format!("256 MiB: {:.2} GB/s, and direct {:.2} GB/s", ours / 1e9, direct / 1e9);
    Ok(vec![Figure {
        what: "from one peer, against nginx direct",
        value: ours / direct,
        unit: "x",
        target: AtLeast(0.3),
        basis,
    }])
}

/// nginx has the same kind of key as the daemon, and each picks its own cipher.
pub fn https(binaries: &Path) -> Result<Vec<Figure>> {
    const SMALL_HITS: u64 = 2000;
    let lab = Lab::with_binaries(UNSHAPED, binaries)?;
    let origin = lab.secure_origin()?;
    let host = &lab.hosts[0];
    let daemon = host.daemon("https.hosts = ['origin.test']")?;
    let _proxy = host.nginx(
        "proxy_cache_path cache keys_zone=all:1m use_temp_path=off; keepalive_requests 100000; ssl_protocols TLSv1.3;
         server { listen 3128 ssl http2; ssl_certificate ../dc/server.pem; ssl_certificate_key ../dc/server.key; access_log off;
                  location / { proxy_pass http://198.51.100.7; proxy_cache all; } }",
        3128,
    )?;
    let large = origin.publish("large", 256 * MIB)?;
    let small = origin.publish("small", 16 * 1024)?;
    let to_nginx = "--connect-to origin.test:443:127.0.0.1:3128";
    let mut figures: Vec<Figure> = Vec::new();
    for (what, version, file, times) in [
        ("a hit on 256 MiB over HTTP/1.1, against nginx with TLS", "--http1.1", &large, 1),
        ("a hit on 256 MiB over HTTP/2, against nginx with TLS", "--http2", &large, 1),
        ("hits on 16 KiB over HTTP/1.1, against nginx with TLS", "--http1.1", &small, SMALL_HITS),
        ("hits on 16 KiB over HTTP/2, against nginx with TLS", "--http2", &small, SMALL_HITS),
    ] {
        let file = file.at("https://origin.test");
        [version, to_nginx, version].iter().try_for_each(|options| host.fetch_with(options, &file))?;
        // A fragment is not sent, so curl asks for one URL that many times, on one connection.
        let rate = |options: &str| {
            let curl = format!("curl -sSf {version} {options} -o /dev/null -w '%{{size_download}} %{{time_total}}\n'");
            let report = host.sh(&format!("nearwire run -- {curl} '{}#[1-{times}]'", file.url))?;
            let whole = report.lines().filter_map(|line| line.strip_prefix(&format!("{} ", file.size))?.parse().ok());
            let whole: Vec<f64> = whole.collect();
            ensure!(whole.len() as u64 == times, "{} came short", file.url);
            Ok((file.size * times) as f64 / whole.iter().sum::<f64>())
        };
        let [ours, nginx] = medians(9, |_| Ok([rate("")?, rate(to_nginx)?]))?;
        let basis = format!("{:.0} MB/s, and nginx {:.0} MB/s", ours / 1e6, nginx / 1e6);
        figures.push(Figure { what, value: ours / nginx, unit: "x", target: AtLeast(0.9), basis });
    }
    ensure!(daemon.count("/bytes/wan")? == large.size + small.size, "not all were hits");
    Ok(figures)
}

pub fn memory(binaries: &Path) -> Result<Vec<Figure>> {
    let lab = Lab::with_binaries(Shape { hosts: 2, ..UNSHAPED }, binaries)?;
    let origin = lab.origin()?;
    let daemons = lab.site()?;
    let file = origin.publish("file", 4096 * MIB)?;
    let mut figures: Vec<Figure> = Vec::new();
    for (daemon, what) in daemons.iter().zip(["peak memory, 4 GiB from the server", "peak memory, 4 GiB from a peer"]) {
        let time = seconds(|| daemon.host.fetch(&file))?;
        let basis = format!("VmHWM, at {:.0} MB/s", file.size as f64 / time / 1e6);
        figures.push(Figure {
            what,
            value: (daemon.process.memory("VmHWM")? / MIB) as f64,
            unit: " MiB",
            target: AtMost(200.0),
            basis,
        });
    }
    ensure!(daemons[1].count("/bytes/peers")? == file.size, "the file was not stored and shared");
    Ok(figures)
}
