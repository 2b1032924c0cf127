//! Handshakes in progress: from the kernel's word of a SYN to the accepted connection.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use aya::maps::{MapData, RingBuf};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use tokio::net::TcpStream;
use tokio_util::task::AbortOnDropHandle;

use super::dial::Dialer;
use super::kernel::from_kernel;
use super::packet::{Refusal, Syn};
use super::slots::Slot;
use super::unread::Redirected;
use super::{EVENT_BYTES, Flow, Shared, containers};
use crate::ebpf::{Event, RING_BYTES};
use crate::stream::Stream;

/// An ICMP error that arrives while the program is still inside `connect()` does not end the
/// attempt. So a refusal is repeated after these pauses, until the kernel says that it was taken.
const REPEAT_REFUSAL_MS: [u64; 5] = [1, 4, 16, 64, 256];
/// A released handshake that is neither accepted nor reported ended by now never will be.
const ACCEPT_TIMEOUT: Duration = Duration::from_secs(60);

/// Names one handshake. The sequence number keeps apart two that use the same port in turn.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Name {
    namespace: u64,
    ipv4: bool,
    port: u16,
    sequence: u32,
}

impl Name {
    fn on_same_port(self) -> RangeInclusive<Self> {
        Self { sequence: 0, ..self }..=Self { sequence: u32::MAX, ..self }
    }
}

/// What a listener knows of a connection that it has accepted.
pub struct Arrival {
    pub namespace: u64,
    pub from: SocketAddr,
    /// That of its SYN, where the kernel has kept it.
    pub sequence: Option<u32>,
}

struct Handshake {
    socket: u64,
    dialer: Dialer,
    slot: Slot,
    stage: Stage,
}

enum Stage {
    Dialling(#[expect(dead_code, reason = "dropping it ends the dial")] AbortOnDropHandle<()>),
    Released { server: Option<Stream>, at: Instant },
}

pub struct Handshakes {
    ring: RingBuf<MapData>,
    open: BTreeMap<Name, Handshake>,
}

impl Handshakes {
    pub fn new(ring: RingBuf<MapData>) -> Self {
        Self { ring, open: BTreeMap::new() }
    }

    pub fn read_events(&mut self, shared: &Arc<Shared>) {
        while let Some(event) = self.ring.next().map(|item| bytemuck::try_pod_read_unaligned::<Event>(&item)) {
            for event in event.iter() {
                self.on_event(shared, event);
            }
            shared.ring_read.fetch_add(EVENT_BYTES as u32, SeqCst);
        }
        if shared.ring_until.load(SeqCst).wrapping_sub(shared.ring_read.load(SeqCst)).cast_signed()
            < RING_BYTES as i32 / 4
            || shared.crowding_user().is_some()
        {
            shared.beat();
        }
    }

    pub fn on_event(&mut self, shared: &Arc<Shared>, event: &Event) {
        if event.kind == Event::KEEPALIVE {
            return shared.open_sockets.update(event.socket, event.keepalive);
        }
        if event.kind == Event::LOW_WATER_MARK {
            return shared.open_sockets.note_low_water_mark(event.socket);
        }
        let ipv4 = from_kernel(event.destination.address).is_ipv4();
        let name = Name { namespace: event.destination.namespace, ipv4, port: event.local_port as u16, sequence: 0 };
        if event.kind == Event::ENDED {
            self.open.extract_if(name.on_same_port(), |_, handshake| handshake.socket == event.socket).for_each(drop);
            return;
        }
        let Some(syn) = event.syn.get(..event.syn_len as usize).and_then(Syn::parse) else {
            return;
        };
        let name = Name { sequence: syn.sequence(), ..name };
        if let Some(known) = self.open.get(&name).filter(|known| known.socket == event.socket) {
            if event.kind == Event::HELD && matches!(known.stage, Stage::Released { .. }) {
                known.dialer.namespace.inject(&syn, &syn.released());
            }
            return;
        }
        let Some(namespace) = containers::namespace_of(shared, event) else { return };
        let dialer = Dialer::new(shared, namespace, event, syn.class);
        shared.intercepted.add(1);
        let stage = match event.kind {
            Event::HELD => Stage::Dialling(AbortOnDropHandle::new(tokio::spawn(answer(
                shared.clone(),
                name,
                syn,
                dialer.clone(),
                *event,
            )))),
            _ => Stage::Released { server: None, at: Instant::now() },
        };
        self.open.insert(
            name,
            Handshake { socket: event.socket, dialer, slot: shared.slots.take(event.destination.uid), stage },
        );
    }

    /// Whether the event of an accepted connection may be yet to come. The ring is read in order, so an event that
    /// another processor is still writing holds up all behind it.
    pub fn may_await_event(&self, arrival: &Arrival) -> bool {
        let mut ring = [PollFd::new(self.ring.as_fd(), PollFlags::POLLIN)];
        self.find_released(arrival).is_none() && poll(&mut ring, PollTimeout::ZERO) != Ok(0)
    }

    fn find_released(&self, arrival: &Arrival) -> Option<Name> {
        let Arrival { namespace, from, sequence } = *arrival;
        let name = Name { namespace, ipv4: from.is_ipv4(), port: from.port(), sequence: sequence.unwrap_or(0) };
        let mut matches = self.open.range(if sequence.is_some() { name..=name } else { name.on_same_port() });
        match (matches.next(), matches.next()) {
            (Some((name, Handshake { stage: Stage::Released { .. }, .. })), None) => Some(*name),
            _ => None,
        }
    }

    /// Makes a flow of an accepted connection, unless the kernel did not redirect it to us.
    pub fn accept(&mut self, program: TcpStream, arrival: &Arrival) -> Option<Flow> {
        let name = self.find_released(arrival)?;
        let Handshake { dialer, slot, stage: Stage::Released { server, .. }, .. } = self.open.remove(&name)? else {
            return None;
        };
        let socket = Redirected {
            namespace: dialer.namespace.clone(),
            open_socket: dialer.open_socket.clone()?,
            program: arrival.from,
            listener: program.local_addr().ok()?,
        };
        Some(Flow { program: Stream::from_program(program, Box::new(socket)), server, dialer, slot })
    }

    pub fn expire(&mut self) {
        self.open.retain(
            |_, handshake| !matches!(handshake.stage, Stage::Released { at, .. } if at.elapsed() > ACCEPT_TIMEOUT),
        );
    }

    pub fn clear(&mut self) {
        self.open.clear();
    }
}

/// Dials the server, and gives the program the answer that the network gave us.
async fn answer(shared: Arc<Shared>, name: Name, syn: Syn, mut dialer: Dialer, event: Event) {
    dialer.identify().await;
    match shared.handler.dial(&dialer).await {
        Ok(server) => {
            if let Some(source) = server.source().filter(|source| *source != from_kernel(event.source)) {
                shared.kernel.lock().set_source(event.socket, source);
            }
            if let Some(handshake) = shared.handshakes.lock().open.get_mut(&name) {
                handshake.dialer = dialer.clone();
                handshake.stage = Stage::Released { server: Some(server), at: Instant::now() };
            }
            dialer.namespace.inject(&syn, &syn.released());
        }
        Err(error) => {
            // A shortage of ours is not the network's answer. The program's next SYN dials again.
            if let Some(refusal) = Refusal::causing(&error).filter(|_| !shared.note_shortage(&error)) {
                for pause in REPEAT_REFUSAL_MS {
                    dialer.namespace.inject(&syn, &syn.refused(refusal));
                    tokio::time::sleep(Duration::from_millis(pause)).await;
                }
            }
            shared.handshakes.lock().open.remove(&name);
        }
    }
}
