//! Handing a mount from one process to the next. `tasks::handover` gives the steps.

use std::sync::Arc;

use cpfs_net::transport::Host;

use super::Client;
use crate::current_call::CallNumber;
use crate::error::Error;
use crate::kernel::Kernel;
use crate::options::Options;
use crate::parts::handover::HandoverLog;
use crate::tasks::handover;

impl Client {
    /// Rebuilds a predecessor's client from its log, with no server. It must then be [resumed](Self::resume).
    pub fn take_over(
        host: Arc<dyn Host>,
        options: Options,
        kernel: Arc<dyn Kernel>,
        log: HandoverLog,
    ) -> Result<Arc<Self>, Error> {
        let mount = handover::take_over(host, options, kernel, log)?;
        Ok(Arc::new(Self { mount }))
    }

    /// Attaches, and finishes what the predecessor had begun. It waits for as long as the metadata service is down.
    pub async fn resume(self: &Arc<Self>) {
        handover::resume(&self.mount).await;
    }

    /// Makes all that was written durable, and then runs `exit`, which must end the process. The session stays for a
    /// successor. `stop_calls` must see to it that no more calls begin.
    pub async fn leave(self: &Arc<Self>, stop_calls: impl FnOnce(), exit: impl FnOnce()) {
        handover::leave(&self.mount, stop_calls, exit).await;
    }

    /// Whether a predecessor may have carried out a call that has now come again.
    pub fn has_begun(&self, call: u64) -> bool {
        self.mount.state().interrupted.has_begun(CallNumber(call))
    }

    /// Runs `work`, which must end by answering the call. A call's number is not 0, and is used again only for the
    /// same call.
    pub async fn answer_once(self: Arc<Self>, call: u64, work: impl Future<Output = ()>) {
        if !self.mount.keeps_handover_log {
            return work.await;
        }
        let call = CallNumber(call);
        self.mount.state().interrupted.note_arrival(call);
        call.scope(work).await;
        self.mount.state().finish_call(call);
    }

    /// Tells every successor the feature level whose terms the caller has agreed with its kernel.
    pub fn record_terms(&self, level: u32) {
        self.mount.state().log.record_terms(level);
    }

    /// What this client or a predecessor has recorded, or else the first level.
    pub fn recorded_terms(&self) -> u32 {
        self.mount.state().log.terms()
    }
}
