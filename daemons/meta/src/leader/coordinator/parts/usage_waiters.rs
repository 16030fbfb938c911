//! Calls that need a usage report from every other shard, and one that was asked for after they came.
//!
//! A *round* asks each shard once. One round is under way at a time, and serves all the calls that came before it.

use super::call::Call;

/// The calls that wait for usage reports, in the order in which they came.
#[derive(Default)]
pub struct UsageWaiters {
    /// Invariant: a round is under way while there are any.
    this_round: Vec<Call>,
    next_round: Vec<Call>,
}

impl UsageWaiters {
    pub fn push(&mut self, call: Call) {
        self.next_round.push(call);
    }

    /// Returns whether a round is to begin.
    pub fn begin_round(&mut self) -> bool {
        let is_due = self.this_round.is_empty() && !self.next_round.is_empty();
        if is_due {
            self.this_round = std::mem::take(&mut self.next_round);
        }
        is_due
    }

    /// Returns the calls that the round was for.
    pub fn end_round(&mut self) -> Vec<Call> {
        std::mem::take(&mut self.this_round)
    }
}
