//! How many connections a server takes from clients. Servers and administrators are not counted.

use std::collections::BTreeMap;
use std::sync::Arc;

use cpfs_layout::limits::{CLIENT_CONNECTIONS, VOLUME_CONNECTIONS};
use parking_lot::Mutex;

/// What a caller is told on a connection that is one too many.
pub const TOO_MANY_CONNECTIONS: &str =
    "the server has too many connections from this volume's clients, or from all";

#[derive(Default)]
pub(crate) struct Admission(Mutex<Counts>);

#[derive(Default)]
struct Counts {
    all: usize,
    by_root: BTreeMap<u64, usize>,
}

/// Counted until it is dropped.
pub(crate) struct Seat(Arc<Admission>, u64);

impl Admission {
    pub fn seat(self: &Arc<Self>, root: u64) -> Option<Seat> {
        let mut counts = self.0.lock();
        if counts.all >= CLIENT_CONNECTIONS || counts.by_root.get(&root) >= Some(&VOLUME_CONNECTIONS) {
            return None;
        }
        counts.all += 1;
        *counts.by_root.entry(root).or_default() += 1;
        Some(Seat(self.clone(), root))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut counts = self.0.0.lock();
        counts.all -= 1;
        if let Some(left @ 1..) = counts.by_root.remove(&self.1).map(|count| count - 1) {
            counts.by_root.insert(self.1, left);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_volume_cannot_take_every_connection_and_a_closed_one_makes_room() {
        let admission = Arc::<Admission>::default();
        let fill = |root| std::iter::from_fn(|| admission.seat(root)).collect::<Vec<_>>();
        let mut seats: Vec<_> = (0..10).map(fill).collect();
        assert_eq!(
            (seats[0].len(), seats.iter().map(Vec::len).sum()),
            (VOLUME_CONNECTIONS, CLIENT_CONNECTIONS)
        );
        seats[0].pop();
        assert_eq!((fill(1).len(), fill(0).len()), (0, 1));
    }
}
