//! The calls that set or release a file lock, and their waits.
//!
//! The client waits for a lock only for a moment, and then gives EAGAIN. A blocking call asks again, until a
//! signal comes.

use std::sync::Arc;

use cpfs_client::{Client, Errno, HandleId, Lock, LockKind, Result, is_unobserved};

use crate::caller::{self, SystemCall};
use crate::calls::{Call, WaitingCalls};
use crate::terms::Terms;

/// The system call by which a lock is set.
#[derive(Clone, Copy, Debug)]
pub enum LockStyle {
    Fcntl,
    Flock,
}

/// A request to set or release a lock, as the kernel has sent it.
pub struct LockRequest {
    pub style: LockStyle,
    pub handle: HandleId,
    /// The lock, or the error for a kind that is not known.
    pub lock: Result<Lock>,
    /// Whether to wait if another holds it.
    pub wait: bool,
}

/// The server of lock calls. It knows how to tell that a caller has had a signal.
#[derive(Clone)]
pub struct Locks {
    waiting: Arc<WaitingCalls>,
    terms: Terms,
}

impl Locks {
    pub fn new(waiting: Arc<WaitingCalls>, terms: Terms) -> Self {
        Self { waiting, terms }
    }

    pub async fn set(self, client: Arc<Client>, call: Call, request: LockRequest) -> Result {
        let LockRequest { style, handle, lock, wait } = request;
        let lock = lock?;
        tracing::debug!(?style, kind = ?lock.kind(), first = lock.first, last = lock.last, wait, "setting a lock");
        let setting = Setting { locks: self, client, call, handle, lock, wait };
        match style {
            LockStyle::Fcntl => setting.fcntl().await,
            LockStyle::Flock => setting.flock().await,
        }
    }

    fn is_interrupted(&self, call: Call) -> bool {
        is_unobserved()
            || self.waiting.is_interrupted(call.number)
            || (self.terms == Terms::First && caller::is_signalled(call.thread))
    }
}

/// The outcome of one attempt to set a lock.
#[derive(PartialEq, Eq)]
enum Attempt {
    Set,
    StillWaiting,
}

/// One lock that is being set.
struct Setting {
    locks: Locks,
    client: Arc<Client>,
    call: Call,
    handle: HandleId,
    lock: Lock,
    wait: bool,
}

impl Setting {
    /// Sets an fcntl lock. A process's wait is made known to the client, which looks for deadlocks.
    async fn fcntl(&self) -> Result {
        let mut lock_wait = None;
        while self.attempt().await? == Attempt::StillWaiting {
            if lock_wait.is_none() && SystemCall::of(self.call.thread).await == SystemCall::ProcessLockWait {
                lock_wait = Some(self.client.begin_lock_wait(self.handle, self.lock)?);
            }
        }
        Ok(())
    }

    /// Sets an flock. As on ext4, a shared lock that cannot be made exclusive at once is lost, or two holders
    /// could wait on each other.
    async fn flock(&self) -> Result {
        if self.lock.kind() == LockKind::Exclusive && self.client.converts_lock(self.handle, self.lock)? {
            match self.set_without_waiting(self.lock).await {
                Err(Errno::AGAIN) => {}
                converted => return converted,
            }
            self.set_without_waiting(Lock { kind: LockKind::Unlock.into(), ..self.lock }).await?;
        }
        while self.attempt().await? == Attempt::StillWaiting {}
        Ok(())
    }

    async fn set_without_waiting(&self, lock: Lock) -> Result {
        self.client.set_lock(self.handle, lock, false).await
    }

    async fn attempt(&self) -> Result<Attempt> {
        match self.client.set_lock(self.handle, self.lock, self.wait).await {
            Ok(()) => Ok(Attempt::Set),
            Err(Errno::AGAIN) if self.wait && self.locks.is_interrupted(self.call) => Err(Errno::INTR),
            Err(Errno::AGAIN) if self.wait => Ok(Attempt::StillWaiting),
            Err(errno) => Err(errno),
        }
    }
}
