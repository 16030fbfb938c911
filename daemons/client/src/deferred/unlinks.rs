//! Runs of unlinks.

use bytes::Bytes;
use cpfs_proto::{Entry, FileKind, Inode, Time};

use super::{Pending, RUN};
use crate::Client;

#[derive(Default)]
pub(super) struct Unlinking {
    run: u32,
    /// As it was at the last round of housekeeping.
    earlier_run: u32,
}

impl Unlinking {
    pub fn end_run(&mut self) {
        self.run = 0;
    }

    pub fn end_run_if_paused(&mut self) {
        if self.run == self.earlier_run {
            self.end_run();
        }
        self.earlier_run = self.run;
    }
}

impl Client {
    /// Returns whether the unlink has been taken care of.
    pub(crate) fn defer_unlink(&self, directory: u64, name: &Bytes) -> bool {
        let mut state = self.state.lock();
        state.deferred.unlinking.run = state.deferred.unlinking.run.saturating_add(1);
        if state.earlier_deferred().is_some() {
            return true;
        } else if state.deferred.unlinking.run < RUN || !state.may_defer(directory, false) {
            return false;
        }
        let Some(inode) = state.find(directory, name) else { return false };
        let is_last_name = |inode: &Inode| inode.links == 1 && !inode.is(FileKind::Directory);
        let Some(file) = state.leased(inode).filter(|node| is_last_name(&node.inode)) else { return false };
        let now = Time::now();
        let entry = Entry { directory, name: name.clone(), inode };
        file.inode.links = 0;
        file.inode.ctime = Some(now);
        self.defer(&mut state, Pending { entry, made: None, entrusting: None }, now);
        true
    }

    /// Whether an unlink that was not deferred should ask for its directory's claim. Any other is given up first.
    pub(crate) async fn wants_claim(&self, directory: u64) -> bool {
        self.after_deferred(|state| {
            let is_wanted = state.deferred.unlinking.run >= RUN && state.deferred.claimed() != directory;
            if is_wanted {
                self.end_claim(state);
            }
            is_wanted
        })
        .await
    }
}
