//! Loads and attaches the kernel programs, and writes their maps.

use std::collections::{HashMap as Table, HashSet};
use std::net::{IpAddr, Ipv6Addr};
use std::path::Path;
use std::time::Duration;

use aya::maps::lpm_trie::Key;
use aya::maps::{Array, HashMap, LpmTrie, Map, MapData, MapError, PerCpuArray, RingBuf};
use aya::programs::{Program, ProgramError};
use aya::{Ebpf, EbpfLoader, VerifierLogLevel};
use ipnet::IpNet;
use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use super::attach::{AttachError, Attachment, attach};
use super::choice::Choices;
use super::diagnosis::LoadError;
use crate::config::Served;
use crate::ebpf::{Address, Destination, Listeners, Route, RouteKey, Settings, Trust, direct};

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

impl From<MapError> for LoadError {
    fn from(error: MapError) -> Self {
        Self::other(&error)
    }
}

impl Kernel {
    pub fn load() -> Result<(Self, RingBuf<MapData>), LoadError> {
        let mut programs = EbpfLoader::new()
            // The programs read no kernel structure, so they need none of the kernel's BTF.
            .btf(None)
            // The log then has the verifier's complaint, if any, and no trace that could be mistaken for one.
            .verifier_log_level(VerifierLogLevel::STATS)
            .load(crate::ebpf::OBJECT)
            .map_err(|error| LoadError::of_object(&error))?;
        for (name, program) in programs.programs_mut() {
            let loaded = match program {
                Program::CgroupSock(program) => program.load(),
                Program::CgroupSockAddr(program) => program.load(),
                Program::CgroupSkb(program) => program.load(),
                Program::SockOps(program) => program.load(),
                _ => Err(ProgramError::UnexpectedProgramType),
            };
            loaded.map_err(|error| LoadError::of_program(name, &error))?;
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

    pub fn attach(&self, cgroup: &Path) -> Result<Attachment, AttachError> {
        attach(&self.programs, cgroup)
    }

    /// Lets the kernel redirect for the next `lasts`, or not at all.
    pub fn beat(
        &mut self,
        lasts: Option<Duration>,
        ring_until: u32,
        newcomer_port: u16,
        crowding_user: Option<u32>,
    ) -> Result<(), MapError> {
        let alive_until = lasts.map_or(0, from_now);
        let crowding_user = crowding_user.map_or(u64::MAX, u64::from);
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
