//! What stands in the way of the groups that are being drained.

use std::collections::BTreeMap;

/// The problems that the last pass of the drain met.
#[derive(Default)]
pub struct Drains {
    /// Rises with each request to drain or to stop, so that a problem is never older than the request.
    round: u64,
    /// By group.
    problems: BTreeMap<u32, String>,
}

impl Drains {
    pub fn round(&self) -> u64 {
        self.round
    }

    pub fn problem(&self, group: u32) -> Option<&String> {
        self.problems.get(&group)
    }

    pub fn restart(&mut self) {
        *self = Self { round: self.round + 1, ..Self::default() };
    }

    /// Takes the problems of a pass, unless it began in an earlier round.
    pub fn report(&mut self, round: u64, problems: BTreeMap<u32, String>) {
        if round == self.round {
            self.problems = problems;
        }
    }
}
