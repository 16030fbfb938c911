//! Calls that go on after their caller has been killed.
//!
//! A call cannot be dropped half-way. One that is *unobserved* finishes alone, while the kernel takes it to
//! have failed. So the kernel must be told of its changes, as of another client's.

use std::sync::Arc;

use cpfs_proto::Reply;
use cpfs_proto::mutation::Change;

use crate::Client;

tokio::task_local! {
    static UNOBSERVED: ();
}

/// Whether the call that this task is running has lost its caller.
pub fn is_unobserved() -> bool {
    UNOBSERVED.try_with(|()| ()).is_ok()
}

impl Client {
    /// Wraps the rest of a call on an inode, which stays held from now until the call ends.
    pub fn finish_unobserved<Call: Future>(
        self: Arc<Self>,
        inode: u64,
        changes_inode: bool,
        call: Call,
    ) -> impl Future<Output = Call::Output> {
        let is_held = self.state.lock().nodes.get_mut(&inode).map(|node| node.references += 1).is_some();
        async move {
            let outcome = UNOBSERVED.scope((), call).await;
            let mut state = self.state.lock();
            if changes_inode {
                state.doubt_data(inode);
                drop(self.evict_pages(&mut state, inode));
            }
            state.release(inode, is_held.into());
            outcome
        }
    }

    /// Drops what the kernel has cached of all that a change touched.
    pub(crate) fn tell_kernel_of(&self, change: &Change, reply: Option<&Reply>) {
        let names = match change {
            Change::Remove(remove) => vec![(remove.directory, &remove.name)],
            Change::Rename(rename) => {
                vec![(rename.from_directory, &rename.from_name), (rename.to_directory, &rename.to_name)]
            }
            Change::Link(entry) => vec![(entry.directory, &entry.name)],
            _ => Vec::new(),
        };
        for (directory, name) in names {
            self.kernel.forget_attributes(directory);
            drop(self.kernel.evict_name(directory, name.clone()));
        }
        self.forget_attributes_in(reply);
    }

    /// Of each inode that a reply tells of.
    pub(crate) fn forget_attributes_in(&self, reply: Option<&Reply>) {
        let facts = reply.into_iter().flat_map(|reply| &reply.inodes);
        for inode in facts.filter_map(|fact| fact.inode.as_ref()) {
            self.kernel.forget_attributes(inode.number);
        }
    }
}
