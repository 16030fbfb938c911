//! How many connections a server takes from clients. Servers and administrators are not counted.

use std::collections::BTreeMap;
use std::sync::Arc;

use cpfs_layout::InodeNumber;
use cpfs_layout::limits::{CLIENT_CONNECTIONS, VOLUME_CONNECTIONS};
use parking_lot::Mutex;

/// What a caller is told on a connection that is one too many.
pub const TOO_MANY_CONNECTIONS: &str =
    "the server has too many connections from this volume's clients, or from all";

/// The count of one listener's client connections.
#[derive(Default)]
pub(super) struct Admission(Mutex<Counts>);

/// The slots that are taken.
#[derive(Default)]
struct Counts {
    /// The sum of `by_root`. It is at most `CLIENT_CONNECTIONS`.
    all: usize,
    /// By the root of the client's volume. Each count is from 1 to `VOLUME_CONNECTIONS`.
    by_root: BTreeMap<InodeNumber, usize>,
}

/// One connection's place in the count, which it keeps until this is dropped.
pub(super) struct Slot {
    admission: Arc<Admission>,
    root: InodeNumber,
}

impl Admission {
    /// Counts a connection from a client of this volume. `None` if it would be over a limit.
    pub fn admit(self: &Arc<Self>, root: InodeNumber) -> Option<Slot> {
        let mut counts = self.0.lock();
        let of_volume = counts.by_root.get(&root).copied().unwrap_or(0);
        if counts.all >= CLIENT_CONNECTIONS || of_volume >= VOLUME_CONNECTIONS {
            return None;
        }
        counts.all += 1;
        counts.by_root.insert(root, of_volume + 1);
        Some(Slot { admission: self.clone(), root })
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut counts = self.admission.0.lock();
        counts.all -= 1;
        let of_volume = counts.by_root.remove(&self.root).unwrap_or(0);
        debug_assert!(of_volume > 0, "a slot is counted until it is dropped");
        if of_volume > 1 {
            counts.by_root.insert(self.root, of_volume - 1);
        }
        debug_assert_eq!(counts.all == 0, counts.by_root.is_empty(), "the total is the sum of the volumes");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_volume_cannot_take_every_connection_and_a_closed_one_makes_room() {
        let admission = Arc::<Admission>::default();
        let fill = |root| std::iter::from_fn(|| admission.admit(InodeNumber(root))).collect::<Vec<_>>();
        let mut slots: Vec<_> = (0..10).map(fill).collect();
        assert_eq!(
            (slots[0].len(), slots.iter().map(Vec::len).sum()),
            (VOLUME_CONNECTIONS, CLIENT_CONNECTIONS)
        );
        slots[0].pop();
        assert_eq!((fill(1).len(), fill(0).len()), (0, 1));
    }
}
