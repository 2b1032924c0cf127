//! A differential test of the cache: random histories of changes on two servers, and of requests from three hosts.
//!
//! Each answer must be one that the server would give direct, for the present version of the file or for one whose
//! stated lifetime still runs. A host that has changed a file, or been told of a change, gets no earlier version.

mod model;

use std::collections::HashMap;
use std::io::Read;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use nearwire_lab::{Lab, Lender};
use parking_lot::Mutex;

use crate::mock::{Message, Mock, send};
use crate::script::End;
use model::{File, Lifetime, Style};

/// `NEARWIRE_SEEDS=1000` plays more histories.
const SEEDS: u64 = 40;
const STEPS: usize = 60;
const FILES: usize = 2;
const SERVERS: [&str; 2] = ["198.51.100.7:8080", "198.51.100.8:8080"];
/// Which server the name means on each host.
const SERVER_OF_HOST: [usize; 3] = [0, 0, 1];

#[derive(Clone, Copy, Default, PartialEq)]
enum Health {
    #[default]
    Well,
    /// It answers 503, with a lifetime.
    Down,
    /// It closes in the middle of each body.
    Cutting,
}

#[derive(Default)]
struct Server {
    files: HashMap<String, File>,
    health: Health,
    /// The backend that answers next.
    backend: u8,
}

impl Server {
    fn answer(&mut self, request: &Message) -> Message {
        let file = self.files.get_mut(request.target()).unwrap();
        match (self.health, request.method()) {
            (Health::Down, _) => return Message::response(503, "Cache-Control: max-age=3600", "down"),
            (_, "PUT") => {
                file.change();
                return Message::response(200, "", "");
            }
            _ => {}
        }
        file.versions.last_mut().unwrap().was_served = true;
        // The backends take turns of uneven length.
        self.backend = (self.backend + 1) % 3;
        let mut response = file.answer(file.versions.last().unwrap(), self.backend / 2, request);
        if self.health == Health::Cutting {
            response.body.truncate(response.body.len() / 2);
        }
        response
    }
}

/// A program on a host, and what it asks of which server.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Asker {
    host: usize,
    server: usize,
    target: String,
}

struct World {
    programs: Vec<Lender>,
    servers: [(Arc<Mutex<Server>>, Mock); 2],
    /// The oldest version that each may still be given.
    oldest: HashMap<Asker, usize>,
    /// The steps of this history so far.
    story: Vec<String>,
}

impl World {
    fn play(&mut self, seed: u64) -> Result<()> {
        let mut random = Rng::with_seed(seed);
        let targets: Vec<String> = (0..FILES).map(|file| format!("/{seed}/{file}")).collect();
        self.story.clear();
        for target in &targets {
            let style = Style::draw(&mut random);
            self.story.push(format!("{target} is {style:?}"));
            for (n, (server, _)) in self.servers.iter().enumerate() {
                server.lock().files.insert(target.clone(), File::new(format!("{n}{target}"), style));
            }
        }
        for _ in 0..STEPS {
            let host = random.usize(..SERVER_OF_HOST.len());
            // Now and then, a program takes the name to the other server.
            let server = SERVER_OF_HOST[host] ^ usize::from(random.u8(..10) == 0);
            self.step(&Asker { host, server, target: random.choice(&targets).unwrap().clone() }, &mut random)?;
        }
        self.servers.iter().for_each(|(server, _)| server.lock().files.clear());
        Ok(())
    }

    fn step(&mut self, asker: &Asker, random: &mut Rng) -> Result<()> {
        let (server, mock) = &self.servers[asker.server];
        let fields = self.draw_fields(asker, random);
        let start = format!("GET {}", asker.target);
        let mut tell = |what: &str| self.story.push(format!("{asker:?}: {what}"));
        match random.u8(..20) {
            0..3 => {
                tell("the file changes");
                server.lock().files.get_mut(&asker.target).unwrap().change();
            }
            3 => {
                tell("the file is deleted");
                server.lock().files.get_mut(&asker.target).unwrap().delete();
            }
            step @ 4..7 => {
                let method = if step == 4 { "PUT" } else { "HEAD" };
                tell(method);
                mock.ask(&self.programs[asker.host], &format!("{method} {}", asker.target), "")?;
                self.oldest.insert(asker.clone(), server.lock().files[&asker.target].versions.len() - 1);
            }
            7 => {
                tell(&format!("a GET with {fields:?} is given up"));
                let connection = self.programs[asker.host].connect(mock.address())?;
                send(&connection, &start, &fields)?;
                connection.head()?;
                connection.reset()?;
            }
            8 => {
                tell(&format!("the server cuts short a GET with {fields:?}"));
                server.lock().health = Health::Cutting;
                let connection = self.programs[asker.host].connect(mock.address())?;
                send(&connection, &start, &fields)?;
                let length = connection.head().map(|head| Message { head, body: Vec::new() }.length("GET"));
                let _ = connection.take(length? as u64).read_to_end(&mut Vec::new());
                server.lock().health = Health::Well;
            }
            9 => {
                tell(&format!("the server is down for a GET with {fields:?}"));
                server.lock().health = Health::Down;
                let checked = self.check(asker, &fields);
                server.lock().health = Health::Well;
                checked?;
            }
            10 => {
                tell(&format!("every host sends a GET with {fields:?} at once"));
                let askers = (0..SERVER_OF_HOST.len()).map(|host| Asker { host, ..asker.clone() });
                let world = &*self;
                let fields = &fields;
                std::thread::scope(|scope| {
                    let threads: Vec<_> =
                        askers.map(|asker| scope.spawn(move || world.check(&asker, fields))).collect();
                    threads.into_iter().try_for_each(|thread| thread.join().unwrap())
                })?;
            }
            _ => {
                tell(&format!("GET with {fields:?}"));
                self.check(asker, &fields)?;
            }
        }
        Ok(())
    }

    fn draw_fields(&self, asker: &Asker, random: &mut Rng) -> String {
        let server = self.servers[asker.server].0.lock();
        let file = &server.files[&asker.target];
        let first = random.u64(..file.size()) * u64::from(random.bool());
        let last = if random.bool() { random.u64(first..file.size()).to_string() } else { String::new() };
        let range = format!("bytes={first}-{last}");
        let known = &file.versions[file.versions.len().saturating_sub(random.usize(1..3))];
        let field = match (random.u8(..12), file.condition(known, random.u8(..2))) {
            (0..3, _) => format!("Range: {range}"),
            (3, _) => format!("x-ms-range: {range}"),
            (4, _) => "Cache-Control: no-cache".into(),
            (5, Some((name, value))) => format!("{name}: {value}"),
            (6, Some((_, value))) => format!("Range: {range}|If-Range: {value}"),
            _ => String::new(),
        };
        if random.u8(..4) == 0 { format!("Accept-Encoding: identity|{field}") } else { field }
    }

    /// Sends a GET, and compares its answer with those that direct could have given.
    fn check(&self, asker: &Asker, fields: &str) -> Result<()> {
        let (server, mock) = &self.servers[asker.server];
        let start = format!("GET {}", asker.target);
        let answer = mock.ask(&self.programs[asker.host], &start, fields).context("the answer broke off")?;
        let request = Message { head: format!("{start} HTTP/1.1|{fields}||"), body: Vec::new() };

        let server = server.lock();
        let file = &server.files[&asker.target];
        let (present, earlier) = file.versions[self.oldest.get(asker).copied().unwrap_or(0)..].split_last().unwrap();
        let may_be_earlier = file.style.lifetime == Lifetime::MaxAge && !fields.contains("no-cache");
        let versions = earlier.iter().filter(|version| may_be_earlier && version.was_served).chain([present]);
        let mut possible = versions.flat_map(|version| [0, 1].map(|backend| file.answer(version, backend, &request)));
        let is_same = |direct: Message| {
            let has_same = |name: &&str| direct.status() == 304 || direct.field(name) == answer.field(name);
            direct.status() == answer.status()
                && direct.body == answer.body
                && ["content-range", "content-encoding"].iter().all(has_same)
        };
        let is_possible = possible.any(is_same) || server.health == Health::Down && answer.status() == 503;
        ensure!(is_possible, "direct could not have given host {} this answer: {}", asker.host, answer.head);
        Ok(())
    }
}

#[test]
fn every_answer_is_one_that_direct_could_have_given() -> Result<()> {
    let lab = Lab::new(SERVER_OF_HOST.len())?;
    let _daemons = lab.site()?;
    lab.hosts[2].write("/etc/hosts", "198.51.100.8 origin.test")?;
    let servers = SERVERS.map(|address| {
        let server: Arc<Mutex<Server>> = Arc::default();
        let answering = server.clone();
        (server, Mock::on(&lab.dc, address, move |request| answering.lock().answer(request)).unwrap())
    });
    let programs = lab.hosts.iter().map(|host| host.lender("nearwire run --")).collect::<Result<_>>()?;
    let mut world = World { programs, servers, oldest: HashMap::new(), story: Vec::new() };
    for seed in 0..std::env::var("NEARWIRE_SEEDS").map_or(Ok(SEEDS), |seeds| seeds.parse())? {
        world.play(seed).with_context(|| format!("seed {seed}, after:\n{}", world.story.join("\n")))?;
    }
    Ok(())
}
