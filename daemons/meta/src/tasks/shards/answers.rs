//! This shard's answers to another's questions.

use std::time::Duration;

use cpfs_layout::{InodeNumber, VolumeNumber};
use cpfs_proto::command::Kind as Command;
use cpfs_proto::shard_question::Kind as Question;
use cpfs_proto::step::Kind as Step;
use cpfs_proto::{Entry, Finish, Outcome, Prepare, Pull, ShardAnswer, required};
use rustix::io::Errno;
use tokio::sync::oneshot;
use tokio::time::sleep;
use tracing::{Instrument, debug, debug_span};

use super::{capture, exchange, splitter};
use crate::failure::Failure;
use crate::leader::LeaderContext;
use crate::leader::coordinator::Coordinator;
use crate::replicated::state::{Fault, Reach, page_to_pull};
use crate::replicated::store::{Rows, keys};

const SESSIONS_POLL: Duration = Duration::from_millis(10);

pub async fn answer(context: &LeaderContext, question: Question) -> Result<ShardAnswer, Failure> {
    // These two are answered by a commit. The rest go by what this server believes, so it must still be active.
    if !matches!(question, Question::Prepare(_) | Question::Finish(_)) {
        context.confirm().await?;
    }
    let mut answer = ShardAnswer::default();
    match question {
        Question::News(news) => answer.report = Some(exchange::receive_news(context, news).await?),
        Question::GetInode(number) => answer.inode = context.load_inode(InodeNumber(number)).await?,
        Question::Find(entry) => answer = context.read(move |rows| find(rows, &entry)).await?,
        Question::Prepare(message) => answer.outcome = Some(prepare(context, message).await?),
        Question::Finish(message) => answer.outcome = Some(finish(context, message).await?),
        Question::Construct(construct) => {
            answer = splitter::construct(context, construct.directory()).await?
        }
        Question::Pull(message) => answer = context.read(move |rows| pull(rows, message.clone())).await?,
        Question::Pause(pause) => answer.transactions = capture::take_step(context, pause).await?,
    }
    Ok(answer)
}

/// Looks a name up in this shard's partition of its directory.
fn find(rows: &Rows, wanted: &Entry) -> Result<ShardAnswer, Failure> {
    let directory = wanted.directory();
    let Some(partition) = rows.get(&keys::inode(directory))? else { return Ok(ShardAnswer::default()) };
    let refusal = |errno: Errno| Some(Outcome { errno: errno.raw_os_error(), ..Outcome::default() });
    let mut answer = ShardAnswer::default();
    match Reach::of_name(rows, partition.volume(), directory, &wanted.name) {
        Ok(Reach::Here) => answer.entry = rows.entry(directory, &wanted.name)?,
        // A name that is locked may have changed on another shard already, so nothing is said of it.
        Ok(Reach::Busy) => answer.outcome = refusal(Errno::AGAIN),
        Ok(_) => {}
        Err(fault @ (Fault::Refused(..) | Fault::Retry(..))) => answer.outcome = refusal(fault.errno()),
        Err(fault) => return Err(fault.into()),
    }
    answer.inode = Some(partition);
    Ok(answer)
}

/// The old partition's side of step 2 of a split.
fn pull(rows: &Rows, pull: Pull) -> Result<ShardAnswer, Failure> {
    let directory = pull.directory();
    let partition = rows.get(&keys::inode(directory))?.unwrap_or_default();
    let page = page_to_pull(rows, &partition, pull.cursor.unwrap_or_default())?;
    let placement = rows.get(&keys::directory(directory))?;
    Ok(ShardAnswer {
        inode: Some(partition),
        pulled: Some(page.pulled),
        placement,
        is_caught_up: page.is_caught_up,
        ..ShardAnswer::default()
    })
}

/// A participant's side of step 2 of a transaction.
async fn prepare(context: &LeaderContext, mut prepare: Prepare) -> Result<Outcome, Failure> {
    let id = required(prepare.id, "Prepare.id")?;
    let is_repeat = context.rows().get(&keys::intent(id.coordinator, id.number))?.is_some();
    // The next attempt draws the directory's shard again.
    if !is_repeat && context.active().is_any_disk_full() && makes_directory(&prepare) {
        return Ok(Outcome { errno: Errno::AGAIN.raw_os_error(), ..Outcome::default() });
    }
    // This is the switch of a split, and the new partition must first have the old one's last changes.
    if !is_repeat
        && let Some(&Step::Activate(directory)) = prepare.steps.first().and_then(|step| step.kind.as_ref())
    {
        let last = splitter::pull_rest(context, InodeNumber(directory)).await?;
        prepare.directory = last.inode;
        prepare.placement = last.placement;
    }
    let span = debug_span!("prepare", coordinator = id.coordinator, number = id.number);
    let volume = VolumeNumber::nonzero(prepare.volume);
    commit_and_invalidate(context, volume, Command::Prepare(prepare)).instrument(span).await
}

fn makes_directory(prepare: &Prepare) -> bool {
    prepare.steps.iter().any(|step| matches!(step.kind, Some(Step::MakeDirectory(_))))
}

/// A participant's side of step 4 of a transaction.
async fn finish(context: &LeaderContext, finish: Finish) -> Result<Outcome, Failure> {
    let id = required(finish.id, "Finish.id")?;
    let intent = context.rows().get(&keys::intent(id.coordinator, id.number))?.unwrap_or_default();
    let volume = match intent.outcome.and_then(|outcome| outcome.changed().next()) {
        Some(changed) => context.inode(changed)?.map(|inode| inode.volume()),
        None => None,
    };
    let span = debug_span!("finish", coordinator = id.coordinator, number = id.number);
    commit_and_invalidate(context, volume, Command::Finish(finish)).instrument(span).await
}

/// Commits a command, and returns once no client of the volume is caching what it changed.
async fn commit_and_invalidate(
    context: &LeaderContext,
    volume: Option<VolumeNumber>,
    command: Command,
) -> Result<Outcome, Failure> {
    let is_accounted_for =
        |coordinator: &mut Coordinator| volume.is_none_or(|volume| coordinator.is_accounted_for(volume));
    let mut has_waited = false;
    while !context.with_coordinator(is_accounted_for)? {
        if !has_waited {
            debug!(?volume, "waiting for the volume's sessions to say what they hold");
            has_waited = true;
        }
        sleep(SESSIONS_POLL).await;
    }
    let outcome = context.submit(command).await?;
    debug!(errno = outcome.errno, "committed; waiting for clients to acknowledge the invalidations");
    let (done, invalidated) = oneshot::channel();
    context.with_coordinator(|coordinator| coordinator.when_invalidated(&outcome, done))?;
    // A later term has not heard of the command, and may not have told anyone.
    match invalidated.await {
        Ok(()) if !context.has_term_ended() => Ok(outcome),
        _ => Err(Failure::no_longer_active()),
    }
}
