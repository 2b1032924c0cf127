//! Tells the daemon of each redirected handshake, and holds its SYN until the daemon has dialled.

use aya_ebpf::bindings::{
    BPF_RB_AVAIL_DATA, BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB, BPF_SOCK_OPS_HDR_OPT_LEN_CB, BPF_SOCK_OPS_STATE_CB,
    BPF_SOCK_OPS_STATE_CB_FLAG, BPF_SOCK_OPS_TCP_CONNECT_CB, BPF_SOCK_OPS_WRITE_HDR_OPT_CB_FLAG, BPF_TCP_CLOSE,
    BPF_TCP_SYN_SENT,
};
use aya_ebpf::helpers::{
    bpf_get_socket_cookie, bpf_getsockopt, bpf_setsockopt, bpf_sk_fullsock, bpf_skb_cgroup_id, bpf_skb_load_bytes,
};
use aya_ebpf::programs::{SkBuffContext, SockOpsContext};
use nearwire_ebpf::{Event, Keepalive, RING_BYTES, SYN_BYTES};

use crate::context::load;
use crate::maps::{self, EVENTS, Note, SOURCES, copied};

/// Says that a packet must be dropped.
pub struct Held;

/// An IPv4 header and a TCP header, without options.
const MIN_SYN_BYTES: u64 = 40;

/// Sends the daemon an event, unless the ring is full. `complete` sets what only some kinds have.
///
/// The event is filled in the ring, because it would take half of the 512 bytes of stack that a program may use.
#[inline(always)]
fn report(kind: u32, note: &Note, local_port: u32, socket: u64, complete: impl FnOnce(&mut Event)) -> Option<()> {
    let mut entry = EVENTS.reserve(0)?;
    // SAFETY: the ring holds zeros or earlier events, and any bytes are a valid `Event`.
    let event = unsafe { entry.assume_init_mut() };
    event.kind = kind;
    event.local_port = local_port;
    event.socket = socket;
    event.cgroup = 0;
    event.destination = note.destination;
    event.source = note.source;
    event.keepalive = note.keepalive;
    event.newcomer = note.newcomer;
    event.process = note.process;
    event.syn_len = 0;
    complete(event);
    entry.submit(0);
    Some(())
}

/// Hands the SYN of a redirected socket to the daemon. This runs for every packet that leaves the
/// cgroup, so the cheapest test comes first.
#[inline(always)]
pub fn hold_syn(ctx: &SkBuffContext) -> Option<Held> {
    let packet = ctx.skb.skb;
    let socket = load!(packet, __bindgen_anon_2.sk);
    if socket.is_null() || load!(socket, state) != BPF_TCP_SYN_SENT {
        return None;
    }
    // SAFETY: `socket` is the packet's socket, and not null.
    let socket = unsafe { bpf_sk_fullsock(socket) };
    if socket.is_null() {
        return None;
    }
    let note = maps::note(socket.cast(), 0).filter(|note| note.listener != 0)?;

    // Trust is in the real user, and says nothing of a socket that another one owns.
    let owner = ctx.get_socket_uid();
    let hold = note.hold != 0 || owner != note.destination.uid;
    let kind = if hold { Event::HELD } else { Event::PASSED };
    // SAFETY: the helper takes the program's context.
    let cookie = unsafe { bpf_get_socket_cookie(packet.cast()) };
    let reported = report(kind, note, load!(socket, src_port), cookie, |event| {
        // SAFETY: the helper takes the program's context.
        event.cgroup = unsafe { bpf_skb_cgroup_id(packet) };
        event.destination.owner = owner;
        // The verifier must see that the length is not 0. A lower bound of 1 would compile to a test
        // for 0, from which the verifier of Linux 6.1 learns nothing.
        let len = u64::from(load!(packet, len)).clamp(MIN_SYN_BYTES, SYN_BYTES as u64) as u32;
        event.syn_len = len;
        // SAFETY: `len` is at most the size of `syn`.
        unsafe { bpf_skb_load_bytes(packet.cast(), 0, event.syn.as_mut_ptr().cast(), len) };
    });

    // A SYN that the daemon has not heard of would be turned away. Dropped, it is sent again.
    (hold || reported.is_none()).then_some(Held)
}

/// Follows a redirected socket. The daemon is told when it stops connecting, and when it sends a
/// packet under new keepalive settings, as its first probe is at the latest.
#[inline(always)]
pub fn follow_socket(ctx: &SockOpsContext) -> Option<()> {
    let ops = ctx.ops;
    let op = load!(ops, op);
    let ended = op == BPF_SOCK_OPS_STATE_CB
        && load!(ops, __bindgen_anon_1.args[0]) == BPF_TCP_SYN_SENT
        && load!(ops, __bindgen_anon_1.args[1]) == BPF_TCP_CLOSE;
    if !ended
        && !matches!(op, BPF_SOCK_OPS_TCP_CONNECT_CB | BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB | BPF_SOCK_OPS_HDR_OPT_LEN_CB)
    {
        return None;
    }
    let socket = load!(ops, __bindgen_anon_2.sk);
    if socket.is_null() {
        return None;
    }
    let note = maps::note(socket.cast(), 0).filter(|note| note.listener != 0)?;
    // SAFETY: the helper takes the program's context.
    let cookie = unsafe { bpf_get_socket_cookie(ops.cast()) };
    let subscribe = |flag: u32| ctx.set_cb_flags((load!(ops, bpf_sock_ops_cb_flags) | flag) as i32).ok();
    let kind = match op {
        BPF_SOCK_OPS_TCP_CONNECT_CB => return subscribe(BPF_SOCK_OPS_STATE_CB_FLAG),
        BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB => {
            if let Some(source) = copied(SOURCES.get_ptr(cookie)) {
                note.source = source;
                let _ = SOURCES.remove(cookie);
            }
            limit_unsent(ctx);
            return subscribe(BPF_SOCK_OPS_WRITE_HDR_OPT_CB_FLAG);
        }
        BPF_SOCK_OPS_HDR_OPT_LEN_CB => {
            let keepalive = keepalive(ctx);
            let low_water_mark = if note.low_water_mark == 0 { high_low_water_mark(ctx) } else { 0 };
            let is_news = keepalive != note.keepalive || low_water_mark != 0;
            // While the ring is busy, a later packet tells of it.
            if !is_news || maps::ring_bytes(BPF_RB_AVAIL_DATA) > RING_BYTES as u64 / 4 {
                return None;
            }
            if low_water_mark == 0 {
                note.keepalive = keepalive;
                Event::KEEPALIVE
            } else {
                note.low_water_mark = low_water_mark;
                Event::LOW_WATER_MARK
            }
        }
        _ => Event::ENDED,
    };
    report(kind, note, load!(ops, local_port), cookie, |_| {})
}

/// On loopback, a socket would take megabytes from its writer at once, however slow the way to the server is.
#[inline(always)]
fn limit_unsent(ctx: &SockOpsContext) {
    const TCP_NOTSENT_LOWAT: (i32, i32) = (6, 25);
    // Half of it must exceed loopback's segment of nearly 64 KiB. Otherwise `poll` waits for a part of a segment that
    // Nagle's rule holds back until a delayed acknowledgement.
    const MAX_UNSENT: u32 = 128 * 1024;
    let mut limit: u32 = 0;
    read_option(ctx, TCP_NOTSENT_LOWAT, &mut limit);
    if limit == 0 {
        limit = MAX_UNSENT;
        let (level, name) = TCP_NOTSENT_LOWAT;
        // SAFETY: the helper takes the program's context, and reads the four bytes of `limit`.
        unsafe { bpf_setsockopt(ctx.ops.cast(), level, name, core::ptr::from_mut(&mut limit).cast(), 4) };
    }
}

/// The socket's `SO_RCVLOWAT` if that is more than a TLS record, and else 0. Kernels before 6.1 do not give it.
#[inline(always)]
fn high_low_water_mark(ctx: &SockOpsContext) -> u32 {
    const SO_RCVLOWAT: (i32, i32) = (1, 18);
    const TLS_RECORD: u32 = 17 * 1024;
    let mut mark: u32 = 0;
    read_option(ctx, SO_RCVLOWAT, &mut mark);
    if mark > TLS_RECORD { mark } else { 0 }
}

/// Kernels before 6.1 give none of these options, and all read as 0.
#[inline(always)]
fn keepalive(ctx: &SockOpsContext) -> Keepalive {
    const SO_KEEPALIVE: (i32, i32) = (1, 9);
    const TCP_KEEPIDLE: (i32, i32) = (6, 4);
    const TCP_KEEPINTVL: (i32, i32) = (6, 5);
    const TCP_KEEPCNT: (i32, i32) = (6, 6);
    const TCP_USER_TIMEOUT: (i32, i32) = (6, 18);
    let mut found = Keepalive::default();
    read_option(ctx, TCP_USER_TIMEOUT, &mut found.user_timeout);
    read_option(ctx, SO_KEEPALIVE, &mut found.idle);
    if found.idle != 0 {
        read_option(ctx, TCP_KEEPIDLE, &mut found.idle);
        read_option(ctx, TCP_KEEPINTVL, &mut found.interval);
        read_option(ctx, TCP_KEEPCNT, &mut found.probes);
    }
    found
}

#[inline(always)]
fn read_option(ctx: &SockOpsContext, (level, name): (i32, i32), value: &mut u32) {
    // SAFETY: the helper takes the program's context, and writes the four bytes of `value`.
    unsafe { bpf_getsockopt(ctx.ops.cast(), level, name, core::ptr::from_mut(value).cast(), 4) };
}
