//! The value that fuser hands the kernel's calls to.

use std::io;
use std::sync::Arc;

use cpfs_client::Client;
use fuser::{INodeNo, KernelConfig, ReplyEmpty, Request, Version};

use super::locks::{LockRequest, Locks};
use super::names::Names;
use super::stale_names::StaleNames;
use crate::calls::{Control, Dispatcher, Handshake, USUAL_BACKGROUND_LIMIT, WaitingCalls};
use crate::kernel::KernelCaches;
use crate::terms::{Numbering, Terms};

const MOST_WRITE_BYTES: u32 = 1 << 20;

/// The parts that a mount's calls need. It has no state but theirs.
pub struct Adapter {
    pub(super) calls: Dispatcher,
    pub(super) names: Names,
    pub(super) kernel: Arc<KernelCaches>,
    pub(super) waiting: Arc<WaitingCalls>,
    locks: Locks,
    control: Arc<Control>,
    terms: Terms,
}

impl Adapter {
    pub fn new(
        client: Arc<Client>,
        kernel: Arc<KernelCaches>,
        numbering: Numbering,
        control: Arc<Control>,
        stale_names: Arc<StaleNames>,
        waiting: Arc<WaitingCalls>,
    ) -> Self {
        Self {
            calls: Dispatcher::new(client, numbering, waiting.clone(), control.clone()),
            names: Names::new(stale_names, kernel.clone(), numbering),
            locks: Locks::new(waiting.clone(), numbering.terms),
            kernel,
            waiting,
            control,
            terms: numbering.terms,
        }
    }

    /// Answers the kernel's first call, INIT.
    pub(super) fn shake_hands(&self, config: &mut KernelConfig) -> io::Result<()> {
        let Version(major, minor) = config.kernel_abi();
        let offered = config.capabilities();
        let wanted = self.terms.flags(offered);
        tracing::debug!(major, minor, terms = ?self.terms, ?wanted, "shaking hands with the kernel");
        let lacking = |flags| io::Error::other(format!("this kernel's FUSE lacks {flags:?}"));
        config.add_capabilities(wanted).map_err(lacking)?;
        self.control.record_handshake(Handshake { version: (major, minor), offered: offered.bits() });
        config.set_max_write(MOST_WRITE_BYTES).ok();
        config.set_max_background(USUAL_BACKGROUND_LIMIT).ok();
        Ok(())
    }

    /// Runs setlk or flock, which are one call to the kernel.
    pub(super) fn set_lock(&self, request: &Request, node: INodeNo, wanted: LockRequest, reply: ReplyEmpty) {
        let call = self.calls.changing("setlk", request, node);
        self.calls.run(call, reply, |client| self.locks.clone().set(client, call, wanted));
    }
}
