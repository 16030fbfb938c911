//! Moving files between groups, and bringing copies up to date. The active server does it, unasked
//! where it can, and all that it has yet to do is in the replicated state.
//!
//! A move and a catch-up are the same work: a layout has a copy that lacks a range, and `fill` copies
//! that from a current one.

mod catch_up;
mod discard;
mod fill;
mod pace;
mod passes;
mod relocate;
mod slice;
mod walk;

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use cpfs_layout::placement::{NoPlace, Site};
use cpfs_layout::stripe::UnknownLayout;
use cpfs_net::DataError;
use cpfs_proto::Refusal;
use cpfs_proto::command::Kind;
use parking_lot::Mutex;
use rustix::io::Errno;
use tokio::time::sleep;

use self::pace::Pace;
pub use self::passes::{dry_run, walk_here};
pub use self::relocate::relocate_here;
use crate::failure::Failure;
use crate::leader::context::LeaderContext;
use crate::replicated::placement::Scheme;

const POLL: Duration = Duration::from_millis(250);
const FILES_AT_ONCE: usize = 8;

/// Why a file could not be moved or filled just now.
#[derive(Debug, thiserror::Error)]
enum Setback {
    #[error("it has been deleted")]
    Gone,
    /// Another try may well succeed.
    #[error("it keeps changing, or its servers do")]
    Overtaken,
    #[error("its writers or its servers do not answer")]
    Stalled,
    #[error("group {0} is down")]
    Down(u32),
    #[error(transparent)]
    NoPlace(#[from] NoPlace),
    #[error(transparent)]
    Data(DataError),
    #[error("{0}")]
    Other(String),
}

impl From<DataError> for Setback {
    fn from(error: DataError) -> Self {
        if error.refusal == Refusal::Fenced { Self::Overtaken } else { Self::Data(error) }
    }
}

impl From<Failure> for Setback {
    fn from(status: Failure) -> Self {
        Self::Other(status.to_string())
    }
}

impl From<io::Error> for Setback {
    fn from(error: io::Error) -> Self {
        Self::Other(format!("cannot read the metadata store: {error}"))
    }
}

impl From<UnknownLayout> for Setback {
    fn from(unknown: UnknownLayout) -> Self {
        Self::Other(unknown.to_string())
    }
}

/// What all of a shard's moves share.
#[derive(Default)]
pub struct Load {
    moves: Pace,
    catch_ups: Pace,
    /// The files that some task is working on.
    claimed: Mutex<BTreeSet<u64>>,
}

struct Mover {
    context: LeaderContext,
}

/// Runs for as long as this server is the active one.
pub async fn run(context: LeaderContext) {
    let mover = Mover::new(context);
    tokio::join!(biased; catch_up::run(&mover), discard::run(&mover), passes::run(&mover));
}

impl Mover {
    fn new(context: LeaderContext) -> Arc<Self> {
        Arc::new(Self { context })
    }

    /// Waits until the filesystem serves, which after a restore is when its layouts can be believed.
    async fn site(&self) -> Result<(Site, Arc<Scheme>), Failure> {
        loop {
            match self.context.active.with(|coordinator| coordinator.site())? {
                Some(site) => return Ok(site),
                None => sleep(POLL).await,
            }
        }
    }

    /// Returns the outcome's subject.
    async fn commit(&self, command: Kind) -> Result<u64, Setback> {
        let outcome = self.context.active.submit(command).await?;
        match Some(outcome.errno).filter(|errno| *errno != 0).map(Errno::from_raw_os_error) {
            None => Ok(outcome.subject),
            Some(Errno::NOENT) => Err(Setback::Gone),
            Some(Errno::AGAIN) => Err(Setback::Overtaken),
            Some(_) => Err(Setback::Other(outcome.reason)),
        }
    }
}
