//! See `userspace/src/fuzz`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    nearwire::fuzz("headers", input);
});
