//! The record of the last rebalance, from which whoever leads next goes on.

use cpfs_proto::{RebalanceRequest, RebalanceStage, RebalanceStatus};
use rustix::io::Errno;

use super::{Change, Fault, Result};
use crate::replicated::store::keys;

const NAME_BYTES: usize = 256;

impl Change<'_> {
    pub(super) fn begin_rebalance(&mut self, request: &RebalanceRequest) -> Result {
        if request.name.len() > NAME_BYTES {
            let reason = format!("a rebalance's name can have at most {NAME_BYTES} bytes");
            return Err(Fault::Refused(Errno::INVAL, reason));
        }
        let last = self.rows.get(&keys::rebalance())?.and_then(|status| status.request);
        if last.is_none_or(|last| last.name != request.name) {
            self.rows.put(
                keys::rebalance(),
                &RebalanceStatus { request: Some(request.clone()), ..Default::default() },
            );
        }
        Ok(())
    }

    pub(super) fn stop_rebalance(&mut self) -> Result {
        if let Some(status) = self.rows.get(&keys::rebalance())?.filter(RebalanceStatus::is_running) {
            self.rows
                .put(keys::rebalance(), &RebalanceStatus { stage: RebalanceStage::Stopped.into(), ..status });
        }
        Ok(())
    }

    pub(super) fn rebalanced(&mut self, status: &RebalanceStatus) -> Result {
        if self
            .rows
            .get(&keys::rebalance())?
            .is_some_and(|last| last.is_running() && last.request == status.request)
        {
            self.rows.put(keys::rebalance(), status);
        }
        Ok(())
    }
}
