//! `wan-delay DEVICE MICROSECONDS`: writes each packet of a TUN device back to it, that much later.
//!
//! The kernel's large packets pass whole, which is what makes this fast.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};

/// Past this many bytes in flight, packets are dropped.
const MAX_HELD: usize = 256 << 20;

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().collect();
    let [_, device, micros] = &arguments[..] else { bail!("usage: wan-delay DEVICE MICROSECONDS") };
    let delay = Duration::from_micros(micros.parse()?);
    let mut tun = open(device).context("cannot open the TUN device")?;
    println!("ready");

    let mut queue = VecDeque::<(Instant, Vec<u8>)>::new();
    let mut held = 0;
    let mut buffer = vec![0; 1 << 17];
    loop {
        while let Some((_, packet)) = queue.pop_front_if(|(due, _)| *due <= Instant::now()) {
            held -= packet.len();
            // A packet that the kernel refuses is lost, as on any link.
            let _ = tun.write(&packet);
        }
        match tun.read(&mut buffer) {
            Ok(len) if held < MAX_HELD => {
                held += len;
                queue.push_back((Instant::now() + delay, buffer[..len].to_vec()));
            }
            Ok(_) => {}
            Err(_) => {
                let wait = queue.front().map(|(due, _)| due.saturating_duration_since(Instant::now()).into());
                ppoll(&mut [PollFd::new(tun.as_fd(), PollFlags::POLLIN)], wait, None)?;
            }
        }
    }
}

#[expect(unsafe_code, reason = "a TUN device is set up by ioctl")]
fn open(device: &str) -> Result<File> {
    let tun = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
    let mut request = [0_u8; size_of::<libc::ifreq>()];
    request[..libc::IFNAMSIZ - 1].as_mut().write_all(device.as_bytes())?;
    let flags = (libc::IFF_TUN | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as u16;
    request[libc::IFNAMSIZ..][..2].copy_from_slice(&flags.to_ne_bytes());
    let offloads = libc::c_ulong::from(libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6);
    // SAFETY: the first call takes an `ifreq`, whose size `request` has, and the second a number.
    unsafe {
        Errno::result(libc::ioctl(tun.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()))?;
        Errno::result(libc::ioctl(tun.as_raw_fd(), libc::TUNSETOFFLOAD, offloads))?;
    }
    Ok(tun)
}
