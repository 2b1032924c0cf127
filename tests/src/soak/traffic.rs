//! What the programs of a soak ask for, and the judgement of what they get.

use std::fs;
use std::io::Read;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Output, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use parking_lot::Mutex;

use super::Soak;
use super::faults::LONG;
use super::node::Node;
use crate::{KIB, MIB, Origin, PATIENCE, noise};

/// Each is served in its own way: see [`Origin`].
const FOLDERS: [&str; 8] = ["", "", "", "short/", "plain/", "no-ranges/", "chunked/", "no-store/"];
const CHANGING: &str = "short/changing";
/// Direct, with TLS in both versions of HTTP, through the agent that lives, and through the one that is killed.
const SERVERS: [&str; 8] = [
    "http://origin.test",
    "http://origin.test",
    "http://origin.test",
    "https://origin.test",
    "--http1.1 https://origin.test",
    "http://origin6.test",
    "https://origin6.test",
    TUNNELLED,
];
const TUNNELLED: &str = "http://origin.test:9000";
const TIMED_OUT: i32 = 28;

/// What a program does with a download once it has read its first bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Reader {
    Continues,
    Pauses(Duration),
    Cancels,
}

impl Reader {
    fn draw(random: &mut Rng) -> Self {
        match random.u8(..200) {
            0 => Self::Pauses(LONG),
            1..16 => Self::Pauses(Duration::from_millis(random.u64(..700))),
            16..32 => Self::Cancels,
            _ => Self::Continues,
        }
    }

    /// Runs `curl`, and acts after `first_bytes` of its output.
    fn run(self, curl: &mut Command, first_bytes: u64) -> Result<Output> {
        let mut curl = curl.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        let mut first = Vec::new();
        curl.stdout.as_mut().context("no pipe")?.take(first_bytes).read_to_end(&mut first)?;
        let is_under_way = first.len() as u64 == first_bytes;
        match self {
            Self::Pauses(pause) if is_under_way => std::thread::sleep(pause),
            Self::Cancels if is_under_way => curl.kill()?,
            _ => {}
        }
        let mut done = curl.wait_with_output()?;
        done.stdout.splice(..0, first);
        Ok(done)
    }
}

struct File {
    path: String,
    /// What it has been at any time.
    versions: Vec<Vec<u8>>,
}

pub struct Catalogue {
    files: Vec<File>,
    publishing: Mutex<()>,
}

fn bytes(seed: &str, size: u64) -> Result<Vec<u8>> {
    let mut bytes = vec![0; size as usize];
    noise(seed, size).read_exact(&mut bytes)?;
    Ok(bytes)
}

impl Catalogue {
    /// Together they are larger than a store, and some share most of their content.
    pub fn publish(origin: &Origin, seed: u64) -> Result<Self> {
        let mut random = Rng::with_seed(seed);
        let mut files = Vec::new();
        for number in 0..48 {
            let size = if number < 3 { 12 * MIB } else { random.u64(..KIB << (number % 14)) };
            let content =
                [bytes(&number.to_string(), random.u64(1..100))?, bytes(&format!("shared{}", number % 36), size)?];
            files.push(File {
                path: format!("{}{number}", FOLDERS[number % FOLDERS.len()]),
                versions: vec![content.concat()],
            });
        }
        files.push(File { path: "gzip/text".into(), versions: vec![b"a line of text\n".repeat(30_000)] });
        files.push(File { path: CHANGING.into(), versions: vec![bytes("one", 30_000)?, bytes("other", 30_000)?] });
        files.iter().try_for_each(|file| origin.publish_from(&file.path, &file.versions[0][..]).map(drop))?;
        fs::create_dir(origin.host.path("www/up"))?;
        Ok(Self { files, publishing: Mutex::default() })
    }

    pub fn change(&self, origin: &Origin, random: &mut Rng) -> Result<()> {
        let _alone = self.publishing.lock();
        let file = self.files.last().context("no files")?;
        origin.publish_from(&file.path, &file.versions[random.usize(..2)][..]).map(drop)
    }
}

impl Soak<'_> {
    /// One download or upload by curl, with all its bytes compared.
    pub(super) fn transfer(&self, node: &Node, random: &mut Rng) -> Result<()> {
        let files = &self.catalogue.files;
        let server = SERVERS[random.usize(..SERVERS.len())];
        // Some are far more popular than others, so that hosts meet on them.
        let File { path, versions } =
            &files[(random.usize(..files.len()) * random.usize(1..=4) / 4).min(files.len() - 1)];
        let len = versions[0].len();
        let has_ranges = !path.contains('/') || path.starts_with("plain/");
        let mut wanted = 0..len;
        let mut upload = None;
        let request = match random.u8(..10) {
            0 | 1 if has_ranges => {
                wanted.start = random.usize(..len);
                wanted.end = random.usize(wanted.start + 1..=len);
                format!("-r {}-{} {server}/{path}", wanted.start, wanted.end - 1)
            }
            2 if path != CHANGING => {
                let target = upload.insert(format!("up/{}", random.u64(..)));
                match random.u8(..3) {
                    0 => format!("-T ../dc/www/{path} {server}/{target}"),
                    1 => format!("--limit-rate 5M -T ../dc/www/{path} {server}/{target}"),
                    // From standard input, it states no length.
                    _ => format!("-T - {server}/{target} <../dc/www/{path}"),
                }
            }
            3 => format!("--limit-rate 20M {server}/{path}"),
            4 => format!("-H 'Cache-Control: no-cache' {server}/{path}"),
            _ => format!("--compressed {server}/{path}"),
        };
        let _traffic = node.traffic.read();
        let own = node.watch();
        let agents = self.nodes[self.clients().len()].watch();
        let curl = format!("exec curl -sSf --cacert roots.pem --max-time {} {request}", PATIENCE.as_secs());
        let reader = Reader::draw(random);
        let mut done = reader.run(&mut node.host.command(&curl), random.u64(1..64 * KIB))?;
        let is_upload = upload.is_some();
        if let Some(path) = upload.map(|path| self.origin.host.path(&format!("www/{path}"))) {
            done.stdout =
                fs::read(&path).and_then(|arrived| fs::remove_file(path).map(|()| arrived)).unwrap_or_default();
        }

        let got = &done.stdout;
        let is_whole = done.status.success();
        let is_right =
            |version: &Vec<u8>| version[wanted.clone()].starts_with(got) && (!is_whole || got.len() == wanted.len());
        let story = || {
            format!(
                "on {}, after {} of {} bytes, with {reader:?}: {curl}: {}",
                node.host.name,
                got.len(),
                wanted.len(),
                String::from_utf8_lossy(&done.stderr)
            )
        };
        ensure!(versions.iter().any(is_right), "WRONG BYTES {}", story());
        match done.status.code() {
            Some(0) if is_upload => self.count("flows: whole uploads", 1),
            Some(0) => self.count("flows: whole downloads", 1),
            None if reader == Reader::Cancels && done.status.signal() == Some(libc::SIGKILL) => {
                self.count("flows: cancelled by their reader", 1)
            }
            Some(TIMED_OUT) => bail!("a flow hung {}", story()),
            _ if own() || server == TUNNELLED && agents() => {
                self.count("flows: failed visibly, with their daemon, agent or path", 1)
            }
            _ => bail!("a flow failed for no reason {}", story()),
        }
        self.count("KiB compared", got.len() as u64 / KIB);
        Ok(())
    }
}
