//! What stands in the way of the groups that are being drained.

use std::collections::BTreeMap;

use super::Coordinator;

#[derive(Default)]
pub(super) struct Drains {
    /// Rises with each request to drain or to stop, so that a problem is never older than the request.
    round: u64,
    pub problems: BTreeMap<u32, String>,
}

impl Drains {
    pub fn restart(&mut self) {
        *self = Self { round: self.round + 1, ..Self::default() };
    }
}

impl Coordinator {
    pub fn drain_round(&self) -> u64 {
        self.registry.drains.round
    }

    pub fn report_drains(&mut self, round: u64, problems: BTreeMap<u32, String>) {
        if round == self.drain_round() {
            self.registry.drains.problems = problems;
        }
    }
}
