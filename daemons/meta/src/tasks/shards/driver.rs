//! Two-phase commit. The shard that a mutation was sent to coordinates it, and may have a part in it.
//!
//! 1. Commit the transaction, with each shard's steps. Whoever leads next goes on from its record.
//! 2. Have each shard prepare, in order: it tries its steps, locks what they need, and recalls its
//!    clients' leases on that. A lock is never waited for, so there is no deadlock.
//! 3. Commit the decision. It is to give up if any shard refused or did not answer, and then the client is
//!    answered at once.
//! 4. Have each shard finish: it unlocks, takes its steps if that was decided, and tells its clients.
//! 5. Commit the end, which is the mutation's outcome, and answer the client.
//!
//! A shard remembers that it has finished until it hears that the transaction has ended, so a message
//! that is delayed or repeated does nothing.

use cpfs_proto::command::Kind as Command;
use cpfs_proto::shard_question::Kind;
use cpfs_proto::step::Kind as StepKind;
use cpfs_proto::{Decide, Decision, Finish, Part, Prepare, Step, Transaction, TransactionId};
use futures::future::join_all;
use rustix::io::Errno;
use tokio::time::sleep;

use super::plan::require_outside;
use super::{PAUSE, census};
use crate::failure::Failure;
use crate::leader::context::LeaderContext;
use crate::replicated::state::Fault;
use crate::replicated::store::keys;

pub async fn drive(context: LeaderContext, number: u64) {
    while let Err(status) = go_on(&context, number).await {
        tracing::warn!(number, "a transaction is held up: {status}");
        sleep(PAUSE).await;
    }
}

async fn go_on(context: &LeaderContext, number: u64) -> Result<(), Failure> {
    while let Some(transaction) = record(context, number)? {
        let oldest = context.active.store.rows.read().scan(keys::transactions(), 1)?;
        let ended_below = oldest.first().map_or(number, |(_, oldest)| oldest.number);
        let id = TransactionId { coordinator: context.shard(), number, ended_below };
        let command = match transaction.decision {
            None => {
                Command::Decide(Decide { number, decision: Some(prepare(context, id, &transaction).await) })
            }
            Some(decision) => {
                finish(context, id, &transaction.parts, decision).await.map(|()| Command::End(number))?
            }
        };
        context.active.submit(command).await?;
    }
    Ok(())
}

fn record(context: &LeaderContext, number: u64) -> Result<Option<Transaction>, Failure> {
    Ok(context.active.store.rows.read().get(&keys::transaction(number))?)
}

async fn prepare(context: &LeaderContext, id: TransactionId, transaction: &Transaction) -> Decision {
    let mutation = transaction.mutation.clone().unwrap_or_default();
    let mut decision = Decision::default();
    let refusal = |errno: Errno| Decision { errno: errno.raw_os_error(), ..Decision::default() };
    for Part { shard, steps } in transaction.parts.iter().cloned() {
        let origin = mutation.sessions.get(&shard).copied().unwrap_or(0);
        let prepare = Prepare {
            id: Some(id),
            volume: transaction.volume,
            now: mutation.now,
            steps,
            origin,
            ..Prepare::default()
        };
        let Ok(Some(outcome)) = context.ask(shard, Kind::Prepare(prepare)).await.map(|answer| answer.outcome)
        else {
            return refusal(Errno::AGAIN);
        };
        match outcome.errno {
            0 => decision = outcome.prepared.unwrap_or(decision),
            // An inode has gone since it was planned for, and the next plan will say what that means.
            errno if errno == Errno::STALE.raw_os_error() => return refusal(Errno::AGAIN),
            errno => return Decision { errno, ..Decision::default() },
        }
    }
    match require_outside(context, &transaction.outside).await {
        Ok(()) => decision,
        Err(fault) => refusal(fault.errno()),
    }
}

/// The lock on the tree goes last, so that the next move sees every parent as this one leaves it.
async fn finish(
    context: &LeaderContext,
    id: TransactionId,
    parts: &[Part],
    decision: Decision,
) -> Result<(), Failure> {
    let locks_tree =
        |part: &&Part| part.steps.iter().any(|step| matches!(step.kind, Some(StepKind::LockTree(_))));
    let (last, first): (Vec<_>, Vec<_>) =
        parts.iter().partition(|part| decision.errno == 0 && locks_tree(part));
    for parts in [first, last] {
        let finish = Kind::Finish(Finish { id: Some(id), decision: Some(decision) });
        let finishing: Vec<_> = parts.iter().map(|part| context.ask(part.shard, finish.clone())).collect();
        join_all(finishing).await.into_iter().try_for_each(|answer| answer.map(drop))?;
    }
    Ok(())
}

/// Carries out one that no client asked for. The state then says whether it took effect.
pub(super) async fn carry_out(
    context: &LeaderContext,
    volume: u64,
    steps: Vec<(u32, StepKind)>,
) -> Result<(), Failure> {
    let parts = steps
        .into_iter()
        .map(|(shard, kind)| Part { shard, steps: vec![Step { kind: Some(kind) }] })
        .collect();
    context.siblings.captures.await_unpaused().await;
    let number = context
        .active
        .propose(Command::Begin(Transaction { volume, parts, ..Transaction::default() }))
        .await?
        .subject;
    while record(context, number)?.is_some() {
        sleep(PAUSE / 20).await;
    }
    Ok(())
}

/// Every shard must find that it has no file on the group, and give it none from then on.
pub async fn remove_group(context: &LeaderContext, id: u32) -> Result<(), Failure> {
    let outcome = context.active.submit(Command::RemoveGroup(id)).await?;
    match Some(outcome.errno).filter(|errno| *errno != 0).map(Errno::from_raw_os_error) {
        None => return Ok(()),
        Some(Errno::XDEV) => census(context).await,
        Some(errno) => return Err(Fault::Refused(errno, outcome.reason).into()),
    }
    let group = || context.active.with(|coordinator| coordinator.group_status(id));
    if group()?.is_some_and(|group| group.files == 0 && group.drain_problem.is_empty()) {
        carry_out(
            context,
            0,
            (0..context.shard_count()?).map(|shard| (shard, StepKind::RemoveGroup(id))).collect(),
        )
        .await?;
    }
    let reason =
        format!("group {id} still has files, or a shard does not answer; wait for `cpfs group drain {id}`");
    group()?.map_or(Ok(()), |_| Err(Failure::Refused(reason)))
}
