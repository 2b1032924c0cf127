//! What fetching ahead gains on a long link, and what its wrong guesses cost.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use nearwire_lab::{CHROMIUM, Daemon, Host, KIB, Lab, MIB, Shape, Transfer, eventually};
use serde_json::json;

use super::Target::{AtLeast, AtMost, Unset};
use super::{Figure, medians, seconds};
use crate::machine::install;

const FAR: Shape = Shape { agents: 1, rate: "50mbit", round_trip_ms: 100, ..Shape::PLAIN };
const RUN: &str = "nearwire run --";
const LINKS: &str = "prefetch.links = true";

/// The client comes first.
fn daemons(lab: &Lab, has_agent: bool) -> Result<Vec<Daemon>> {
    if !has_agent {
        return Ok(vec![lab.hosts[0].daemon(LINKS)?]);
    }
    lab.share_key()?;
    let agent = lab.agents[0]
        .daemon(&format!("{}fleet.site = 'dc'\nagent.serves = ['198.51.100.7']\n{LINKS}", Daemon::KEYED))?;
    Ok(vec![lab.hosts[0].client(LINKS)?, agent])
}

/// The seconds from the start of navigation to the load event, by the browser's own clock.
fn load(host: &Host, under: &str, url: &str) -> Result<f64> {
    let dom = host.sh(&format!("rm -rf browser; {under} {CHROMIUM} --dump-dom {url} 2>/dev/null"))?;
    let said = dom.split_once("<title>").and_then(|(_, rest)| rest.split_once("</title>")?.0.split_once(' '));
    let (resources, millis) = said.context("the page did not load")?;
    ensure!(resources == "60", "the browser loaded {resources} resources");
    Ok(millis.parse::<f64>()? / 1e3)
}

pub fn page(binaries: &Path) -> Result<Vec<Figure>> {
    install(&["chromium", "wget"])?;
    let report = "<script>onload = () => document.title = performance.getEntriesByType('resource').length + ' ' + performance.now()</script>";
    let mut figures = Vec::new();
    for has_agent in [true, false] {
        let lab = Lab::with_binaries(FAR, binaries)?;
        let origin = lab.origin()?;
        let _daemons = daemons(&lab, has_agent)?;
        let host = &lab.hosts[0];
        let [browser, direct_browser, wget, direct_wget] = medians(3, |round| {
            let mut times = [0.0; 4];
            for (index, time) in times.iter_mut().enumerate() {
                let folder = format!("gzip/{round}-{index}");
                let under = [RUN, ""][index % 2];
                origin.publish_page(&folder, report)?;
                // Trust in the server runs out, and the link's TCP starts slowly again.
                std::thread::sleep(std::time::Duration::from_secs(6));
                let url = format!("http://origin.test/{folder}/index.html");
                *time = match index {
                    0 | 1 => load(host, under, &url)?,
                    _ => seconds(|| host.sh(&format!("{under} wget -qp {url}")).map(drop))?,
                };
            }
            // wget does not go as deep as the images of an imported style sheet.
            let compare = format!(
                "cd origin.test; for file in gzip/{round}-2/*; do cmp $file ../../dc/www/$file && echo; done | wc -l"
            );
            ensure!(host.sh(&compare)? == "51", "wget got other files");
            Ok(times)
        })?;
        let cases = match has_agent {
            true => {
                [("60 resources in Chromium, against direct", AtLeast(2.0)), ("the same with wget -p", AtLeast(5.0))]
            }
            false => [("Chromium without an agent", Unset), ("wget -p without an agent", Unset)],
        };
        for ((what, target), (ours, direct)) in cases.into_iter().zip([(browser, direct_browser), (wget, direct_wget)])
        {
            figures.push(Figure {
                what,
                value: direct / ours,
                unit: "x",
                target,
                basis: format!("{ours:.2} s, and direct {direct:.2} s"),
            });
        }
    }
    Ok(figures)
}

pub fn profile(binaries: &Path) -> Result<Vec<Figure>> {
    let lab = Lab::with_binaries(Shape { hosts: 2, ..FAR }, binaries)?;
    let origin = lab.origin()?;
    let _daemons = lab.site()?;
    (1..=200).try_for_each(|number| origin.publish(&format!("job/{number}"), 4 * KIB).map(drop))?;
    let job = |host: &Host, under: &str| {
        let time = seconds(|| {
            host.sh(&format!("{under} curl -sSf --create-dirs -o 'job/#1' 'http://origin.test/job/[1-200]'")).map(drop)
        });
        host.sh("diff -r job ../dc/www/job; rm -r job").and(time)
    };
    job(&lab.hosts[0], "nearwire run --profile job --")?;
    let [ours, direct] = medians(3, |_| {
        let direct = job(&lab.hosts[1], "")?;
        lab.hosts[1].sh("nearwire cache rm --site '*'")?;
        Ok([job(&lab.hosts[1], "nearwire run --profile job --")?, direct])
    })?;
    let basis = format!("{ours:.2} s, and direct {direct:.2} s");
    Ok(vec![Figure {
        what: "200 requests in a row with their profile, against direct",
        value: direct / ours,
        unit: "x",
        target: AtLeast(10.0),
        basis,
    }])
}

/// A download of 64 MiB that begins right after a page whose 100 images of 150 KiB nobody wants.
pub fn wrong(binaries: &Path) -> Result<Vec<Figure>> {
    let measure = |(what, has_agent)| {
        let lab = Lab::with_binaries(FAR, binaries)?;
        let origin = lab.origin()?;
        let daemons = daemons(&lab, has_agent)?;
        let host = &lab.hosts[0];
        let mut guessed = 0;
        let [beside, alone] = medians(3, |round| {
            let mut times = [0.0; 2];
            for (time, images) in times.iter_mut().zip([100, 0]) {
                let folder = format!("{round}-{images}");
                let page = (0..images).map(|n| format!("<img src={n}.png>")).collect::<String>();
                (0..images).try_for_each(|n| origin.publish(&format!("{folder}/{n}.png"), 150 * KIB).map(drop))?;
                let page = origin.publish_from(&format!("{folder}/index.html"), page.as_bytes())?;
                let file = origin.publish(&format!("{folder}/file"), 64 * MIB)?;
                host.transfer(&Transfer::under_run(), &page)?.finish()?;
                *time = seconds(|| host.fetch(&file))?;
                guessed += images;
                eventually("all has been guessed", || {
                    Ok(daemons[0].count("/prefetch/links/fetched_bytes")? == guessed * 150 * KIB)
                })?;
                std::thread::sleep(std::time::Duration::from_secs(1));
            }
            Ok(times)
        })?;
        let basis = format!("{beside:.2} s, and without them {alone:.2} s");
        Ok(Figure { what, value: (beside / alone - 1.0) * 100.0, unit: "%", target: AtMost(5.0), basis })
    };
    [("what an agent's wrong guesses add to a download", true), ("the same for a client's own", false)]
        .into_iter()
        .map(measure)
        .collect()
}

/// A container whose layer is a copy of this machine's Python, and which imports 30 modules.
pub fn layers(binaries: &Path) -> Result<Vec<Figure>> {
    install(&["crun", "python3"])?;
    let lab = Lab::with_binaries(Shape::PLAIN, binaries)?;
    let host = &lab.hosts[0];
    host.sh(r#"mkdir -p layer empty rootfs; python=$(realpath /usr/bin/python3); modules=/usr/lib/${python##*/}
        libraries=$(ldd "$python" "$modules"/lib-dynload/*.so | grep -oE '/[^ :]+' | sort -u)
        cp -RL --parents --preserve=timestamps /usr/bin/python3 "$modules" $libraries layer 2>/dev/null || true
        mkdir layer/{proc,dev}; sync"#)?;
    let modules = "argparse, asyncio, bz2, csv, ctypes, dataclasses, datetime, decimal, email.message, gzip, hashlib, http.server, json, \
        logging, lzma, multiprocessing, pathlib, pickle, random, re, socket, sqlite3, ssl, subprocess, tarfile, tempfile, unittest, \
        urllib.request, xml.dom.minidom, zipfile";
    let config = json!({
        "ociVersion": "1.0.2",
        "root": { "path": "rootfs", "readonly": true },
        "process": { "cwd": "/", "args": ["/usr/bin/python3", "-c", format!("import {modules}")] },
        "mounts": [{ "destination": "/proc", "type": "proc" }, { "destination": "/dev", "type": "tmpfs" }],
        "linux": { "namespaces": (["pid", "mount", "cgroup"].map(|kind| json!({ "type": kind }))) },
    });
    host.write("config.json", config.to_string())?;
    let start = |is_preloaded: bool| {
        let daemon = host.daemon(&format!("prefetch.layers = {is_preloaded}"))?;
        host.sh("find layer -type f -print0 | xargs -0 python3 -c 'import os, sys; [os.posix_fadvise(f := os.open(p, 0), 0, 0, os.POSIX_FADV_DONTNEED) or os.close(f) for p in sys.argv[1:]]'")?;
        let time = seconds(|| {
            host.sh("mount -t overlay none rootfs -o \"lowerdir=$PWD/layer:$PWD/empty\"; crun run job").map(drop)
        })?;
        host.sh("umount rootfs")?;
        eventually("it has learned", || Ok(!is_preloaded || daemon.count("/prefetch/layers/released_bytes")? > 0))
            .map(|()| time)
    };
    start(true)?;
    let [with, without] = medians(9, |_| Ok([start(true)?, start(false)?]))?;
    let basis = format!("{with:.3} s, and without {without:.3} s");
    Ok(vec![Figure {
        what: "a container's cold start with its layer preloaded",
        value: without / with,
        unit: "x",
        target: Unset,
        basis,
    }])
}
