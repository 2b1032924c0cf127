//! Chooses the connections to redirect, and hides the redirection from their programs.

use aya_ebpf::bindings::{BPF_RB_PROD_POS, BPF_SK_STORAGE_GET_F_CREATE};
use aya_ebpf::btf_maps::lpm_trie::Key;
use aya_ebpf::helpers::{bpf_get_current_pid_tgid, bpf_get_current_uid_gid};
use aya_ebpf::programs::SockContext;
use nearwire_ebpf::{Address, Keepalive, OWN_PRIORITY, Route, RouteKey, direct};

use crate::context::{Call, LOOPBACK4, LOOPBACK6, is_ipv4, is_loopback, load, now};
use crate::maps::{self, LISTENERS, Note, PORTS, ROUTES, SETTINGS, TRUSTED, copied};

const SOCK_STREAM: u32 = 1;
const IPPROTO_TCP: u32 = 6;

/// Gives a new TCP socket its note. The kernel's own sockets (NFS, MPTCP subflows) never come
/// through here, so they have none and are never redirected.
#[inline(always)]
pub fn note_program_socket(ctx: &SockContext) {
    if load!(ctx.sock, type_) != SOCK_STREAM || load!(ctx.sock, protocol) != IPPROTO_TCP {
        return;
    }
    let Some(note) = maps::note(ctx.sock.cast(), BPF_SK_STORAGE_GET_F_CREATE.into()) else {
        return maps::count_direct(direct::NO_ROOM);
    };
    let ids = bpf_get_current_uid_gid();
    note.destination.uid = ids as u32;
    note.destination.gid = (ids >> 32) as u32;
    note.destination.owner = ids as u32;
}

/// Sends a chosen connection to the listener. `None` means that it is left alone.
#[inline(always)]
pub fn redirect<const V6: bool>(call: &Call<V6>) -> Option<()> {
    let note = maps::note(call.socket().cast(), 0)?;
    let address = call.address();
    let port = call.port();
    if note.listener == port && is_loopback(&address) {
        // The programs are attached to two nested cgroups, and the inner ones have just run.
        return None;
    }
    note.listener = 0;
    if note.newcomer != 0 {
        note.newcomer = 0;
        call.bind(&[0; 4]);
    }
    if PORTS.get_ptr(port).is_none() && !is_served(address, port) {
        return None;
    }
    if call.is_steered() || load!(call.socket(), priority) == OWN_PRIORITY {
        return None;
    }

    let settings = SETTINGS.get(0)?;
    let namespace = call.namespace();
    let ipv4 = is_ipv4(&address);
    let known = copied(LISTENERS.get_ptr(namespace));
    let (listener, routes) = match known {
        Some(listeners) => (if ipv4 { listeners.port4 } else { listeners.port6 }, namespace),
        None => (settings.newcomer_port, RouteKey::NEWCOMER),
    };
    let route = route(routes, address).filter(|route| route.chosen != 0 && listener != 0)?;

    let now = now();
    if settings.alive_until < now {
        maps::count_direct(direct::NO_HEARTBEAT);
        return None;
    }
    let is_full = settings.ring_until.wrapping_sub(maps::ring_bytes(BPF_RB_PROD_POS) as u32) as i32 <= 0;
    if is_full || settings.crowding_user == u64::from(note.destination.uid) {
        maps::count_direct(direct::NO_ROOM);
        return None;
    }

    let loopback = if ipv4 { LOOPBACK4 } else { LOOPBACK6 };
    if known.is_none() {
        // The daemon will open its listener while the SYN is held. That works only if the port is
        // free and loopback is up, and binding is the one way to learn the latter from here.
        if call.has_listener(&loopback, listener) || !call.bind(&loopback) {
            return None;
        }
        note.newcomer = bpf_get_current_pid_tgid() as u32;
    }
    note.destination.namespace = namespace;
    note.destination.address = address;
    note.destination.port = port;
    note.keepalive = Keepalive::default();
    note.listener = listener;
    note.process = (bpf_get_current_pid_tgid() >> 32) as u32;
    let destination = note.destination;
    let trust = copied(TRUSTED.get_ptr(destination)).filter(|trust| known.is_some() && trust.until >= now);
    note.hold = trust.is_none().into();
    note.source = trust.map_or(route.source, |trust| trust.source);
    call.set_address(&loopback);
    call.set_port(listener);
    Some(())
}

#[inline(always)]
fn is_served(address: Address, port: u32) -> bool {
    // `::/0` is a prefix of every IPv4-mapped address, and covers none of them.
    let covers = |cookie: u64| route(cookie, address).is_some_and(|range| is_ipv4(&range.source) == is_ipv4(&address));
    covers(RouteKey::SERVED) || covers(RouteKey::SERVED + u64::from(port))
}

#[inline(always)]
fn route(namespace: u64, address: Address) -> Option<&'static Route> {
    ROUTES.get(&Key::new(RouteKey::NAMESPACE_BITS + 128, RouteKey::new(namespace, address)))
}

/// The note of a redirected socket, when this call is about to show it a loopback address.
#[inline(always)]
fn exposed<const V6: bool>(call: &Call<V6>) -> Option<&Note> {
    let note = maps::note(call.socket().cast(), 0)?;
    (note.listener != 0 && is_loopback(&call.address())).then_some(note)
}

#[inline(always)]
pub fn show_server<const V6: bool>(call: &Call<V6>) {
    if let Some(note) = exposed(call) {
        call.set_address(&note.destination.address);
        call.set_port(note.destination.port);
    }
}

#[inline(always)]
pub fn show_source<const V6: bool>(call: &Call<V6>) {
    if let Some(note) = exposed(call) {
        call.set_address(&note.source);
    }
}
