//! The kernel programs. They choose connections, send them to the daemon's listener, hold their
//! SYN until the daemon has dialled the server, and show the program the true addresses.
//!
//! Whenever something is missing or full, a connection is left to go direct.
#![cfg_attr(target_arch = "bpf", no_std, no_main)]
#![expect(unsafe_code, reason = "kernel contexts and helpers are raw pointers")]
#![expect(missing_docs, reason = "aya's macros drop the doc comments of the programs they wrap")]

mod choose;
mod context;
mod hold;
mod maps;

use aya_ebpf::macros::{cgroup_skb, cgroup_sock, cgroup_sock_addr, sock_ops};
use aya_ebpf::programs::{SkBuffContext, SockAddrContext, SockContext, SockOpsContext};

use context::Call;

const ALLOW: i32 = 1;
const DROP: i32 = 0;

#[cgroup_sock(sock_create)]
pub fn sock_create(ctx: SockContext) -> i32 {
    choose::note_program_socket(&ctx);
    ALLOW
}

#[cgroup_sock_addr(connect4)]
pub fn connect4(ctx: SockAddrContext) -> i32 {
    choose::redirect(&Call::<false>(ctx));
    ALLOW
}

#[cgroup_sock_addr(connect6)]
pub fn connect6(ctx: SockAddrContext) -> i32 {
    choose::redirect(&Call::<true>(ctx));
    ALLOW
}

#[cgroup_sock_addr(getpeername4)]
pub fn getpeername4(ctx: SockAddrContext) -> i32 {
    choose::show_server(&Call::<false>(ctx));
    ALLOW
}

#[cgroup_sock_addr(getpeername6)]
pub fn getpeername6(ctx: SockAddrContext) -> i32 {
    choose::show_server(&Call::<true>(ctx));
    ALLOW
}

#[cgroup_sock_addr(getsockname4)]
pub fn getsockname4(ctx: SockAddrContext) -> i32 {
    choose::show_source(&Call::<false>(ctx));
    ALLOW
}

#[cgroup_sock_addr(getsockname6)]
pub fn getsockname6(ctx: SockAddrContext) -> i32 {
    choose::show_source(&Call::<true>(ctx));
    ALLOW
}

#[sock_ops]
pub fn handshake(ctx: SockOpsContext) -> u32 {
    hold::follow_socket(&ctx);
    ALLOW as u32
}

#[cgroup_skb(egress)]
pub fn egress(ctx: SkBuffContext) -> i32 {
    if hold::hold_syn(&ctx).is_some() { DROP } else { ALLOW }
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses a program that can get here.
    loop {}
}

/// Lets clippy read the programs with the host's toolchain.
#[cfg(not(target_arch = "bpf"))]
fn main() {}
