//! What Nearwire costs where it can save nothing: cold downloads and an upload on a ship's link.

use std::fs::{self, File};
use std::path::Path;
use std::thread::{ScopedJoinHandle, scope, sleep};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nearwire_lab::{Daemon, KIB, Lab, Origin, Published, Shape, Transfer, eventually};

use super::Target::AtMost;
use super::table::Spread;
use super::{Figure, seconds};

const SHIP: Shape = Shape { rate: "2mbit", round_trip_ms: 600, loss_percent: Some(1.0), ..Shape::PLAIN };
const DOWNLOAD_KIB: [u64; 20] = [2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 80, 96, 128, 160, 192, 256, 384, 512, 1024];
const UPLOAD_KIB: u64 = 768;
/// The link leaves the processors idle, so several labs run at once. That gives more samples of the random loss.
const LABS_PER_WORKLOAD: usize = 4;
const ROUNDS: usize = 5;
/// A job's bytes are counted until the link has been silent for this long, which is more than two round trips.
const SILENCE: Duration = Duration::from_millis(1500);
/// curl's line for each download.
const REPORT: &str = r"%{url} %header{cache-status}\n";

struct Workload {
    server: &'static str,
    /// How curl spreads the downloads over connections.
    options: &'static str,
    bytes_title: &'static str,
    time_title: &'static str,
}

const WORKLOADS: [Workload; 3] = [
    Workload {
        server: "http://origin.test",
        options: "--parallel-immediate",
        bytes_title: "HTTP on 20 connections: WAN bytes, against direct",
        time_title: "HTTP on 20 connections: time, against direct",
    },
    Workload {
        server: "https://origin.test",
        options: "--parallel-immediate --http1.1",
        bytes_title: "HTTPS on 20 connections: WAN bytes, against direct",
        time_title: "HTTPS on 20 connections: time, against direct",
    },
    Workload {
        server: "https://origin.test",
        options: "--http2",
        bytes_title: "HTTP/2 on one connection: WAN bytes, against direct",
        time_title: "HTTP/2 on one connection: time, against direct",
    },
];

#[derive(Clone, Copy)]
enum Route {
    Direct,
    Nearwire,
}

/// What one job took.
struct Cost {
    megabytes: f64,
    seconds: f64,
}

struct Round {
    direct: Cost,
    nearwire: Cost,
}

struct Ship {
    daemon: Daemon,
    origin: Origin,
    lab: Lab,
}

pub fn thin(binaries: &Path) -> Result<Vec<Figure>> {
    let start_all = |_| (0..LABS_PER_WORKLOAD).map(|_| Ship::start(binaries)).collect();
    let ships: Vec<Vec<Ship>> = WORKLOADS.iter().map(start_all).collect::<Result<_>>()?;
    scope(|scope| {
        let workloads = WORKLOADS.iter().zip(&ships);
        let threads = workloads.map(|(workload, ships)| scope.spawn(|| workload.measure(ships)));
        join_all(threads.collect())
    })
}

fn join_all<T>(threads: Vec<ScopedJoinHandle<'_, Result<Vec<T>>>>) -> Result<Vec<T>> {
    let mut all = Vec::new();
    for thread in threads {
        all.extend(thread.join().ok().context("a lab's thread panicked")??);
    }
    Ok(all)
}

impl Workload {
    fn measure(&self, ships: &[Ship]) -> Result<Vec<Figure>> {
        let rounds = scope(|scope| {
            let threads = ships.iter().enumerate().map(|(index, ship)| {
                let numbers = index * ROUNDS..(index + 1) * ROUNDS;
                scope.spawn(move || numbers.map(|number| ship.round(self, number)).collect())
            });
            join_all(threads.collect())
        })?;
        Ok(vec![
            compare(self.bytes_title, 1.05, &rounds, "MB", |cost| cost.megabytes),
            compare(self.time_title, 1.1, &rounds, "s", |cost| cost.seconds),
        ])
    }
}

fn compare(what: &'static str, max_ratio: f64, rounds: &[Round], unit: &str, value: fn(&Cost) -> f64) -> Figure {
    let direct = Spread::of(rounds.iter().map(|round| value(&round.direct)).collect());
    let nearwire = Spread::of(rounds.iter().map(|round| value(&round.nearwire)).collect());
    let describe = |Spread { low, median, high }| format!("{median:.2} {unit} ({low:.2} to {high:.2})");
    let basis =
        format!("{}, and direct {}: medians of {}, with quartiles", describe(nearwire), describe(direct), rounds.len());
    Figure { what, value: nearwire.median / direct.median, unit: "x", target: AtMost(max_ratio), basis }
}

impl Ship {
    fn start(binaries: &Path) -> Result<Self> {
        let lab = Lab::with_binaries(SHIP, binaries)?;
        lab.dc.write("tls-and-more.conf", "location /up/ { dav_methods PUT; create_full_put_path on; }")?;
        let origin = lab.secure_origin()?;
        let daemon = lab.hosts[0].daemon("https.hosts = ['origin.test']")?;
        // curl parses its roots for each connection. With all of the system's, that would take seconds of each job.
        daemon.host.sh("cat root.pem /var/lib/nearwire/authority/ca.pem >roots.pem")?;
        Ok(Self { daemon, origin, lab })
    }

    /// The two routes take turns to go first.
    fn round(&self, workload: &Workload, number: usize) -> Result<Round> {
        let direct = || self.job(workload, Route::Direct, &format!("{number:02}a"));
        let nearwire = || self.job(workload, Route::Nearwire, &format!("{number:02}b"));
        if number.is_multiple_of(2) {
            Ok(Round { direct: direct()?, nearwire: nearwire()? })
        } else {
            Ok(Round { nearwire: nearwire()?, direct: direct()? })
        }
    }

    /// Downloads new files from `folder` while it uploads one, and checks them all.
    fn job(&self, workload: &Workload, route: Route, folder: &str) -> Result<Cost> {
        let Workload { server, options, .. } = workload;
        let host = &self.daemon.host;
        let publish = |name: &str, kib: u64| self.origin.publish(&format!("{folder}/{name}"), kib * KIB);
        let downloads: Vec<Published> =
            DOWNLOAD_KIB.iter().map(|kib| publish(&kib.to_string(), *kib)).collect::<Result<_>>()?;
        let upload = publish("upload", UPLOAD_KIB)?;
        let urls: Vec<String> = downloads.iter().map(|file| file.at(server).url).collect();
        let curl = format!("{} --no-progress-meter --cacert roots.pem {options}", Transfer::CURL);
        let script = format!(
            "{curl} -T ../dc/www/{folder}/upload {server}/up/{folder} &
            {curl} --parallel --create-dirs --output-dir {folder} --remote-name-all -w '{REPORT}' {} >answers
            wait $!",
            urls.join(" ")
        );
        host.write("job", script)?;
        let (command, expected_objects) = match route {
            Route::Direct => ("bash -e job", 0),
            Route::Nearwire => ("nearwire run -- bash -e job", downloads.len() as u64),
        };

        let objects_before = self.daemon.count("/store/objects")?;
        let bytes_before = self.lab.wan_bytes()?;
        let seconds = seconds(|| host.sh(command).map(drop))?;
        let bytes = self.wan_bytes_when_silent()? - bytes_before;

        for (file, kib) in downloads.iter().zip(DOWNLOAD_KIB) {
            check(&host.path(&format!("{folder}/{kib}")), file)?;
        }
        check(&self.origin.host.path(&format!("www/up/{folder}")), &upload)?;
        let answers = fs::read_to_string(host.path("answers"))?;
        eventually("the daemon has stored its own downloads, and no others", || {
            let stored = self.daemon.count("/store/objects")?.saturating_sub(objects_before);
            ensure!(stored == expected_objects, "it has stored {stored} of {expected_objects}:\n{answers}");
            Ok(true)
        })?;
        fs::remove_dir_all(host.path(folder))?;
        Ok(Cost { megabytes: bytes as f64 / 1e6, seconds })
    }

    fn wan_bytes_when_silent(&self) -> Result<u64> {
        let mut bytes = self.lab.wan_bytes()?;
        eventually("the link is silent", || {
            sleep(SILENCE);
            Ok(std::mem::replace(&mut bytes, self.lab.wan_bytes()?) == bytes)
        })?;
        Ok(bytes)
    }
}

fn check(copy: &Path, original: &Published) -> Result<()> {
    let hash = blake3::Hasher::new().update_reader(File::open(copy)?)?.finalize();
    ensure!(hash == original.hash, "{} is not a copy of {}", copy.display(), original.url);
    Ok(())
}
