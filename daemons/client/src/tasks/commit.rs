//! Committing deferred changes, one batch at a time.

use std::sync::Arc;

use crate::metadata::RETRY_PAUSE;
use crate::mount::Mount;

pub async fn commit_deferred(mount: Arc<Mount>) {
    let due = mount.state().commit_due();
    loop {
        if !mount.state().deferred.is_awaited() {
            due.notified().await;
        }
        let Some(reply) = mount.state().begin_commit() else { continue };
        mount.deferred_advanced.notify_waiters();
        match reply.await {
            Err(failure) if failure.is_transient() => {
                tracing::debug!(retry = ?failure.retry(), "deferred changes must be sent again");
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            outcome => {
                let mut state = mount.state();
                state.finish_commit(outcome);
                if state.deferred.is_empty() {
                    mount.deferred_advanced.notify_waiters();
                }
            }
        }
    }
}
