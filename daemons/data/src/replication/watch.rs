//! What happens here to some keys while the siblings are being asked about them.
//!
//! No lock is held while a server waits for its siblings. It *watches* the keys instead, and corrects or discards
//! the answers by what it has seen.

use std::sync::{Arc, Weak};

use bytes::Bytes;
use cpfs_layout::bands::{Span, stripe_of};
use cpfs_layout::spans::SpanSet;
use cpfs_layout::stripe::Rotation;
use cpfs_layout::{InodeNumber, Role};
use cpfs_proto::DeltaOrigin;
use parking_lot::Mutex;

/// A watch that has seen this many changes stops listing them, and its work is begun again.
const WATCHED_CHANGES: usize = 4096;

/// What one delta did to one block of parity.
#[derive(Clone)]
pub struct Change {
    /// The delta's sender.
    pub source: Role,
    /// The delta's number.
    pub sequence: u64,
    /// There is none with one parity.
    pub origin: Option<DeltaOrigin>,
    pub inode: InodeNumber,
    pub band: u64,
    /// Where `bytes` begin in the block.
    pub within: usize,
    /// The change to the data, or `None` if the delta made the parity unknown.
    pub bytes: Option<Bytes>,
}

impl Change {
    /// How many times the change is added to a parity server's block.
    pub fn factor_for(&self, rotation: Rotation, parity: Role) -> u8 {
        let stripe = stripe_of(self.band);
        match self.origin.and_then(|origin| rotation.code().role(origin.data_role)) {
            Some(owner) => rotation
                .code()
                .coefficient(rotation.position(parity, stripe), rotation.position(owner, stripe)),
            None => 1,
        }
    }
}

/// What has happened here to some keys since the siblings were asked about them.
#[derive(Default)]
pub struct Watch {
    pub keys: SpanSet,
    /// The keys that anything but a delta has given new content.
    pub overwritten: SpanSet,
    pub touched_by_deltas: SpanSet,
    /// What the deltas did. `None` if that is not wanted, or they were too many.
    pub changes: Option<Vec<Change>>,
}

impl Watch {
    /// Adds to the changes, if they are being listed.
    pub fn log(&mut self, change: Change) {
        match &mut self.changes {
            Some(changes) if changes.len() < WATCHED_CHANGES => changes.push(change),
            _ => self.changes = None,
        }
    }
}

/// The watches of one server. Each lasts for as long as whoever added it keeps it.
#[derive(Default)]
pub struct Watches(Vec<Weak<Mutex<Watch>>>);

impl Watches {
    pub fn add(&mut self, watch: Watch) -> Arc<Mutex<Watch>> {
        let watch = Arc::new(Mutex::new(watch));
        self.forget_ended();
        self.0.push(Arc::downgrade(&watch));
        watch
    }

    pub fn note_overwritten(&mut self, span: &Span) {
        self.tell(span, |watch| watch.overwritten.insert(span.clone()));
    }

    /// `span` is the key of the band that was changed.
    pub fn note_delta(&mut self, span: &Span, change: &Change) {
        self.tell(span, |watch| {
            watch.touched_by_deltas.insert(span.clone());
            watch.log(change.clone());
        });
    }

    fn tell(&mut self, span: &Span, mut tell: impl FnMut(&mut Watch)) {
        self.forget_ended();
        for watch in self.0.iter().filter_map(Weak::upgrade) {
            let mut watch = watch.lock();
            if watch.keys.overlaps(span.clone()) {
                tell(&mut watch);
            }
        }
    }

    fn forget_ended(&mut self) {
        self.0.retain(|watch| watch.strong_count() > 0);
    }
}
