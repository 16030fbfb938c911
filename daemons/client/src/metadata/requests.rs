//! Sending a request, and sending it again when the server cannot do it yet.

use std::time::Duration;

use cpfs_proto::mutation::Change;
use cpfs_proto::request::Operation;
use cpfs_proto::{Mutation, Reply, Time};
use rustix::io::Errno;
use tokio::time::sleep;

use super::ordering::{after_deferred, after_deferred_unless};
use crate::current_call::{CallNumber, is_unobserved};
use crate::failure::Fallible;
use crate::kernel::Kernel;
use crate::mount::Mount;
use crate::state::State;

/// A request waits this long after another's lease or transaction was in its way.
pub const RETRY_PAUSE: Duration = Duration::from_millis(10);

/// Sends a request, and again for as long as the session has too many. The caller gets any EAGAIN.
pub async fn request(mount: &Mount, operation: Operation) -> Fallible<Reply> {
    loop {
        let reply = after_deferred(mount, |state| state.send(operation.clone())).await;
        match reply.await {
            Err(failure) if failure.is_overload() => tracing::debug!("the session has too many requests"),
            outcome => return outcome,
        }
        sleep(RETRY_PAUSE).await;
    }
}

/// The same, but it also follows redirects, and asks again after any other EAGAIN. `operation` makes each attempt.
pub async fn request_with_retries(mount: &Mount, operation: impl Fn(&State) -> Operation) -> Fallible<Reply> {
    loop {
        let send = |state: &mut State| {
            let operation = operation(state);
            let destination = state.route(&operation);
            (destination, state.send_to(destination.shard, operation))
        };
        let can_overtake = |state: &mut State| state.can_overtake_deferred(&operation(state));
        let (destination, reply) = after_deferred_unless(mount, can_overtake, send).await;
        let shard = destination.shard;
        let is_redirected = || {
            let state = mount.state();
            state.route(&operation(&state)).shard != shard
        };
        let failure = match reply.await {
            Ok(reply) => return Ok(reply),
            Err(failure) => failure,
        };
        if failure.retry().is_some() && is_redirected() {
            continue;
        }
        if failure.is_transient() {
            tracing::debug!(shard, retry = ?failure.retry(), "a request must be sent again");
            sleep(RETRY_PAUSE).await;
            continue;
        }
        // Holding a directory that has been removed keeps only its first partition.
        if failure.is(Errno::STALE) && shard != destination.home && !mount.state().sessions.is_dead() {
            return Err(failure.shown_as(Errno::NOENT));
        }
        return Err(failure);
    }
}

/// Has the server commit a change, unless a predecessor has done so for the same call.
pub async fn mutate(mount: &Mount, change: Change) -> Fallible<Reply> {
    {
        let mut state = mount.state();
        if let Some(outcome) = state.interrupted.take_outcome(CallNumber::current(), &change) {
            return outcome;
        }
        state.runs.note_change(&change);
    }
    let takes_names = matches!(change, Change::Remove(_) | Change::Rename(_));
    let mutation = |state: &State| {
        let mut mutation =
            Mutation { now: Some(Time::now()), change: Some(change.clone()), ..Mutation::default() };
        if takes_names {
            mutation.sessions = state.sessions.numbers_if_several().collect();
        }
        Operation::Mutation(mutation)
    };
    let outcome = request_with_retries(mount, mutation).await;
    if is_unobserved() {
        evict_names_of(&*mount.kernel, &change);
        if let Ok(reply) = &outcome {
            forget_attributes_in(&*mount.kernel, reply);
        }
    }
    outcome
}

/// Has the kernel drop the names that a change touched, and their directories' attributes.
fn evict_names_of(kernel: &dyn Kernel, change: &Change) {
    let names = match change {
        Change::Remove(remove) => vec![(remove.directory, &remove.name)],
        Change::Rename(rename) => {
            vec![(rename.from_directory, &rename.from_name), (rename.to_directory, &rename.to_name)]
        }
        Change::Link(entry) => vec![(entry.directory, &entry.name)],
        _ => Vec::new(),
    };
    for (directory, name) in names {
        kernel.forget_attributes(directory);
        drop(kernel.evict_name(directory, name.clone()));
    }
}

/// Has the kernel forget the attributes of each inode that a reply tells of.
pub fn forget_attributes_in(kernel: &dyn Kernel, reply: &Reply) {
    for record in reply.inodes.iter().filter_map(|fact| fact.inode.as_ref()) {
        kernel.forget_attributes(record.number);
    }
}
