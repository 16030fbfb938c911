//! What the moving tasks share: committing their commands, taking a file for one task, and keeping its writers out.

use std::sync::Arc;
use std::time::Duration;

use cpfs_layout::InodeNumber;
use cpfs_layout::placement::Site;
use cpfs_proto::Inode;
use cpfs_proto::command::Kind;
use rustix::io::Errno;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tracing::debug;

use super::error::MoveError;
use crate::failure::Failure;
use crate::leader::{LeaderContext, refusal_in};
use crate::replicated::placement::HashSettings;
use crate::replicated::store::keys::{ByInode, Key};

pub const POLL: Duration = Duration::from_millis(250);
pub const FILES_AT_ONCE: usize = 8;
pub const FILES_PER_PAGE: usize = 256;
/// This is longer than it takes for a dead writer's session to end.
const EXCLUSION_TIMEOUT: Duration = Duration::from_secs(30);

/// A moving task's handle on its term.
#[derive(Clone)]
pub struct Mover {
    context: LeaderContext,
}

/// One task's sole right to move or fill a file, until it is dropped.
pub struct FileMover {
    mover: Mover,
    inode: InodeNumber,
}

/// A guard that keeps writers from a file until it is dropped.
///
/// It only sees to progress. The commands that are made under it check for themselves that nobody has written.
pub struct WriterExclusion<'a> {
    file: &'a FileMover,
    ticket: u64,
    had_writers: bool,
}

/// Where a scan by inode goes on after this page, if it was full.
pub fn next_page<Value>(page: &[(Key<Value, ByInode>, Value)], page_size: usize) -> Option<u64> {
    let (last, _) = page.get(page_size - 1)?;
    Some(last.inode().0 + 1)
}

impl Mover {
    pub fn new(context: LeaderContext) -> Self {
        Self { context }
    }

    pub fn context(&self) -> &LeaderContext {
        &self.context
    }

    /// The groups as placement sees them. It waits until the filesystem serves, which after a restore is when its
    /// layouts can be believed.
    pub async fn site(&self) -> Result<(Site, Arc<HashSettings>), Failure> {
        loop {
            match self.context.with_coordinator(|coordinator| coordinator.site())? {
                Some(site) => return Ok(site),
                None => sleep(POLL).await,
            }
        }
    }

    /// Returns the outcome's subject.
    pub async fn commit(&self, command: Kind) -> Result<u64, MoveError> {
        let outcome = self.context.submit(command).await?;
        match refusal_in(&outcome) {
            None => Ok(outcome.subject),
            Some(Errno::NOENT) => Err(MoveError::Gone),
            Some(Errno::AGAIN) => Err(MoveError::Overtaken),
            Some(_) => Err(MoveError::Other(outcome.reason)),
        }
    }

    /// Returns `None` if another task is working on the file.
    pub fn try_acquire(&self, inode: InodeNumber) -> Option<FileMover> {
        if !self.context.moves().try_acquire(inode) {
            return None;
        }
        Some(FileMover { mover: self.clone(), inode })
    }

    pub async fn acquire(&self, inode: InodeNumber) -> FileMover {
        loop {
            if let Some(file) = self.try_acquire(inode) {
                return file;
            }
            debug!("waiting for another task to finish with the file");
            sleep(POLL).await;
        }
    }
}

impl FileMover {
    pub fn mover(&self) -> &Mover {
        &self.mover
    }

    pub fn context(&self) -> &LeaderContext {
        &self.mover.context
    }

    pub fn inode(&self) -> InodeNumber {
        self.inode
    }

    /// The file's record as it is now.
    pub fn record(&self) -> Result<Inode, MoveError> {
        self.context().inode(self.inode)?.ok_or(MoveError::Gone)
    }

    /// Recalls the file's write leases, and waits until they have ended.
    pub async fn exclude_writers(&self) -> Result<WriterExclusion<'_>, MoveError> {
        let (grant, granted) = oneshot::channel();
        let ticket =
            self.context().with_coordinator(|coordinator| coordinator.exclude_writers(self.inode, grant))?;
        // The guard is made first, since the ticket must be given back even if the wait fails.
        let mut exclusion = WriterExclusion { file: self, ticket, had_writers: false };
        debug!(ticket, "waiting for the file's writers to stop");
        let Ok(Ok(had_writers)) = timeout(EXCLUSION_TIMEOUT, granted).await else {
            // The file may have been deleted.
            self.record()?;
            return Err(MoveError::Stalled);
        };
        exclusion.had_writers = had_writers;
        Ok(exclusion)
    }
}

impl Drop for FileMover {
    fn drop(&mut self) {
        self.context().moves().release(self.inode);
    }
}

impl WriterExclusion<'_> {
    /// Whether any writer had to be recalled.
    pub fn had_writers(&self) -> bool {
        self.had_writers
    }
}

impl Drop for WriterExclusion<'_> {
    fn drop(&mut self) {
        let context = self.file.context();
        // A later term has tickets of its own.
        if !context.has_term_ended() {
            context
                .with_coordinator(|coordinator| coordinator.admit_writers(self.file.inode, self.ticket))
                .ok();
        }
    }
}
