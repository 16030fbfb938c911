//! What the code that mounts still needs of the adapter, once it has given that to fuser.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

/// What the kernel has said in its first call, INIT.
#[derive(Clone, Copy, Default)]
pub struct Handshake {
    /// The major and minor version of its FUSE.
    pub version: (u32, u32),
    /// The flags that it offered.
    pub offered: u64,
}

/// The state of a connection that a handover needs.
#[derive(Default)]
pub struct Control {
    handshake: OnceLock<Handshake>,
    /// Once set, it is never cleared.
    has_stopped_calls: AtomicBool,
}

impl Control {
    pub fn record_handshake(&self, handshake: Handshake) {
        self.handshake.get_or_init(|| handshake);
    }

    /// The handshake, or zeros if the kernel has not made one.
    pub fn handshake(&self) -> Handshake {
        self.handshake.get().copied().unwrap_or_default()
    }

    /// Leaves all further calls unanswered, for a successor.
    pub fn stop_calls(&self) {
        self.has_stopped_calls.store(true, Ordering::Relaxed);
    }

    pub fn has_stopped_calls(&self) -> bool {
        self.has_stopped_calls.load(Ordering::Relaxed)
    }
}
