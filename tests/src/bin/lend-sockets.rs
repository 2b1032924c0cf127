//! Makes a socket for each family and protocol that come on standard input, and sends it back there.

use std::io::{IoSlice, Read};
use std::os::fd::AsRawFd;

use anyhow::Result;
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use socket2::{Socket, Type};

fn main() -> Result<()> {
    let mut asked = [[0; 4]; 2];
    while std::io::stdin().read_exact(asked.as_flattened_mut()).is_ok() {
        let [family, protocol] = asked.map(i32::from_ne_bytes);
        let socket = Socket::new(family.into(), Type::STREAM, Some(protocol.into()))?;
        let lent = [ControlMessage::ScmRights(&[socket.as_raw_fd()])];
        sendmsg::<()>(0, &[IoSlice::new(&[0])], &lent, MsgFlags::empty(), None)?;
    }
    Ok(())
}
