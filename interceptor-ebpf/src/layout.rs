//! What the kernel programs and the daemon share: the layout of every map and event.
//!
//! All types are free of padding and mean the same on every little-endian machine, so one built
//! object serves them all.

use bytemuck::{Pod, Zeroable};

/// An IPv6 or IPv4-mapped address: its sixteen bytes in network order, read as four words.
pub type Address = [u32; 4];

/// The `SO_PRIORITY` that marks a daemon's own sockets, which no daemon redirects.
///
/// A priority steers no route, unlike a mark. Its low bits are zero, so queues treat it as the default.
pub const OWN_PRIORITY: u32 = 0x4e57_0000;

/// The size of the ring that carries events to the daemon.
pub const RING_BYTES: usize = 1 << 20;

/// Room for the longest IPv4 header followed by the longest TCP header.
pub const SYN_BYTES: usize = 124;

/// The only entry of `SETTINGS`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Settings {
    /// The heartbeat: nothing is redirected after this `CLOCK_MONOTONIC` nanosecond.
    pub alive_until: u64,
    /// Nothing is redirected once the bytes ever written to the ring, modulo 2^32, have reached this.
    /// The daemon moves it on as it reads, but no further than it has room for connections.
    pub ring_until: u32,
    /// The port that the daemon will listen on in a network namespace that it has not met, or 0 to
    /// leave such namespaces alone.
    pub newcomer_port: u32,
    /// Nothing is redirected for the user with this id, who has too many connections. It is none above 2^32.
    pub crowding_user: u64,
}

/// A value of `LISTENERS`, which is keyed by network namespace cookie. Port 0 means no listener.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Listeners {
    /// The port on 127.0.0.1.
    pub port4: u32,
    /// The port on `::1`.
    pub port6: u32,
}

/// A key of `ROUTES`, a longest-prefix map. Prefix lengths count the cookie's 64 bits too.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
pub struct RouteKey {
    /// The network namespace cookie, low word first.
    pub namespace: [u32; 2],
    /// The destination.
    pub address: Address,
}

impl RouteKey {
    /// The bits of a key that come before the address.
    pub const NAMESPACE_BITS: u32 = 64;

    /// The cookie that no namespace has. Its routes serve for namespaces that the daemon has not met.
    pub const NEWCOMER: u64 = 0;
    /// Another such cookie. Its prefixes are those that agents serve on every port, and with a port
    /// added to it, those that they serve on that port.
    pub const SERVED: u64 = 1 << 63;

    /// The key of `address` in a namespace.
    #[inline(always)]
    pub const fn new(namespace: u64, address: Address) -> Self {
        Self { namespace: [namespace as u32, (namespace >> 32) as u32], address }
    }
}

/// A value of `ROUTES`.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Route {
    /// The address that a direct connection would leave from.
    pub source: Address,
    /// 1 when connections to this prefix are redirected.
    pub chosen: u32,
}

/// One user's way to one server. It is the key of `TRUSTED`.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
pub struct Destination {
    /// The network namespace cookie.
    pub namespace: u64,
    /// The address that the program asked for.
    pub address: Address,
    /// The port that the program asked for, in host order.
    pub port: u32,
    /// The real user who made the socket.
    pub uid: u32,
    /// That user's group.
    pub gid: u32,
    /// The socket's owner, as firewall rules see it. It is `uid` until the SYN shows otherwise.
    pub owner: u32,
}

/// A value of `TRUSTED`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Trust {
    /// SYNs are not held until this `CLOCK_MONOTONIC` nanosecond.
    pub until: u64,
    /// The address that the daemon's last connection left from.
    pub source: Address,
}

/// How a program has asked to learn that its server is gone.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Keepalive {
    /// `TCP_KEEPIDLE`, or 0 without `SO_KEEPALIVE`.
    pub idle: u32,
    /// `TCP_KEEPINTVL`.
    pub interval: u32,
    /// `TCP_KEEPCNT`.
    pub probes: u32,
    /// `TCP_USER_TIMEOUT`.
    pub user_timeout: u32,
}

/// An entry of the `EVENTS` ring.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Event {
    /// One of the constants on this type.
    pub kind: u32,
    /// The program's local port, in host order.
    pub local_port: u32,
    /// The socket's cookie.
    pub socket: u64,
    /// The id of the socket's cgroup.
    pub cgroup: u64,
    /// Where the program wants to go.
    pub destination: Destination,
    /// The address that the program is shown as its own, unless `SOURCES` corrects it.
    pub source: Address,
    /// Set in a `KEEPALIVE` event.
    pub keepalive: Keepalive,
    /// The thread that connected, when the daemon has not met its network namespace. Otherwise 0.
    pub newcomer: u32,
    /// The process that connected, as the first PID namespace numbers it.
    pub process: u32,
    /// How many bytes of `syn` are filled.
    pub syn_len: u32,
    /// The start of the SYN packet, from its IP header on. The bytes past `syn_len` mean nothing.
    pub syn: [u8; SYN_BYTES],
}

impl Event {
    /// A SYN was dropped, and waits for the daemon to answer it.
    pub const HELD: u32 = 1;
    /// A SYN for a trusted destination went on to the listener.
    pub const PASSED: u32 = 2;
    /// A redirected socket stopped connecting: it was closed, refused or timed out.
    pub const ENDED: u32 = 3;
    /// A redirected socket's keepalive settings have changed.
    pub const KEEPALIVE: u32 = 4;
    /// A redirected socket wakes its reader only for more than a TLS record.
    pub const LOW_WATER_MARK: u32 = 5;
}

/// The indices of `DIRECT`, which counts chosen connections that went direct all the same.
pub mod direct {
    /// The daemon's heartbeat had run out.
    pub const NO_HEARTBEAT: u32 = 0;
    /// The daemon was short of descriptors or behind with its events, or a map was full.
    pub const NO_ROOM: u32 = 1;
    /// The number of counters.
    pub const COUNTERS: usize = 2;
}
