//! This shard's answers to another's questions.

use cpfs_proto::command::Kind as Command;
use cpfs_proto::shard_question::Kind;
use cpfs_proto::step::Kind as Step;
use cpfs_proto::{Entry, Finish, Outcome, Prepare, Pull, ShardAnswer};
use rustix::io::Errno;
use tokio::sync::oneshot;
use tokio::time::sleep;

use super::{PAUSE, capture, exchange, splitter};
use crate::failure::Failure;
use crate::leader::context::LeaderContext;
use crate::replicated::state::{Fault, Reach};
use crate::replicated::store::keys;

pub async fn answer(context: &LeaderContext, question: Kind) -> Result<ShardAnswer, Failure> {
    let blank = ShardAnswer::default();
    // These two are answered by a commit, and the rest by what this server believes.
    if !matches!(question, Kind::Prepare(_) | Kind::Finish(_)) {
        context.active.confirm().await?;
    }
    Ok(match question {
        Kind::News(news) => ShardAnswer { report: Some(exchange::hear(context, news).await?), ..blank },
        Kind::GetInode(number) => ShardAnswer { inode: context.inode(number)?, ..blank },
        Kind::Find(entry) => find(context, &entry)?,
        Kind::Prepare(message) => ShardAnswer { outcome: Some(prepare(context, message).await?), ..blank },
        Kind::Finish(message) => ShardAnswer { outcome: Some(finish(context, message).await?), ..blank },
        Kind::Construct(construct) => splitter::pull_some(context, construct.directory).await?,
        Kind::Pull(message) => pull(context, message)?,
        Kind::Pause(pause) => ShardAnswer { transactions: capture::pause(context, pause).await?, ..blank },
    })
}

/// A name that is locked may have changed on another shard already, so nothing is said of it.
fn find(context: &LeaderContext, Entry { directory, name, .. }: &Entry) -> Result<ShardAnswer, Failure> {
    let rows = context.active.store.rows.read();
    let Some(inode) = rows.get(&keys::inode(*directory))? else { return Ok(ShardAnswer::default()) };
    let (entry, errno) = match rows.reach_name(inode.volume, *directory, name) {
        Ok(Reach::Here) => (rows.entry(*directory, name)?, None),
        Ok(Reach::Busy) => (None, Some(Errno::AGAIN)),
        Ok(_) => (None, None),
        Err(fault @ (Fault::Refused(..) | Fault::Retry(..))) => (None, Some(fault.errno())),
        Err(fault) => return Err(fault.into()),
    };
    let outcome = errno.map(|errno| Outcome { errno: errno.raw_os_error(), ..Outcome::default() });
    Ok(ShardAnswer { inode: Some(inode), entry, outcome, ..ShardAnswer::default() })
}

fn pull(context: &LeaderContext, Pull { directory, cursor }: Pull) -> Result<ShardAnswer, Failure> {
    let rows = context.active.store.rows.read();
    let inode = rows.get(&keys::inode(directory))?.unwrap_or_default();
    let (pulled, is_caught_up) = rows.page_to_pull(&inode, cursor.unwrap_or_default())?;
    let placement = rows.get(&keys::directory(directory))?;
    Ok(ShardAnswer {
        inode: Some(inode),
        pulled: Some(pulled),
        placement,
        is_caught_up,
        ..ShardAnswer::default()
    })
}

async fn prepare(context: &LeaderContext, mut prepare: Prepare) -> Result<Outcome, Failure> {
    let id = prepare.id.unwrap_or_default();
    let is_repeat = context.active.store.rows.read().get(&keys::intent(id.coordinator, id.number))?.is_some();
    if let Some(Step::Activate(directory)) =
        prepare.steps.first().and_then(|step| step.kind.clone()).filter(|_| !is_repeat)
    {
        let last = splitter::pull_rest(context, directory).await?;
        prepare.directory = last.inode;
        prepare.placement = last.placement;
    }
    commit_and_tell(context, prepare.volume, Command::Prepare(prepare)).await
}

async fn finish(context: &LeaderContext, finish: Finish) -> Result<Outcome, Failure> {
    let id = finish.id.unwrap_or_default();
    let intent =
        context.active.store.rows.read().get(&keys::intent(id.coordinator, id.number))?.unwrap_or_default();
    let changed = intent.outcome.and_then(|outcome| outcome.changed.first().copied()).unwrap_or(0);
    let volume = context.inode(changed)?.map_or(0, |inode| inode.volume);
    commit_and_tell(context, volume, Command::Finish(finish)).await
}

/// Returns once no client of the volume is caching what the command changed.
async fn commit_and_tell(context: &LeaderContext, volume: u64, command: Command) -> Result<Outcome, Failure> {
    while !context.active.with(|coordinator| coordinator.is_accounted_for(volume))? {
        sleep(PAUSE / 10).await;
    }
    let outcome = context.active.submit(command).await?;
    let (heard, hearing) = oneshot::channel();
    context.active.with(|coordinator| coordinator.when_heard(&outcome, heard))?;
    // A later spell has not heard of the command, and may not have told anyone.
    match hearing.await {
        Ok(()) if !context.over.is_cancelled() => Ok(outcome),
        _ => Err(Failure::Unavailable("it is no longer the active server".to_owned())),
    }
}
