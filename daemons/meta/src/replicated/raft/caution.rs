//! Holding back a restarted replica's vote, in case it has lost entries that it acknowledged.
//!
//! A replica cannot always tell: its whole directory may be an older copy, or its log may have lost the last second
//! along with the power. Its vote could then elect a leader that lacks a committed entry. Some other replica has
//! that entry. So after a start it asks them all where their logs end, and supports only a candidate that has as
//! much as any. It gives that up after a few seconds, since a shard must also start with a replica down.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::codec::LogId;

pub const PERIOD: Duration = Duration::from_secs(5);

/// What a replica has learnt of the others' logs since it started.
pub struct Caution {
    until: Instant,
    others: usize,
    /// The last entry of each other replica that has answered.
    ends: BTreeMap<usize, Option<LogId>>,
}

impl Caution {
    pub fn new(others: usize, until: Instant) -> Self {
        Self { until, others, ends: BTreeMap::new() }
    }

    pub fn note_end(&mut self, replica: usize, last: Option<LogId>) {
        self.ends.insert(replica, last);
    }

    /// Whether this replica may support a candidate, itself included, whose log ends here.
    pub fn allows(&self, last: Option<LogId>, now: Instant) -> bool {
        now >= self.until || (self.ends.len() == self.others && self.ends.values().all(|end| *end <= last))
    }
}

#[cfg(test)]
mod tests {
    use cpfs_proto::RaftLogId;

    use super::*;
    use crate::replicated::raft::codec::Coded;

    #[test]
    fn only_the_longest_log_is_supported_until_the_period_ends() {
        let id = |index| Some(LogId::decode(RaftLogId { term: 1, node: 0, index }));
        let now = Instant::now();
        let mut caution = Caution::new(2, now + PERIOD);
        caution.note_end(1, id(7));
        assert!(!caution.allows(id(9), now));
        caution.note_end(2, id(8));
        assert!(!caution.allows(id(7), now));
        assert!(caution.allows(id(8), now));
        assert!(caution.allows(id(7), now + PERIOD));
    }
}
