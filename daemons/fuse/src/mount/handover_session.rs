//! Makes a FUSE session on a connection that a predecessor began.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixDatagram;

use cpfs_handover::Connection;
use fuser::{Config, InitFlags, Session};

use crate::operations::Adapter;

const INIT: u32 = 26;
const NOTIFY_RESEND: u32 = 7;

/// The kernel's first request, in 32-bit words.
fn init_request(connection: &Connection) -> Vec<u8> {
    let (major, minor) = connection.version;
    // Without this flag the upper half would not be read.
    let offered = connection.offered | InitFlags::FUSE_INIT_EXT.bits();
    let mut words = [0; 26];
    words[..3].copy_from_slice(&[4 * 26, INIT, 1]);
    words[10..15].copy_from_slice(&[major, minor, 0, offered as u32, (offered >> 32) as u32]);
    words.into_iter().flat_map(u32::to_ne_bytes).collect()
}

/// Opens the session. Once it runs, it is given every call that has not been answered.
///
/// fuser insists on a handshake and the kernel makes only one, so a socket plays the kernel's part.
pub fn open(
    adapter: Adapter,
    config: Config,
    connection: &Connection,
    device: &OwnedFd,
) -> io::Result<Session<Adapter>> {
    let (kernel, stand_in) = UnixDatagram::pair()?;
    kernel.send(&init_request(connection))?;
    let session = Session::from_fd(adapter, stand_in.into(), config.acl, config)?;
    #[allow(unsafe_code)]
    // SAFETY: Both descriptors are open, and the session goes on owning its number.
    if unsafe { libc::dup3(device.as_raw_fd(), session.as_fd().as_raw_fd(), libc::O_CLOEXEC) } < 0 {
        return Err(io::Error::last_os_error());
    }
    rustix::io::write(device, [16, NOTIFY_RESEND, 0, 0].map(u32::to_ne_bytes).as_flattened())?;
    Ok(session)
}
