//! Finishing a call whose caller has been killed. `current_call` defines the term.

use std::sync::Arc;

use cpfs_layout::InodeNumber;

use crate::current_call::unobserved;
use crate::mount::Mount;

/// Wraps the rest of a call on an inode, which stays held from now until the call ends.
pub fn finish<Call: Future>(
    mount: Arc<Mount>,
    inode: InodeNumber,
    changes_inode: bool,
    call: Call,
) -> impl Future<Output = Call::Output> {
    let mut references = 0;
    if let Some(cached) = mount.state().cache.get_mut(inode) {
        cached.add_reference();
        references = 1;
    }
    async move {
        let outcome = unobserved(call).await;
        let mut state = mount.state();
        if changes_inode {
            state.doubt_data(inode);
            drop(state.evict_pages(inode));
        }
        state.release(inode, references);
        outcome
    }
}
