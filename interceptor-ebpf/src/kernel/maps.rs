//! The maps. The daemon writes all but `NOTES`, `EVENTS` and `DIRECT`.

use core::ffi::c_void;
use core::ptr;

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::btf_maps::{Array, HashMap, LpmTrie, LruHashMap, PerCpuArray, RingBuf, SkStorage};
use aya_ebpf::helpers::{bpf_ringbuf_query, bpf_sk_storage_get};
use aya_ebpf::macros::btf_map;
use nearwire_ebpf::{
    Address, Destination, Event, Keepalive, Listeners, RING_BYTES, Route, RouteKey, Settings, Trust, direct,
};

/// What is kept with each TCP socket that a program makes. It is freed with the socket.
#[repr(C)]
pub struct Note {
    pub destination: Destination,
    pub source: Address,
    /// As the daemon was last told.
    pub keepalive: Keepalive,
    /// The listener's port while the socket is redirected, else 0.
    pub listener: u32,
    /// 1 when the SYN must wait for the daemon.
    pub hold: u32,
    /// As in [`Event`]. While it is set, the socket is bound to the loopback address.
    pub newcomer: u32,
    pub process: u32,
    /// Not 0 once the daemon has been told of a high `SO_RCVLOWAT`.
    pub low_water_mark: u32,
}

const ON_DEMAND: usize = BPF_F_NO_PREALLOC as usize;

#[btf_map]
pub static SETTINGS: Array<Settings, 1> = Array::new();
#[btf_map]
pub static PORTS: HashMap<u32, u32, 1024, ON_DEMAND> = HashMap::new();
#[btf_map]
pub static LISTENERS: HashMap<u64, Listeners, 4096, ON_DEMAND> = HashMap::new();
#[btf_map]
pub static ROUTES: LpmTrie<RouteKey, Route, 262_144> = LpmTrie::new();
#[btf_map]
pub static TRUSTED: LruHashMap<Destination, Trust, 4096> = LruHashMap::new();
/// By socket cookie, the address that a held connection left from, where its route's entry gave another.
#[btf_map]
pub static SOURCES: LruHashMap<u64, Address, 1024> = LruHashMap::new();
#[btf_map]
pub static EVENTS: RingBuf<Event, RING_BYTES> = RingBuf::new();
#[btf_map]
static DIRECT: PerCpuArray<u64, { direct::COUNTERS }> = PerCpuArray::new();
#[btf_map]
static NOTES: SkStorage<Note> = SkStorage::new();

/// The note of `socket`. Aya's own accessor serves only one kind of program.
#[inline(always)]
pub fn note<'a>(socket: *mut c_void, flags: u64) -> Option<&'a mut Note> {
    let map = ptr::from_ref(&NOTES).cast_mut().cast();
    // SAFETY: the verifier checks that `socket` is one, and a note lives as long as its socket.
    unsafe { bpf_sk_storage_get(map, socket, ptr::null_mut(), flags).cast::<Note>().as_mut() }
}

/// One of the `BPF_RB_` measures of the ring.
#[inline(always)]
pub fn ring_bytes(measure: u32) -> u64 {
    let ring = ptr::from_ref(&EVENTS).cast_mut().cast();
    // SAFETY: `ring` is a ring buffer map.
    unsafe { bpf_ringbuf_query(ring, measure.into()) }
}

#[inline(always)]
pub fn count_direct(reason: u32) {
    if let Some(count) = DIRECT.get_ptr_mut(reason) {
        // SAFETY: the pointer is to this CPU's own counter.
        unsafe { *count = (*count).wrapping_add(1) };
    }
}

/// A copy of the value that a hash map's lookup found.
#[inline(always)]
pub fn copied<T: Copy>(found: Option<*const T>) -> Option<T> {
    // SAFETY: a map value stays allocated until the program returns.
    found.map(|value| unsafe { *value })
}
