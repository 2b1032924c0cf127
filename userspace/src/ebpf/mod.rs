//! The built kernel programs, and the types of their maps.
//!
//! Both files are links into `interceptor-ebpf`. `cargo package` follows them, so its output needs no second crate.
#![expect(unsafe_code, reason = "aya has a marker trait of its own for plain data")]

#[expect(dead_code, reason = "some of it is for the kernel's side alone")]
mod layout;

pub use layout::*;

pub static OBJECT: &[u8] = aya::include_bytes_aligned!("interceptor.o");

macro_rules! map_types {
    ($($name:ident),*) => {$(
        // SAFETY: the type derives `bytemuck::Pod`, which checks all that aya asks for.
        unsafe impl aya::Pod for $name {}
    )*};
}
map_types!(Settings, Listeners, RouteKey, Route, Destination, Trust);
