//! Access to the kernel's contexts, with both address families in one form.

use aya_ebpf::bindings::{BPF_F_CURRENT_NETNS, bpf_sock};
use aya_ebpf::helpers::{bpf_bind, bpf_get_netns_cookie, bpf_ktime_get_ns, bpf_sk_lookup_tcp, bpf_sk_release};
use aya_ebpf::programs::SockAddrContext;
use nearwire_ebpf::Address;

/// Reads one field of a context. The verifier wants a single load at a fixed offset, and only a
/// volatile access keeps the compiler from merging loads or computing the offset at run time.
macro_rules! load {
    ($context:expr, $($field:tt)+) => {{
        let context = $context;
        // SAFETY: the verifier checks the pointer, and that this kind of program may read the field.
        unsafe { (&raw const (*context).$($field)+).read_volatile() }
    }};
}
pub(crate) use load;

/// Writes one field of a context, as `load!` reads one.
macro_rules! store {
    ($context:expr, $value:expr, $($field:tt)+) => {{
        let (context, value) = ($context, $value);
        // SAFETY: the verifier checks the pointer, and that this kind of program may write the field.
        unsafe { (&raw mut (*context).$($field)+).write_volatile(value) }
    }};
}

const MAPPED: u32 = 0xffff_u32.to_be();
pub const LOOPBACK4: Address = [0, 0, MAPPED, 0x7f00_0001_u32.to_be()];
pub const LOOPBACK6: Address = [0, 0, 0, 1_u32.to_be()];

#[inline(always)]
pub fn is_ipv4(address: &Address) -> bool {
    address[0] | address[1] == 0 && address[2] == MAPPED
}

/// Whether `address` is one that a listener has.
#[inline(always)]
pub fn is_loopback(address: &Address) -> bool {
    let last = if is_ipv4(address) { LOOPBACK4[3] } else { LOOPBACK6[3] };
    address[3] == last && (is_ipv4(address) || address[0] | address[1] | address[2] == 0)
}

#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper takes no argument.
    unsafe { bpf_ktime_get_ns() }
}

/// A system call that carries an IPv4 or (with `V6`) an IPv6 socket address.
pub struct Call<const V6: bool>(pub SockAddrContext);

impl<const V6: bool> Call<V6> {
    #[inline(always)]
    pub fn socket(&self) -> *mut bpf_sock {
        load!(self.0.sock_addr, __bindgen_anon_1.sk)
    }

    #[inline(always)]
    pub fn namespace(&self) -> u64 {
        // SAFETY: the argument is the program's context.
        unsafe { bpf_get_netns_cookie(self.0.sock_addr.cast()) }
    }

    #[inline(always)]
    pub fn address(&self) -> Address {
        let call = self.0.sock_addr;
        if V6 {
            [load!(call, user_ip6[0]), load!(call, user_ip6[1]), load!(call, user_ip6[2]), load!(call, user_ip6[3])]
        } else {
            [0, 0, MAPPED, load!(call, user_ip4)]
        }
    }

    #[inline(always)]
    pub fn set_address(&self, address: &Address) {
        let call = self.0.sock_addr;
        if V6 {
            store!(call, address[0], user_ip6[0]);
            store!(call, address[1], user_ip6[1]);
            store!(call, address[2], user_ip6[2]);
            store!(call, address[3], user_ip6[3]);
        } else {
            store!(call, address[3], user_ip4);
        }
    }

    #[inline(always)]
    pub fn port(&self) -> u32 {
        u16::from_be(load!(self.0.sock_addr, user_port) as u16).into()
    }

    #[inline(always)]
    pub fn set_port(&self, port: u32) {
        store!(self.0.sock_addr, u32::from((port as u16).to_be()), user_port);
    }

    /// Binds the socket to an address and no port. It fails when the address is not this host's.
    #[inline(always)]
    pub fn bind(&self, address: &Address) -> bool {
        const AF_INET: u32 = 2;
        const AF_INET6: u32 = 10;
        let [a, b, c, d] = *address;
        let mut sockaddr: [u32; 7] = if V6 { [AF_INET6, 0, a, b, c, d, 0] } else { [AF_INET, d, 0, 0, 0, 0, 0] };
        // SAFETY: the helper takes the program's context, and reads as many bytes as the array has.
        unsafe { bpf_bind(self.0.sock_addr, sockaddr.as_mut_ptr().cast(), size_of_val(&sockaddr) as i32) == 0 }
    }

    /// Whether something in the socket's network namespace listens on this address and port.
    #[inline(always)]
    pub fn has_listener(&self, address: &Address, port: u32) -> bool {
        let [a, b, c, d] = *address;
        let ports = u32::from((port as u16).to_be()) << 16;
        let (mut tuple, size): ([u32; 9], u32) = if is_ipv4(address) {
            ([d, d, ports, 0, 0, 0, 0, 0, 0], 12)
        } else {
            ([a, b, c, d, a, b, c, d, ports], 36)
        };
        // SAFETY: `tuple` is a `bpf_sock_tuple` of `size` bytes, and a socket that is found is released.
        unsafe {
            let call = self.0.sock_addr.cast();
            let found = bpf_sk_lookup_tcp(call, tuple.as_mut_ptr().cast(), size, BPF_F_CURRENT_NETNS as u64, 0);
            !found.is_null() && bpf_sk_release(found.cast()) == 0
        }
    }

    /// Whether the program has said how this socket leaves the host: by address, port, device or mark.
    #[inline(always)]
    pub fn is_steered(&self) -> bool {
        let socket = self.socket();
        let address = if V6 {
            load!(socket, src_ip6[0])
                | load!(socket, src_ip6[1])
                | load!(socket, src_ip6[2])
                | load!(socket, src_ip6[3])
        } else {
            load!(socket, src_ip4)
        };
        address | load!(socket, src_port) | load!(socket, bound_dev_if) | load!(socket, mark) != 0
    }
}
