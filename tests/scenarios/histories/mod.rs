//! A differential test of the cache: random histories of changes on two servers, and of requests from three hosts.
//!
//! Each answer must be one that the server would give direct, for the present version of the file or for one whose
//! stated lifetime still runs. A host that has changed a file, or been told of a change, gets no earlier version.

mod disruptions;
mod model;
mod program;
mod server;
mod streams;
mod world;

use std::ops::Range;

use anyhow::{Context, Result};
use fastrand::Rng;

use crate::script::End;
use disruptions::Disruption;
use model::{File, Style};
use program::Connection;
use server::Health;
use world::{Asker, HOSTS, World};

const STEPS: usize = 60;
const STEPS_AFTER_DISRUPTION: usize = 20;
const FILES: usize = 2;

/// `NEARWIRE_SEEDS=1000` plays more histories than `usual`.
fn seeds(usual: u64) -> Result<Range<u64>> {
    Ok(0..std::env::var("NEARWIRE_SEEDS").map_or(Ok(usual), |seeds| seeds.parse())?)
}

impl World {
    fn play(&mut self, seed: u64, disruptions: &[Disruption], random: &mut Rng) -> Result<()> {
        let targets: Vec<String> = (0..FILES).map(|file| format!("/{seed}/{file}")).collect();
        self.story.clear();
        for target in targets.iter() {
            self.publish(target, Style::draw(random));
        }
        self.steps(STEPS, &targets, random)?;
        for disruption in disruptions {
            self.disrupt(*disruption, random)?;
            self.steps(STEPS_AFTER_DISRUPTION, &targets, random)?;
        }
        self.resume_all()?;
        self.see_replaced_end()?;
        for server in &self.servers {
            server.state.lock().files.clear();
        }
        Ok(())
    }

    fn describe(&self, seed: u64) -> String {
        format!("seed {seed}, after:\n{}", self.story.join("\n"))
    }

    fn steps(&mut self, count: usize, targets: &[String], random: &mut Rng) -> Result<()> {
        for _ in 0..count {
            let host = random.usize(..HOSTS);
            // Now and then, a program takes the name to the other server.
            let server = self.server_of_host[host] ^ usize::from(random.u8(..10) == 0);
            self.step(&Asker { host, server, target: random.choice(targets).unwrap().clone() }, random)?;
        }
        Ok(())
    }

    fn step(&mut self, asker: &Asker, random: &mut Rng) -> Result<()> {
        let fields = self.draw_fields(asker, random);
        let connection = if random.bool() { Connection::New } else { Connection::Kept };
        let few_bytes = random.u64(..2000);
        let mut tell = |what: &str| self.tell(asker, &format!("{what} ({connection:?}, {fields:?})"));
        match random.u8(..24) {
            0..3 => {
                tell("the file changes");
                self.with_file(asker, File::change);
            }
            3 => {
                tell("the file is deleted");
                self.with_file(asker, File::delete);
            }
            4 => {
                tell("PUT");
                self.put(asker, connection)?;
            }
            5 | 6 => {
                tell("HEAD");
                self.head(asker, connection)?;
            }
            7 => {
                tell(&format!("a GET is cancelled after {few_bytes} bytes"));
                let cancelled = self.begin(asker, &fields, few_bytes)?.connection;
                if random.bool() {
                    cancelled.reset()?;
                }
            }
            8 => {
                tell(&format!("a GET is paused after {few_bytes} bytes"));
                let paused = self.begin(asker, &fields, few_bytes)?;
                self.paused.push(paused);
            }
            9 => {
                tell("the paused GETs are resumed");
                self.resume_all()?;
            }
            10 => {
                tell("the server cuts a GET short");
                self.with_health(asker, Health::Cutting, || self.begin(asker, &fields, u64::MAX))?;
            }
            11 => {
                tell("the server says 503 to a GET");
                self.with_health(asker, Health::Refusing(503), || self.get(asker, connection, &fields))?;
            }
            12 => {
                tell("the server says 429 to a GET from every host, and they all try again");
                self.with_health(asker, Health::Refusing(429), || self.get_everywhere(asker, connection, &fields))?;
                self.get_everywhere(asker, connection, &fields)?;
            }
            13 => {
                tell("every host sends a GET at once");
                self.get_everywhere(asker, connection, &fields)?;
            }
            _ => {
                tell("GET");
                self.get(asker, connection, &fields)?;
            }
        }
        Ok(())
    }

    fn get_everywhere(&self, asker: &Asker, connection: Connection, fields: &str) -> Result<()> {
        std::thread::scope(|scope| {
            let askers = (0..HOSTS).map(|host| Asker { host, ..asker.clone() });
            let threads: Vec<_> =
                askers.map(|asker| scope.spawn(move || self.get(&asker, connection, fields))).collect();
            threads.into_iter().try_for_each(|thread| thread.join().unwrap().map(drop))
        })
    }

    fn draw_fields(&self, asker: &Asker, random: &mut Rng) -> String {
        let server = self.servers[asker.server].state.lock();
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
}

#[test]
fn every_answer_is_one_that_direct_could_have_given() -> Result<()> {
    let mut world = World::new()?;
    for seed in seeds(40)? {
        world.play(seed, &[], &mut Rng::with_seed(seed)).with_context(|| world.describe(seed))?;
    }
    Ok(())
}

#[test]
fn no_answer_is_wrong_or_missing_when_names_move_connections_are_forgotten_and_daemons_restart() -> Result<()> {
    for seed in seeds(2)? {
        let mut world = World::new()?;
        let mut random = Rng::with_seed(seed);
        let disruptions = Disruption::draw_all(seed, &mut random);
        world.play(seed, &disruptions, &mut random).with_context(|| world.describe(seed))?;
    }
    Ok(())
}
