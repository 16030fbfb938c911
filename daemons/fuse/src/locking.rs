//! Waiting for a lock.

use std::sync::Arc;

use cpfs_client::{Client, Errno, HandleId, Lock, LockKind, Result};

use crate::caller;

pub async fn set_lock(client: Arc<Client>, handle: HandleId, lock: Lock, wait: bool, thread: u32) -> Result {
    let (mut is_first_refusal, mut waiting) = (true, None);
    loop {
        match client.set_lock(handle, lock, wait).await {
            Err(Errno::AGAIN) if wait => {}
            result => return result,
        }
        if caller::is_signalled(thread) {
            return Err(Errno::INTR);
        }
        if waiting.is_none() && caller::is_in_process_lock(thread) {
            waiting = Some(client.begin_lock_wait(handle, lock)?);
        }
        // flock lets go of a shared lock to wait for an exclusive one, or two could wait on each other.
        if std::mem::take(&mut is_first_refusal) && caller::is_in_flock(thread) {
            client.set_lock(handle, Lock { kind: LockKind::Unlock.into(), ..lock }, false).await?;
        }
    }
}
