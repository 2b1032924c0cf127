//! Tells the daemon of each redirected handshake, and holds its SYN until the daemon has dialled.

use aya_ebpf::bindings::{
    BPF_SOCK_OPS_STATE_CB, BPF_SOCK_OPS_STATE_CB_FLAG, BPF_SOCK_OPS_TCP_CONNECT_CB, BPF_TCP_CLOSE, BPF_TCP_SYN_SENT,
};
use aya_ebpf::helpers::{bpf_get_socket_cookie, bpf_sk_fullsock, bpf_skb_cgroup_id, bpf_skb_load_bytes};
use aya_ebpf::programs::{SkBuffContext, SockOpsContext};
use nearwire_ebpf::{Event, SYN_BYTES};

use crate::context::load;
use crate::maps::{self, EVENTS, Note};

/// Says that a packet must be dropped.
pub struct Held;

#[inline(always)]
fn event(kind: u32, note: &Note, local_port: u32, socket: u64) -> Event {
    let Note { destination, gid, newcomer, .. } = *note;
    Event { kind, local_port, socket, cgroup: 0, destination, gid, owner: 0, newcomer, syn_len: 0, syn: [0; SYN_BYTES] }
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

    let hold = note.hold != 0;
    // SAFETY: both helpers take the program's context.
    let (cookie, cgroup) = unsafe { (bpf_get_socket_cookie(packet.cast()), bpf_skb_cgroup_id(packet)) };
    let mut event = event(if hold { Event::HELD } else { Event::PASSED }, note, load!(socket, src_port), cookie);
    event.cgroup = cgroup;
    event.owner = ctx.get_socket_uid();
    event.syn_len = load!(packet, len).clamp(1, SYN_BYTES as u32);
    // SAFETY: `syn_len` is at most the size of `syn`.
    unsafe { bpf_skb_load_bytes(packet.cast(), 0, event.syn.as_mut_ptr().cast(), event.syn_len) };

    // A SYN that the daemon has not heard of would be turned away. Dropped, it is sent again.
    let told = EVENTS.output(event, 0).is_ok();
    (hold || !told).then_some(Held)
}

/// Tells the daemon when a redirected socket stops connecting, so that it stops dialling.
#[inline(always)]
pub fn follow_handshake(ctx: &SockOpsContext) -> Option<()> {
    let ops = ctx.ops;
    let op = load!(ops, op);
    let ended = op == BPF_SOCK_OPS_STATE_CB
        && load!(ops, __bindgen_anon_1.args[0]) == BPF_TCP_SYN_SENT
        && load!(ops, __bindgen_anon_1.args[1]) == BPF_TCP_CLOSE;
    if !ended && op != BPF_SOCK_OPS_TCP_CONNECT_CB {
        return None;
    }
    let socket = load!(ops, __bindgen_anon_2.sk);
    if socket.is_null() {
        return None;
    }
    let note = maps::note(socket.cast(), 0).filter(|note| note.listener != 0)?;
    if ended {
        // SAFETY: the helper takes the program's context.
        let cookie = unsafe { bpf_get_socket_cookie(ops.cast()) };
        EVENTS.output(event(Event::ENDED, note, load!(ops, local_port), cookie), 0).ok()
    } else {
        ctx.set_cb_flags((load!(ops, bpf_sock_ops_cb_flags) | BPF_SOCK_OPS_STATE_CB_FLAG) as i32).ok()
    }
}
