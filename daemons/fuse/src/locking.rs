//! Waiting for a lock.

use std::sync::Arc;

use cpfs_client::{Client, Errno, HandleId, Lock, LockKind, Result, is_unobserved};

use crate::dispatch::Call;
use crate::signals;
use crate::system_calls::SystemCall;
use crate::terms::Terms;
use crate::waiting::Waiting;

/// A call that sets or releases a lock.
pub struct Locking {
    pub call: Call,
    pub handle: HandleId,
    /// Whether to wait if another holds it.
    pub wait: bool,
    pub waiting: Arc<Waiting>,
    pub terms: Terms,
}

impl Locking {
    pub async fn fcntl(self, client: Arc<Client>, lock: Lock) -> Result {
        let mut lock_wait = None;
        while !self.try_once(&client, lock).await? {
            if lock_wait.is_none() && SystemCall::of(self.call.thread).await == SystemCall::ProcessLockWait {
                lock_wait = Some(client.begin_lock_wait(self.handle, lock)?);
            }
        }
        Ok(())
    }

    /// As on ext4, a shared lock that cannot be made exclusive at once is lost. Two could else wait on each other.
    pub async fn flock(self, client: Arc<Client>, lock: Lock) -> Result {
        if lock.kind() == LockKind::Exclusive && client.converts_lock(self.handle, lock)? {
            match client.set_lock(self.handle, lock, false).await {
                Err(Errno::AGAIN) => {}
                converted => return converted,
            }
            client.set_lock(self.handle, Lock { kind: LockKind::Unlock.into(), ..lock }, false).await?;
        }
        while !self.try_once(&client, lock).await? {}
        Ok(())
    }

    /// Returns whether the lock was set. If not, the caller is still waiting for it.
    async fn try_once(&self, client: &Arc<Client>, lock: Lock) -> Result<bool> {
        match client.set_lock(self.handle, lock, self.wait).await {
            Err(Errno::AGAIN) if self.wait && self.is_interrupted() => Err(Errno::INTR),
            Err(Errno::AGAIN) if self.wait => Ok(false),
            set => set.map(|()| true),
        }
    }

    fn is_interrupted(&self) -> bool {
        is_unobserved()
            || self.waiting.is_interrupted(self.call.number)
            || (self.terms == Terms::First && signals::is_signalled(self.call.thread))
    }
}
