//! Splitting a directory's partition while it is in use.
//!
//! 1. The old partition commits that it is splitting. It goes on answering for the whole range, and logs
//!    each name that changes in the half that it will give away.
//! 2. The new one, which is *constructing*, pulls that half's entries and then the logged changes. It
//!    commits its place with each page, so either side can fail over.
//! 3. When it has caught up, a transaction makes the switch. The old one is locked, the new one pulls the
//!    last changes, and both go one deeper. From then on the old one redirects that half.
//! 4. The old one *trims*: it drops those entries, and its log.
//!
//! The old partition's shard directs the split. Its record says which step is next, so a new term goes on from there.

use std::time::Duration;

use cpfs_layout::InodeNumber;
use cpfs_layout::partitions::{index_on, shard_of};
use cpfs_net::striping::files::partition_of;
use cpfs_proto::command::Kind as Command;
use cpfs_proto::shard_question::Kind as Question;
use cpfs_proto::step::Kind as Step;
use cpfs_proto::{Construct, Inode, Pull, ShardAnswer, SplitStage};
use tokio::time::{Instant, sleep};
use tracing::debug;

use super::calls::ask;
use super::driver::{carry_out, part};
use crate::failure::Failure;
use crate::leader::LeaderContext;
use crate::replicated::store::keys;

/// The new partition answers after pulling for this long, which is well within the time that the asker waits.
const PULLING_TIME: Duration = Duration::from_millis(500);
const BUSY_PAUSE: Duration = Duration::from_millis(10);
const FAILURE_PAUSE: Duration = Duration::from_millis(500);
const SWITCH_POLL: Duration = Duration::from_millis(5);

pub async fn split(context: LeaderContext, directory: InodeNumber) {
    let mut pause = Duration::ZERO;
    loop {
        if let Ok(Ok(true)) = context.with_coordinator(|coordinator| coordinator.is_done_splitting(directory))
        {
            debug!("the split is done");
            return;
        }
        sleep(pause).await;
        pause = match take_step(&context, directory).await {
            Ok(true) => Duration::ZERO,
            Ok(false) => BUSY_PAUSE,
            Err(failure) => {
                tracing::info!(%directory, "a split is held up: {failure}");
                FAILURE_PAUSE
            }
        };
    }
}

/// Returns whether it made progress.
async fn take_step(context: &LeaderContext, directory: InodeNumber) -> Result<bool, Failure> {
    let Some(old) = context.inode(directory)? else { return Ok(false) };
    if old.is_locked {
        return Ok(false);
    }
    debug!(stage = ?old.split_stage(), old.partition, old.depth, "taking a step");
    let command = match old.split_stage() {
        // Step 1.
        SplitStage::None => Command::BeginSplit(directory.0),
        SplitStage::Splitting => return construct_and_switch(context, directory, &old).await,
        // Step 4.
        SplitStage::Trimming => Command::Trim(directory.0),
    };
    Ok(context.submit(command).await?.errno == 0)
}

/// Returns whether it made progress.
async fn construct_and_switch(
    context: &LeaderContext,
    directory: InodeNumber,
    old: &Inode,
) -> Result<bool, Failure> {
    // Step 2.
    let new_shard = shard_of(directory, partition_of(old).next_child().index).into();
    let construct = Question::Construct(Construct { directory: directory.0 });
    if !ask(context, new_shard, construct).await?.is_caught_up {
        return Ok(true);
    }
    // Step 3. The old partition's part comes first, so it is locked when the new one prepares.
    debug!(new_shard, "the new partition has caught up; switching");
    let parts = vec![
        part(context.shard(), Step::SplitOff(directory.0)),
        part(new_shard, Step::Activate(directory.0)),
    ];
    carry_out(context, Some(old.volume()), parts).await?;
    Ok(context.inode(directory)?.is_some_and(|now| now.depth > old.depth))
}

/// The new partition's side of step 2. Returns the old partition's last answer.
///
/// A full shard takes no entries, so the old partition goes on serving and asks again. It does finish the split of
/// an empty one, which could not be removed otherwise.
pub(super) async fn construct(
    context: &LeaderContext,
    directory: InodeNumber,
) -> Result<ShardAnswer, Failure> {
    pull_some(context, directory, !context.active().is_any_disk_full()).await
}

async fn pull_some(
    context: &LeaderContext,
    directory: InodeNumber,
    may_grow: bool,
) -> Result<ShardAnswer, Failure> {
    let began = Instant::now();
    let not_due = || Failure::Refused("no partition here is due to be constructed".to_owned());
    let index = index_on(directory, context.active().store().shard);
    // A partition splits off from the one whose index lacks its top bit.
    let top_bit = 1 << index.checked_ilog2().ok_or_else(not_due)?;
    let old_shard = shard_of(directory, index ^ top_bit).into();
    loop {
        let construction = context.rows().get(&keys::construction(directory))?;
        let cursor = construction.and_then(|construction| construction.cursor);
        let mut answer =
            ask(context, old_shard, Question::Pull(Pull { directory: directory.0, cursor })).await?;
        let is_ours = answer.inode.as_ref().is_some_and(|old| partition_of(old).next_child().index == index);
        if !is_ours {
            return Err(not_due());
        }
        if !may_grow && answer.inode.as_ref().is_some_and(|old| old.entries > 0) {
            return Err(Failure::Exhausted(format!("shard {} has a full disk", context.shard())));
        }
        let pulled = answer.pulled.take().ok_or_else(not_due)?;
        debug!(%directory, old_shard, answer.is_caught_up, "pulled a page");
        if pulled.from != pulled.to && context.submit(Command::Pulled(pulled)).await?.errno != 0 {
            return Err(Failure::Interrupted(
                "the page was pulled twice, or its volume is not known here".to_owned(),
            ));
        }
        if answer.is_caught_up || began.elapsed() > PULLING_TIME {
            return Ok(answer);
        }
    }
}

/// The new partition's side of step 3, once the old one is locked. Transactions that had locked names there may
/// still finish, so it pulls until none is left.
pub(super) async fn pull_rest(
    context: &LeaderContext,
    directory: InodeNumber,
) -> Result<ShardAnswer, Failure> {
    let began = Instant::now();
    while began.elapsed() < 2 * PULLING_TIME {
        let answer = pull_some(context, directory, true).await?;
        let is_at_rest = answer.inode.as_ref().is_some_and(|old| old.is_locked && old.locked_names == 0);
        if answer.is_caught_up && is_at_rest {
            return Ok(answer);
        }
        sleep(SWITCH_POLL).await;
    }
    Err(Failure::Interrupted("the old partition does not come to rest".to_owned()))
}
