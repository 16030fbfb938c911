//! Splitting a directory's partition while it is in use.
//!
//! 1. The old partition commits that it is splitting. It goes on answering for the whole range, and logs
//!    each name that changes in the half that it will give away.
//! 2. The new one, which is constructing, pulls that half's entries and then the logged changes. It
//!    commits its place with each page, so either side can fail over.
//! 3. When it has caught up, a transaction makes the switch. The old one is locked, the new one pulls the
//!    last changes, and both go one deeper. From then on the old one redirects that half.
//! 4. The old one drops those entries, and its log.

use std::time::Duration;

use cpfs_layout::InodeNumber;
use cpfs_layout::partitions::{index_on, shard_of};
use cpfs_net::files::partition_of;
use cpfs_proto::command::Kind as Command;
use cpfs_proto::shard_question::Kind as Question;
use cpfs_proto::step::Kind as Step;
use cpfs_proto::{Construct, Pull, ShardAnswer, SplitStage};
use tokio::time::{Instant, sleep};

use super::PAUSE;
use super::driver::carry_out;
use crate::failure::Failure;
use crate::leader::context::LeaderContext;
use crate::replicated::store::keys;

/// Well within the time that the asker waits for an answer.
const PULLING_TIME: Duration = Duration::from_millis(500);

pub async fn split(context: LeaderContext, directory: u64) {
    let mut pause = Duration::ZERO;
    while !matches!(context.active.with(|coordinator| coordinator.is_done_splitting(directory)), Ok(Ok(true)))
    {
        sleep(pause).await;
        pause = match step(&context, directory).await {
            Ok(true) => Duration::ZERO,
            Ok(false) => PAUSE / 10,
            Err(status) => {
                tracing::info!(directory = %InodeNumber(directory), "a split is held up: {status}");
                5 * PAUSE
            }
        };
    }
}

/// Returns whether it got anywhere.
async fn step(context: &LeaderContext, number: u64) -> Result<bool, Failure> {
    let Some(directory) = context.inode(number)?.filter(|directory| !directory.is_locked) else {
        return Ok(false);
    };
    let command = match directory.split_stage() {
        SplitStage::None => Command::BeginSplit(number),
        SplitStage::Trimming => Command::Trim(number),
        SplitStage::Splitting => {
            let new = shard_of(InodeNumber(number), partition_of(&directory).next_child().index).into();
            if !context.ask(new, Question::Construct(Construct { directory: number })).await?.is_caught_up {
                return Ok(true);
            }
            let steps = vec![(context.shard(), Step::SplitOff(number)), (new, Step::Activate(number))];
            carry_out(context, directory.volume, steps).await?;
            return Ok(context.inode(number)?.is_some_and(|now| now.depth > directory.depth));
        }
    };
    Ok(context.active.submit(command).await?.errno == 0)
}

/// Returns the old partition's last answer.
pub(super) async fn pull_some(context: &LeaderContext, directory: u64) -> Result<ShardAnswer, Failure> {
    let began = Instant::now();
    let index = index_on(InodeNumber(directory), context.active.store.shard);
    let not_due = || Failure::Refused("no partition here is due to be constructed".to_owned());
    let old =
        shard_of(InodeNumber(directory), index ^ 1 << index.checked_ilog2().ok_or_else(not_due)?).into();
    loop {
        let cursor =
            context.active.store.rows.read().get(&keys::construction(directory))?.and_then(|it| it.cursor);
        let mut answer = context.ask(old, Question::Pull(Pull { directory, cursor })).await?;
        let is_ours = answer.inode.as_ref().is_some_and(|old| partition_of(old).next_child().index == index);
        let pulled = answer.pulled.take().filter(|_| is_ours).ok_or_else(not_due)?;
        if pulled.from != pulled.to && context.active.submit(Command::Pulled(pulled)).await?.errno != 0 {
            return Err(Failure::Interrupted(
                "the page was pulled twice, or its volume is not known here".to_owned(),
            ));
        } else if answer.is_caught_up || began.elapsed() > PULLING_TIME {
            return Ok(answer);
        }
    }
}

/// For the switch, once the old partition is locked. Transactions that had locked its names may still finish.
pub(super) async fn pull_rest(context: &LeaderContext, directory: u64) -> Result<ShardAnswer, Failure> {
    let began = Instant::now();
    while began.elapsed() < 2 * PULLING_TIME {
        let answer = pull_some(context, directory).await?;
        if answer.is_caught_up
            && answer.inode.as_ref().is_some_and(|old| old.is_locked && old.locked_names == 0)
        {
            return Ok(answer);
        }
        sleep(PAUSE / 20).await;
    }
    Err(Failure::Interrupted("the old partition does not come to rest".to_owned()))
}
