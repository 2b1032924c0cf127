//! Loads and attaches the kernel programs, and writes their maps.

use std::collections::{HashMap as Table, HashSet};
use std::error::Error;
use std::fs::File;
use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use aya::maps::lpm_trie::Key;
use aya::maps::{Array, HashMap, LpmTrie, Map, MapData, MapError, PerCpuArray, RingBuf};
use aya::programs::{CgroupAttachMode, CgroupSkbAttachType, Program, ProgramError};
use aya::{Ebpf, EbpfLoader};
use ipnet::IpNet;
use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use super::InterceptError;
use super::choice::Choices;
use crate::config::Served;
use crate::ebpf::{Address, Destination, Listeners, Route, RouteKey, Settings, Trust, direct};

/// In order of attachment. `sock_create` is last, because only its sockets are ever redirected.
const PROGRAMS: [&str; 9] = [
    "egress",
    "handshake",
    "getpeername4",
    "getpeername6",
    "getsockname4",
    "getsockname6",
    "connect4",
    "connect6",
    "sock_create",
];

/// The programs' links to one cgroup.
pub struct Attachment(Vec<Box<dyn Send + Sync>>);

impl Drop for Attachment {
    fn drop(&mut self) {
        while self.0.pop().is_some() {}
    }
}

/// Chosen connections that the kernel let go direct.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct WentDirect {
    pub no_heartbeat: u64,
    pub no_room: u64,
}

pub struct Kernel {
    programs: Ebpf,
    settings: Array<MapData, Settings>,
    ports: HashMap<MapData, u32, u32>,
    listeners: HashMap<MapData, u64, Listeners>,
    routes: LpmTrie<MapData, RouteKey, Route>,
    trusted: HashMap<MapData, Destination, Trust>,
    sources: HashMap<MapData, u64, Address>,
    direct: PerCpuArray<MapData, u64>,
    /// The prefixes that each namespace has in `routes`.
    prefixes: Table<u64, Vec<IpNet>>,
}

impl From<MapError> for InterceptError {
    fn from(error: MapError) -> Self {
        refused(&error)
    }
}

fn refused(error: &dyn Error) -> InterceptError {
    let causes: Vec<String> =
        std::iter::successors(Some(error), |error| (*error).source()).map(|e| e.to_string()).collect();
    // A verifier's log is long, and has its verdict at the end.
    let causes = causes.join(": ");
    let lines: Vec<&str> = causes.lines().collect();
    InterceptError::Refused(lines[lines.len().saturating_sub(5)..].join(", "))
}

impl Kernel {
    pub fn load() -> Result<(Self, RingBuf<MapData>), InterceptError> {
        // The programs read no kernel structure, so the kernel's BTF need not be parsed.
        let mut programs = EbpfLoader::new().btf(None).load(crate::ebpf::OBJECT).map_err(|error| refused(&error))?;
        for (_, program) in programs.programs_mut() {
            let loaded = match program {
                Program::CgroupSock(program) => program.load(),
                Program::CgroupSockAddr(program) => program.load(),
                Program::CgroupSkb(program) => program.load(),
                Program::SockOps(program) => program.load(),
                _ => Err(ProgramError::UnexpectedProgramType),
            };
            loaded.map_err(|error| refused(&error))?;
        }
        let mut take = |name: &str| -> Map { programs.take_map(name).expect("the built object has every map") };
        let ring = take("EVENTS").try_into()?;
        let kernel = Self {
            settings: take("SETTINGS").try_into()?,
            ports: take("PORTS").try_into()?,
            listeners: take("LISTENERS").try_into()?,
            routes: take("ROUTES").try_into()?,
            trusted: take("TRUSTED").try_into()?,
            sources: take("SOURCES").try_into()?,
            direct: take("DIRECT").try_into()?,
            programs,
            prefixes: Table::new(),
        };
        Ok((kernel, ring))
    }

    pub fn attach(&mut self, cgroup: &File) -> io::Result<Attachment> {
        let mut links = Attachment(Vec::new());
        for name in PROGRAMS {
            let program = self.programs.program_mut(name).expect("the built object has every program");
            links.0.push(link(program, cgroup).map_err(|error| io::Error::other(refused(&error)))?);
        }
        Ok(links)
    }

    /// Lets the kernel redirect for the next `lasts`, or not at all.
    pub fn beat(
        &mut self,
        lasts: Option<Duration>,
        ring_until: u32,
        newcomer_port: u16,
        crowding_user: Option<u32>,
    ) -> Result<(), MapError> {
        let (alive_until, crowding_user) = (lasts.map_or(0, from_now), crowding_user.map_or(u64::MAX, u64::from));
        self.settings.set(
            0,
            Settings { alive_until, ring_until, newcomer_port: newcomer_port.into(), crowding_user },
            0,
        )
    }

    pub fn set_ports(&mut self, ports: impl Iterator<Item = u16>) -> Result<(), MapError> {
        let wanted: HashSet<u32> = ports.map(u32::from).collect();
        for old in self.ports.keys().collect::<Result<HashSet<u32>, _>>()?.difference(&wanted) {
            self.ports.remove(old)?;
        }
        wanted.iter().try_for_each(|port| self.ports.insert(port, 1, 0))
    }

    pub fn set_listeners(&mut self, namespace: u64, port4: u16, port6: u16) -> Result<(), MapError> {
        self.listeners.insert(namespace, Listeners { port4: port4.into(), port6: port6.into() }, 0)
    }

    /// Makes the kernel treat a namespace as one that we have not met.
    pub fn forget_listeners(&mut self, namespace: u64) {
        // It fails only when there is nothing to forget.
        let _ = self.listeners.remove(&namespace);
    }

    /// Replaces a namespace's routes. What is left alone goes in first, so that no moment in between,
    /// and no full map, chooses too much.
    pub fn set_routes(&mut self, namespace: u64, choices: &Choices) -> Result<(), MapError> {
        let key = |prefix: &IpNet| {
            let bits = u32::from(prefix.prefix_len()) + 128 - u32::from(prefix.max_prefix_len());
            Key::new(RouteKey::NAMESPACE_BITS + bits, RouteKey::new(namespace, to_kernel(prefix.addr())))
        };
        let mut entries: Vec<(&IpNet, &Option<IpAddr>)> = choices.iter().collect();
        entries.sort_by_key(|(_, source)| source.is_some());
        let written = entries.into_iter().try_for_each(|(prefix, source)| {
            let route = Route { source: source.map_or([0; 4], to_kernel), chosen: source.is_some().into() };
            self.routes.insert(&key(prefix), route, 0)
        });
        let old = self.prefixes.remove(&namespace).unwrap_or_default();
        for prefix in old.iter().filter(|prefix| !choices.contains_key(prefix)) {
            let _ = self.routes.remove(&key(prefix));
        }
        if !choices.is_empty() {
            self.prefixes.insert(namespace, choices.keys().copied().collect());
        }
        written
    }

    pub fn set_served(&mut self, served: &[Served]) -> Result<(), MapError> {
        let old = self.prefixes.keys().filter(|cookie| **cookie >= RouteKey::SERVED);
        let mut by_port: Table<u64, Choices> = old.map(|cookie| (*cookie, Choices::new())).collect();
        for Served { range, port } in served {
            let cookie = RouteKey::SERVED + port.map_or(0, |port| u64::from(port.get()));
            by_port.entry(cookie).or_default().insert(*range, Some(range.addr()));
        }
        by_port.iter().try_for_each(|(cookie, ranges)| self.set_routes(*cookie, ranges))
    }

    /// Skips the hold for a destination for the next `lasts`. A failure costs only that saving.
    pub fn trust(&mut self, destination: &Destination, lasts: Duration, source: IpAddr) {
        let _ = self.trusted.insert(destination, Trust { until: from_now(lasts), source: to_kernel(source) }, 0);
    }

    pub fn distrust(&mut self, destination: &Destination) {
        let _ = self.trusted.remove(destination);
    }

    /// Sets the address that a socket whose SYN is held will be shown as its own.
    pub fn set_source(&mut self, socket: u64, source: IpAddr) {
        let _ = self.sources.insert(socket, to_kernel(source), 0);
    }

    pub fn went_direct(&self) -> WentDirect {
        let count = |reason: u32| self.direct.get(&reason, 0).map_or(0, |by_cpu| by_cpu.iter().sum());
        WentDirect { no_heartbeat: count(direct::NO_HEARTBEAT), no_room: count(direct::NO_ROOM) }
    }
}

fn link(program: &mut Program, cgroup: &File) -> Result<Box<dyn Send + Sync>, ProgramError> {
    // Links always coexist with other programs, and the kernel refuses any other mode for them.
    let mode = CgroupAttachMode::Single;
    macro_rules! owned_link {
        ($program:ident $(, $direction:expr)?) => {{
            let id = $program.attach(cgroup, $($direction,)? mode)?;
            Box::new($program.take_link(id)?)
        }};
    }
    Ok(match program {
        Program::CgroupSock(program) => owned_link!(program),
        Program::CgroupSockAddr(program) => owned_link!(program),
        Program::CgroupSkb(program) => owned_link!(program, CgroupSkbAttachType::Egress),
        Program::SockOps(program) => owned_link!(program),
        _ => return Err(ProgramError::UnexpectedProgramType),
    })
}

fn from_now(time: Duration) -> u64 {
    let now = clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(Duration::ZERO, Duration::from);
    (now + time).as_nanos() as u64
}

pub fn to_kernel(address: IpAddr) -> Address {
    let address = match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    };
    bytemuck::cast(address.octets())
}

pub fn from_kernel(address: Address) -> IpAddr {
    Ipv6Addr::from(bytemuck::cast::<Address, [u8; 16]>(address)).to_canonical()
}
