//! Holding back a restarted replica's vote, in case it has lost entries that it acknowledged.
//!
//! A replica cannot always tell: its whole directory may be an older copy, or its log may have lost the last second
//! along with the power. Its vote could then elect a leader that lacks a committed entry. Some other replica has
//! that entry. So after a start it asks them all where their logs end, and supports only a candidate that has as
//! much as any. Nor does it follow a leader of an earlier term than theirs, against whom it may have voted. It gives
//! that up a few seconds after the last answer, since a shard must also start with a replica down.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::codec::{Coded, LogId};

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

    pub fn note_end(&mut self, replica: usize, last: Option<LogId>, now: Instant) {
        // The one that has just answered needs time to stand.
        if self.ends.insert(replica, last).is_none() && now < self.until {
            self.until = now + PERIOD;
        }
    }

    pub fn has_heard_all(&self) -> bool {
        self.ends.len() == self.others
    }

    /// The term of the latest entry that any other replica has said that it has.
    pub fn latest_term(&self) -> u64 {
        self.ends.values().filter_map(|end| end.encode()).map(|id| id.term).max().unwrap_or(0)
    }

    /// Whether this replica may take entries from a leader of this term.
    pub fn allows_leader(&self, term: u64, now: Instant) -> bool {
        now >= self.until || (self.has_heard_all() && self.latest_term() <= term)
    }

    /// Whether this replica may support a candidate, itself included, whose log ends here.
    pub fn allows(&self, last: Option<LogId>, now: Instant) -> bool {
        now >= self.until || (self.has_heard_all() && self.ends.values().all(|end| *end <= last))
    }
}

#[cfg(test)]
mod tests {
    use cpfs_proto::RaftLogId;

    use super::*;

    fn id(index: u64) -> Option<LogId> {
        Some(LogId::decode(RaftLogId { term: 2, node: 0, index }))
    }

    #[test]
    fn a_late_answer_has_a_whole_period_to_be_elected_in() {
        let now = Instant::now();
        let mut caution = Caution::new(2, now + PERIOD);
        caution.note_end(1, id(8), now + PERIOD / 2);
        assert!(!caution.allows(id(7), now + PERIOD));
        assert!(caution.allows(id(7), now + 2 * PERIOD));
    }

    #[test]
    fn no_leader_is_followed_whose_term_another_replica_may_be_past() {
        let now = Instant::now();
        let mut caution = Caution::new(2, now + PERIOD);
        caution.note_end(1, None, now);
        assert!(!caution.allows_leader(2, now));
        caution.note_end(2, id(8), now);
        assert!(!caution.allows_leader(1, now));
        assert!(caution.allows_leader(2, now));
    }

    #[test]
    fn only_the_longest_log_is_supported_until_the_period_ends() {
        let now = Instant::now();
        let mut caution = Caution::new(2, now + PERIOD);
        caution.note_end(1, id(7), now);
        assert!(!caution.allows(id(9), now));
        caution.note_end(2, id(8), now);
        assert!(!caution.allows(id(7), now));
        assert!(caution.allows(id(8), now));
        assert!(caution.allows(id(7), now + PERIOD));
    }
}
