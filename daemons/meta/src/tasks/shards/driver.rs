//! Two-phase commit. The shard that a mutation was sent to coordinates it. A *part* is one shard's steps in it, and
//! the coordinating shard may have one too.
//!
//! 1. Commit the transaction, with each shard's part. Whoever leads next goes on from its record.
//! 2. Have each shard prepare, in order: it tries its steps, locks what they need, and recalls its
//!    clients' leases on that. A lock is never waited for, so there is no deadlock.
//! 3. Commit the decision. It is to give up if any shard refused or did not answer, and then the client is
//!    answered at once.
//! 4. Have each shard finish: it unlocks, takes its steps if that was decided, and tells its clients.
//! 5. Commit the end, which is the mutation's outcome, and answer the client.
//!
//! A shard remembers that it has finished until it hears that the transaction has ended, so a message
//! that is delayed or repeated does nothing.
//!
//! `plan.rs` takes step 1 for a client's mutation. `answers.rs` has the other shards' side of steps 2 and 4.

use std::time::Duration;

use cpfs_layout::{GroupId, VolumeNumber};
use cpfs_proto::command::Kind as Command;
use cpfs_proto::shard_question::Kind as Question;
use cpfs_proto::step::Kind as StepKind;
use cpfs_proto::{Decide, Decision, Finish, Part, Prepare, ShardAnswer, Step, Transaction, TransactionId};
use futures::future::join_all;
use rustix::io::Errno;
use tokio::time::sleep;
use tracing::debug;

use super::calls::ask;
use super::capture::await_unpaused;
use super::exchange::gather_usage_reports;
use super::plan::require_outside;
use crate::failure::Failure;
use crate::leader::{LeaderContext, refusal_in};
use crate::replicated::state::Fault;
use crate::replicated::store::keys;

const FAILURE_PAUSE: Duration = Duration::from_millis(100);
const END_POLL: Duration = Duration::from_millis(5);

/// Takes a transaction from step 2, or wherever its record says that it is, to its end.
pub async fn drive(context: LeaderContext, number: u64) {
    while let Err(failure) = try_to_end(&context, number).await {
        tracing::warn!(number, "a transaction is held up: {failure}");
        sleep(FAILURE_PAUSE).await;
    }
    debug!("ended");
}

async fn try_to_end(context: &LeaderContext, number: u64) -> Result<(), Failure> {
    while let Some(transaction) = record(context, number)? {
        let oldest = context.rows().scan(keys::transactions(), 1)?;
        let ended_below = oldest.first().map_or(number, |(_, oldest)| oldest.number);
        let id = TransactionId { coordinator: context.shard(), number, ended_below };
        let command = match transaction.decision {
            // Steps 2 and 3.
            None => {
                let decision = prepare_all(context, id, &transaction).await;
                debug!(decision.errno, "deciding");
                Command::Decide(Decide { number, decision: Some(decision) })
            }
            // Steps 4 and 5.
            Some(decision) => {
                finish_all(context, id, &transaction.parts, decision).await?;
                Command::End(number)
            }
        };
        context.submit(command).await?;
    }
    Ok(())
}

fn record(context: &LeaderContext, number: u64) -> Result<Option<Transaction>, Failure> {
    Ok(context.rows().get(&keys::transaction(number))?)
}

/// Step 2. Returns the decision that follows from the shards' answers.
async fn prepare_all(context: &LeaderContext, id: TransactionId, transaction: &Transaction) -> Decision {
    let mutation = transaction.mutation.clone().unwrap_or_default();
    let give_up = |errno: Errno| Decision { errno: errno.raw_os_error(), ..Decision::default() };
    let mut decision = Decision::default();
    for Part { shard, steps } in transaction.parts.iter().cloned() {
        debug!(shard, "asking a shard to prepare");
        let prepare = Prepare {
            id: Some(id),
            volume: transaction.volume,
            now: mutation.now,
            steps,
            origin: mutation.sessions.get(&shard).copied().unwrap_or(0),
            ..Prepare::default()
        };
        let outcome = match ask(context, shard, Question::Prepare(prepare)).await {
            Ok(ShardAnswer { outcome: Some(outcome), .. }) => outcome,
            unanswered => {
                debug!(shard, failure = ?unanswered.err(), "the shard did not prepare");
                return give_up(Errno::AGAIN);
            }
        };
        match outcome.errno {
            0 => decision = outcome.prepared.unwrap_or(decision),
            // An inode has gone since it was planned for, and the next plan will say what that means.
            errno if errno == Errno::STALE.raw_os_error() => return give_up(Errno::AGAIN),
            errno => return Decision { errno, ..Decision::default() },
        }
    }
    match require_outside(context, &transaction.outside).await {
        Ok(()) => decision,
        Err(fault) => give_up(fault.errno()),
    }
}

/// Step 4. The lock on the tree goes last, so that the next move sees every parent as this one leaves it.
async fn finish_all(
    context: &LeaderContext,
    id: TransactionId,
    parts: &[Part],
    decision: Decision,
) -> Result<(), Failure> {
    let locks_tree =
        |part: &Part| part.steps.iter().any(|step| matches!(step.kind, Some(StepKind::LockTree(_))));
    let is_committed = decision.errno == 0;
    let (last, first): (Vec<_>, Vec<_>) = parts.iter().partition(|part| is_committed && locks_tree(part));
    debug!(shards = parts.len(), "asking the shards to finish");
    for parts in [first, last] {
        let finish = Question::Finish(Finish { id: Some(id), decision: Some(decision) });
        let finishing: Vec<_> = parts.iter().map(|part| ask(context, part.shard, finish.clone())).collect();
        for answer in join_all(finishing).await {
            answer?;
        }
    }
    Ok(())
}

/// A part that has one step.
pub(super) fn part(shard: u32, step: StepKind) -> Part {
    Part { shard, steps: vec![Step { kind: Some(step) }] }
}

/// Takes step 1 for a transaction that no client asked for, and waits for its end. The state then says whether it
/// took effect.
pub(super) async fn carry_out(
    context: &LeaderContext,
    volume: Option<VolumeNumber>,
    parts: Vec<Part>,
) -> Result<(), Failure> {
    await_unpaused(context).await;
    let volume = volume.map_or(0, |volume| volume.0);
    let begin = Command::Begin(Transaction { volume, parts, ..Transaction::default() });
    let number = context.propose(begin).await?.subject;
    debug!(number, "began a transaction");
    while record(context, number)?.is_some() {
        sleep(END_POLL).await;
    }
    Ok(())
}

/// Removes a group. Every shard must find that it has no file on the group, and give it none from then on.
pub async fn remove_group(context: &LeaderContext, group: GroupId) -> Result<(), Failure> {
    let outcome = context.submit(Command::RemoveGroup(group.0)).await?;
    match refusal_in(&outcome) {
        None => return Ok(()),
        // The other shards must agree, which takes a transaction.
        Some(Errno::XDEV) => {}
        Some(errno) => return Err(Fault::Refused(errno, outcome.reason).into()),
    }
    gather_usage_reports(context).await;
    let status = || context.with_coordinator(|coordinator| coordinator.group_status(group.0));
    if status()?.is_some_and(|status| status.files == 0 && status.drain_problem.is_empty()) {
        let shards = 0..context.shard_count()?;
        let parts = shards.map(|shard| part(shard, StepKind::RemoveGroup(group.0))).collect();
        carry_out(context, None, parts).await?;
    }
    if status()?.is_some() {
        return Err(Failure::Refused(format!(
            "group {group} still has files, or a shard does not answer; wait for `cpfs group drain {group}`"
        )));
    }
    Ok(())
}
