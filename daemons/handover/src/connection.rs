//! What a successor must know of a FUSE connection, beside its descriptor.

use serde::{Deserialize, Serialize};

use crate::process::Process;

const FUSE_HAS_RESEND: u64 = 1 << 39;

/// The record of a FUSE connection: who made it, and what the kernel said then.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub struct Connection {
    /// The process that mounted, which tells this connection from any earlier one in the same directory.
    pub mounted_by: Process,
    /// The major and minor version of the kernel's FUSE.
    pub version: (u32, u32),
    /// The flags that the kernel offered.
    pub offered: u64,
}

impl Connection {
    /// Whether the kernel can repeat calls to a successor. Before Linux 6.9 it cannot, and a call
    /// that a client had read and not answered would wait for ever.
    pub fn can_be_handed_over(&self) -> bool {
        self.offered & FUSE_HAS_RESEND != 0
    }
}
