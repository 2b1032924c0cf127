//! The steps of a history that take a second or so, because a file is large, a network changes or a daemon restarts.

use std::io::Write;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use nearwire_lab::{Daemon, MIB, PATIENCE, eventually};
use nix::sys::signal::Signal;

use super::model::Style;
use super::program::{ClosedWhileBusy, Connection};
use super::world::{Asker, World};
use crate::mock::{receive, send};

/// More than the buffers between the daemon and a program that does not read.
const LARGE: u64 = 12 * MIB;
const FORGET_AFTER: Duration = Duration::from_millis(1500);
const BUSY_INTERVAL: Duration = Duration::from_millis(50);

/// When a program writes the file that it reads after a handover.
#[derive(Clone, Copy, Debug)]
pub enum Writing {
    Before,
    /// The upload begins before the handover, and ends after it.
    Across,
    After,
}

/// What a program does on its kept connection while the server closes idle ones.
#[derive(Clone, Copy, Debug)]
pub enum Activity {
    Idle,
    Busy,
}

#[derive(Clone, Copy, Debug)]
pub enum Disruption {
    /// The server's side forgets each connection that has been idle while hits kept the program busy.
    Forgetting,
    /// A download that is too large for the buffers is cancelled, while another host reads it.
    Cancel,
    Handover(Writing),
    Sigterm,
    /// The name moves to the other server, and the old one closes its idle connections.
    Move(Activity),
}

impl Disruption {
    /// Each kind once. The move is last, because less can be required of its host afterwards.
    pub fn draw_all(seed: u64, random: &mut Rng) -> Vec<Self> {
        let mut all = vec![Self::Forgetting, Self::Cancel, Self::Sigterm];
        all.extend([Writing::Before, Writing::Across, Writing::After].map(Self::Handover));
        random.shuffle(&mut all);
        all.push(Self::Move(if seed.is_multiple_of(2) { Activity::Idle } else { Activity::Busy }));
        all
    }
}

fn address_of(host: usize) -> IpAddr {
    [10, 1, 0, 11 + host as u8].into()
}

impl World {
    pub fn disrupt(&mut self, disruption: Disruption, random: &mut Rng) -> Result<()> {
        // These two hosts share one server, so each has a peer with the same files.
        let host = random.usize(..2);
        let asker = Asker { host, server: self.server_of_host[host], target: format!("/fresh/{}", random.u64(..)) };
        self.publish(&asker.target, Style::fresh(20_000));
        self.tell(&asker, &format!("{disruption:?}"));
        self.get(&Asker { host: 1 - host, ..asker.clone() }, Connection::New, "")?;
        self.get(&asker, Connection::Kept, "")?;
        // That answer may have ended a connection to a daemon that has handed over.
        let hit = self.get(&asker, Connection::Kept, "")?;
        ensure!(hit.field("cache-status").is_some(), "the program is not intercepted");
        match disruption {
            Disruption::Forgetting => self.forget_idle(&asker, random),
            Disruption::Cancel => self.cancel_large_download(&asker),
            Disruption::Handover(writing) => self.hand_over(&asker, writing),
            Disruption::Sigterm => self.stop_and_start(&asker),
            Disruption::Move(activity) => self.move_name(&asker, activity),
        }
    }

    /// Direct, the server would have seen each of these requests, and so would not have forgotten the connection.
    fn forget_idle(&mut self, asker: &Asker, random: &mut Rng) -> Result<()> {
        // Once a miss has gone by, the daemon has a connection to the server.
        self.get(asker, Connection::Kept, "Cache-Control: no-cache")?;
        self.get(asker, Connection::Kept, "")?;
        std::thread::sleep(BUSY_INTERVAL);
        let since = Instant::now();
        while since.elapsed() < FORGET_AFTER {
            std::thread::sleep(BUSY_INTERVAL);
            self.get(asker, Connection::Kept, "")?;
        }
        self.servers[asker.server].mock.forget_idle(address_of(asker.host), since);
        match random.bool() {
            true => self.put(asker, Connection::Kept),
            false => self.get(asker, Connection::Kept, "Cache-Control: no-cache").map(drop),
        }
    }

    fn publish_large(&mut self, asker: &Asker) -> Asker {
        let large = Asker { target: format!("{}/large", asker.target), ..asker.clone() };
        self.publish(&large.target, Style::fresh(LARGE));
        large
    }

    fn cancel_large_download(&mut self, asker: &Asker) -> Result<()> {
        let large = self.publish_large(asker);
        let cancelled = self.begin(&large, "", 1000)?;
        let other = self.begin(&Asker { host: 1 - large.host, ..large.clone() }, "", 1000)?;
        drop(cancelled);
        self.paused.push(other);
        self.resume_all()?;
        self.get(&large, Connection::New, "").map(drop)
    }

    fn pause_large_download(&mut self, asker: &Asker) -> Result<()> {
        let large = self.publish_large(asker);
        let paused = self.begin(&large, "", 1000)?;
        self.paused.push(paused);
        Ok(())
    }

    fn hand_over(&mut self, asker: &Asker, writing: Writing) -> Result<()> {
        self.pause_large_download(asker)?;
        match writing {
            Writing::Before => {
                self.put(asker, Connection::New)?;
                self.replace_daemon(asker.host)?;
            }
            Writing::Across => {
                let content = self.with_file(asker, |file| file.next_content());
                let (first, rest) = content.split_at(content.len() / 2);
                let mut upload = self.begin(asker, "", u64::MAX)?.connection;
                send(&upload, &format!("PUT {}", asker.target), &format!("Content-Length: {}", content.len()))?;
                upload.write_all(first)?;
                self.replace_daemon(asker.host)?;
                upload.write_all(rest)?;
                ensure!(receive(&upload, "PUT")?.status() == 200, "the upload came wrong");
                self.learn_of_present(asker);
            }
            Writing::After => {
                self.replace_daemon(asker.host)?;
                self.put(asker, Connection::New)?;
            }
        }
        self.get(asker, Connection::Kept, "")?;
        self.get(asker, Connection::New, "").map(drop)
    }

    fn replace_daemon(&mut self, host: usize) -> Result<()> {
        let new = self.lab.hosts[host].successor_by("exec nearwire daemon --replace")?;
        let old = self.install(host, new)?;
        self.replaced.push(old);
        Ok(())
    }

    /// Returns the host's former daemon, once the `new` one has met its peers.
    fn install(&mut self, host: usize, new: Daemon) -> Result<Daemon> {
        eventually("the new daemon has met its peers", || Ok(new.peers()?.len() == self.daemons.len() - 1))?;
        Ok(std::mem::replace(&mut self.daemons[host], new))
    }

    fn stop_and_start(&mut self, asker: &Asker) -> Result<()> {
        self.pause_large_download(asker)?;
        self.daemons[asker.host].process.signal(Signal::SIGTERM)?;
        self.until_disconnected(asker, |world| world.get(asker, Connection::Kept, "").map(drop))?;
        self.get(asker, Connection::New, "")?;
        self.resume_all()?;
        self.programs[asker.host].close_kept();
        ensure!(self.daemons[asker.host].process.ended()?.success(), "the daemon did not stop in good order");
        // What a daemon knows of changes to its peers' copies ends with it.
        self.oldest.retain(|known, _| known.host != asker.host);
        let new = self.lab.hosts[asker.host].daemon_by("exec nearwire daemon")?;
        self.install(asker.host, new).map(drop)
    }

    /// Direct, the program would lose its connection, and so look the name up again.
    fn move_name(&mut self, asker: &Asker, activity: Activity) -> Result<()> {
        self.server_of_host[asker.host] ^= 1;
        self.moved = Some(asker.host);
        self.write_hosts_file(asker.host)?;
        self.until_disconnected(asker, |world| {
            let asked = match activity {
                Activity::Idle => Ok(()),
                Activity::Busy => world.get(asker, Connection::Kept, "").map(drop),
            };
            world.servers[asker.server].mock.close_idle(address_of(asker.host));
            asked.or_else(|error| error.downcast::<ClosedWhileBusy>().map(drop))
        })?;
        self.get(&Asker { server: self.server_of_host[asker.host], ..asker.clone() }, Connection::Kept, "").map(drop)
    }

    fn until_disconnected(&self, asker: &Asker, step: impl Fn(&Self) -> Result<()>) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            step(self)?;
            if !self.programs[asker.host].keeps(self.address(asker))? {
                return Ok(());
            }
            ensure!(Instant::now() < deadline, "the program was never moved off its connection");
            std::thread::sleep(BUSY_INTERVAL);
        }
    }

    /// Each daemon that has handed over ends with its last connection.
    pub fn see_replaced_end(&mut self) -> Result<()> {
        for program in &self.programs {
            program.close_kept();
        }
        for mut old in std::mem::take(&mut self.replaced) {
            ensure!(old.process.ended()?.success(), "a daemon that had handed over failed");
        }
        Ok(())
    }
}
