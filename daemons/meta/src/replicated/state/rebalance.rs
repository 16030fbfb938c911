//! The record of the last rebalance, from which whoever leads next goes on.

use cpfs_proto::{RebalanceRequest, RebalanceStage, RebalanceStatus};
use rustix::io::Errno;

use super::{Applier, Fault, Result};
use crate::replicated::store::keys;

const NAME_BYTES: usize = 256;

impl Applier<'_> {
    /// A request that has the last one's name is a repeat, and changes nothing.
    pub(super) fn begin_rebalance(&mut self, request: &RebalanceRequest) -> Result {
        if request.name.len() > NAME_BYTES {
            let reason = format!("a rebalance's name can have at most {NAME_BYTES} bytes");
            return Err(Fault::Refused(Errno::INVAL, reason));
        }
        let last = self.rows.get(&keys::rebalance())?.and_then(|status| status.request);
        if last.is_none_or(|last| last.name != request.name) {
            let status = RebalanceStatus { request: Some(request.clone()), ..RebalanceStatus::default() };
            self.rows.put(keys::rebalance(), &status);
        }
        Ok(())
    }

    pub(super) fn stop_rebalance(&mut self) -> Result {
        if let Some(mut status) = self.rows.get(&keys::rebalance())?
            && status.is_running()
        {
            status.set_stage(RebalanceStage::Stopped);
            self.rows.put(keys::rebalance(), &status);
        }
        Ok(())
    }

    /// Records a rebalance's progress, unless it has been stopped or another has begun.
    pub(super) fn record_rebalance(&mut self, status: &RebalanceStatus) -> Result {
        if let Some(last) = self.rows.get(&keys::rebalance())?
            && last.is_running()
            && last.request == status.request
        {
            self.rows.put(keys::rebalance(), status);
        }
        Ok(())
    }
}
