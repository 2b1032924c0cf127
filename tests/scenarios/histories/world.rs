//! The hosts and servers of a history, the requests that it can make, and the judgement of their answers.

use std::collections::HashMap;
use std::io::Read;
use std::net::{SocketAddr, TcpStream};

use anyhow::{Context, Result, ensure};
use nearwire_lab::{Daemon, Lab};

use super::model::{File, Lifetime, Style};
use super::program::{Connection, Program};
use super::server::{Health, Server};
use crate::mock::{Message, send};
use crate::script::End;

pub const HOSTS: usize = 3;
const SERVERS: [&str; 2] = ["198.51.100.7:8080", "198.51.100.8:8080"];

/// A program on a host, and what it asks of which server.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Asker {
    pub host: usize,
    pub server: usize,
    pub target: String,
}

/// A GET, with what was so when it was sent.
struct Asked {
    asker: Asker,
    request: Message,
    /// The numbers of the oldest version that it may be given, and of the present one.
    oldest: usize,
    present: usize,
    health: Health,
}

/// A download of which the program has read the head and a few bytes.
pub struct Paused {
    asked: Asked,
    pub connection: TcpStream,
    answer: Message,
}

pub struct World {
    pub programs: Vec<Program>,
    pub servers: Vec<Server>,
    /// Which server the name means on each host.
    pub server_of_host: [usize; HOSTS],
    /// The oldest version that each may still be given.
    pub oldest: HashMap<Asker, usize>,
    /// The host on which the name has moved. Its daemon notices that within seconds, and its cache keys then change.
    pub moved: Option<usize>,
    pub paused: Vec<Paused>,
    /// The steps of this history so far.
    pub story: Vec<String>,
    pub daemons: Vec<Daemon>,
    /// Those that have handed over.
    pub replaced: Vec<Daemon>,
    pub lab: Lab,
}

impl World {
    pub fn new() -> Result<Self> {
        let lab = Lab::new(HOSTS)?;
        let world = Self {
            daemons: lab.site()?,
            programs: lab.hosts.iter().map(Program::on).collect::<Result<_>>()?,
            servers: SERVERS.iter().map(|address| Server::on(&lab.dc, address)).collect::<Result<_>>()?,
            server_of_host: [0, 0, 1],
            oldest: HashMap::new(),
            moved: None,
            paused: Vec::new(),
            story: Vec::new(),
            replaced: Vec::new(),
            lab,
        };
        world.write_hosts_file(2).map(|()| world)
    }

    pub fn write_hosts_file(&self, host: usize) -> Result<()> {
        let address = self.servers[self.server_of_host[host]].mock.address().ip();
        self.lab.hosts[host].write("/etc/hosts", format!("{address} origin.test"))
    }

    pub fn publish(&mut self, target: &str, style: Style) {
        self.story.push(format!("{target} is {style:?}"));
        for (number, server) in self.servers.iter().enumerate() {
            server.state.lock().files.insert(target.into(), File::new(format!("{number}{target}"), style));
        }
    }

    pub fn tell(&mut self, asker: &Asker, what: &str) {
        self.story.push(format!("{asker:?}: {what}"));
    }

    pub fn address(&self, asker: &Asker) -> SocketAddr {
        self.servers[asker.server].mock.address()
    }

    pub fn with_file<T>(&self, asker: &Asker, work: impl FnOnce(&mut File) -> T) -> T {
        work(self.servers[asker.server].state.lock().files.get_mut(&asker.target).unwrap())
    }

    pub fn with_health<T>(&self, asker: &Asker, health: Health, work: impl FnOnce() -> T) -> T {
        self.servers[asker.server].state.lock().health = health;
        let done = work();
        self.servers[asker.server].state.lock().health = Health::Well;
        done
    }

    /// From now on, the asker gets no version before the present one.
    pub fn learn_of_present(&mut self, asker: &Asker) {
        self.oldest.insert(asker.clone(), self.with_file(asker, |file| file.versions.len() - 1));
    }

    pub fn head(&mut self, asker: &Asker, connection: Connection) -> Result<()> {
        // A kept connection may be a replaced daemon's, which tells the new one of writes and not of answers.
        let connection = if self.replaced.is_empty() { connection } else { Connection::New };
        self.programs[asker.host].ask(self.address(asker), connection, &format!("HEAD {}", asker.target), "", &[])?;
        self.learn_of_present(asker);
        Ok(())
    }

    /// Uploads the next version, which the server compares byte for byte.
    pub fn put(&mut self, asker: &Asker, connection: Connection) -> Result<()> {
        let content = self.with_file(asker, |file| file.next_content());
        let start = format!("PUT {}", asker.target);
        let fields = format!("Content-Length: {}", content.len());
        let answer = self.programs[asker.host].ask(self.address(asker), connection, &start, &fields, &content)?;
        ensure!(answer.status() == 200, "an upload failed: {}", answer.text());
        self.learn_of_present(asker);
        Ok(())
    }

    /// Sends a GET, and compares its answer with those that direct could have given.
    pub fn get(&self, asker: &Asker, connection: Connection, fields: &str) -> Result<Message> {
        let asked = self.asked(asker, fields);
        let start = format!("GET {}", asker.target);
        let answer = self.programs[asker.host].ask(self.address(asker), connection, &start, fields, &[])?;
        self.judge(&asked, &answer).map(|()| answer)
    }

    /// Sends a GET, and reads its head and up to `bytes` of its body.
    pub fn begin(&self, asker: &Asker, fields: &str, bytes: u64) -> Result<Paused> {
        let asked = self.asked(asker, fields);
        let connection = self.programs[asker.host].lender.connect(self.address(asker))?;
        send(&connection, &format!("GET {}", asker.target), fields)?;
        let mut answer = Message { head: connection.head()?, body: Vec::new() };
        // A body that breaks off is found when the download is resumed.
        let _ = (&connection).take(bytes.min(answer.length("GET") as u64)).read_to_end(&mut answer.body);
        Ok(Paused { asked, connection, answer })
    }

    /// Reads the rest of each paused download, and judges it.
    pub fn resume_all(&mut self) -> Result<()> {
        for Paused { asked, connection, mut answer } in std::mem::take(&mut self.paused) {
            let mut rest = vec![0; answer.length("GET") - answer.body.len()];
            (&connection)
                .read_exact(&mut rest)
                .with_context(|| format!("{:?}: a paused body broke off", asked.asker))?;
            answer.body.append(&mut rest);
            self.judge(&asked, &answer).context("a paused download came wrong")?;
        }
        Ok(())
    }

    fn asked(&self, asker: &Asker, fields: &str) -> Asked {
        let oldest = self.oldest.get(asker).filter(|_| self.moved != Some(asker.host));
        let present = self.with_file(asker, |file| file.versions.len() - 1);
        Asked {
            asker: asker.clone(),
            request: Message { head: format!("GET {} HTTP/1.1|{fields}||", asker.target), body: Vec::new() },
            oldest: oldest.copied().unwrap_or(0),
            present,
            health: self.servers[asker.server].state.lock().health,
        }
    }

    fn judge(&self, Asked { asker, request, oldest, present, health }: &Asked, answer: &Message) -> Result<()> {
        let is_same = |direct: Message| {
            let has_same = |name: &&str| direct.status() == 304 || direct.field(name) == answer.field(name);
            direct.status() == answer.status()
                && direct.body == answer.body
                && ["content-range", "content-encoding"].iter().all(has_same)
        };
        let is_a_version = self.with_file(asker, |file| {
            let may_be_earlier = file.style.lifetime == Lifetime::MaxAge && request.field("cache-control").is_none();
            let earlier =
                file.versions[*oldest..*present].iter().filter(|version| may_be_earlier && version.was_served);
            let versions = earlier.chain(&file.versions[*present..]);
            versions.flat_map(|version| [0, 1].map(|backend| file.answer(version, backend, request))).any(is_same)
        });
        let is_possible = is_a_version || *health == Health::Refusing(answer.status());
        ensure!(is_possible, "direct could not have given host {} this answer: {}", asker.host, answer.head);
        Ok(())
    }
}
