//! Reserving and returning quota. `parts::quota` defines the terms.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cpfs_proto::reply::Answer;
use cpfs_proto::request::Operation;
use cpfs_proto::{Retry, Usage};
use rustix::io::Errno;
use tokio::time::{sleep, timeout};

use super::flush::flush_all;
use crate::failure::{Failure, Fallible};
use crate::metadata::{request, space};
use crate::mount::Mount;
use crate::state::State;

/// A file that is not flushed by now is on a group that is down, and must not hold up the others' writes.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(10);

/// The volume's use, with this client's unflushed writes counted in.
pub async fn usage(mount: &Mount) -> Fallible<Usage> {
    let Some(Answer::Usage(usage)) = request(mount, Operation::GetUsage(true)).await?.answer else {
        return Err(Failure::wrong_answer());
    };
    let free_bytes = usage.free_bytes.saturating_sub(mount.state().quota.unflushed_bytes());
    Ok(Usage { free_bytes, ..usage })
}

/// Reserves room for more bytes. The caller must not hold any file's write mutex.
pub async fn make_room(mount: &Arc<Mount>, bytes: u64) -> Fallible {
    match reserve(mount, bytes).await {
        Err(failure) if failure.is(Errno::DQUOT) || is_being_freed(&failure) => {}
        outcome => return outcome,
    }
    tracing::debug!(bytes, "the quota is short, so every file is flushed");
    // A flush turns estimates into true figures, and lets deleted files go.
    let own_mount = mount.clone();
    let flushing =
        mount.stopped.clone().run_until_cancelled_owned(async move { flush_all(&own_mount).await });
    timeout(FLUSH_TIMEOUT, tokio::spawn(flushing)).await.ok();
    let first_refused = Instant::now();
    while first_refused.elapsed() < space::LONGEST_WAIT {
        let is_letting_go = mount.state().let_go_of_deleted(first_refused);
        match reserve(mount, bytes).await {
            Err(failure) if is_being_freed(&failure) || (failure.is(Errno::DQUOT) && is_letting_go) => {}
            outcome => return outcome,
        }
        tracing::debug!(bytes, waited = ?first_refused.elapsed(), "waiting for the quota of deleted files");
        sleep(space::PAUSE).await;
    }
    Err(Failure::new(Errno::DQUOT, "deleted files did not leave enough of the quota in time"))
}

fn is_being_freed(failure: &Failure) -> bool {
    failure.retry() == Some(Retry::SpaceBeingFreed)
}

async fn reserve(mount: &Mount, bytes: u64) -> Fallible {
    let _reserving = mount.reserving.lock().await;
    let Some(shortfall) = mount.state().quota.shortfall(bytes) else { return Ok(()) };
    let reply = request(mount, Operation::Reserve(shortfall.request)).await?;
    let Some(Answer::ReservedBytes(granted_bytes)) = reply.answer else {
        return Err(Failure::wrong_answer());
    };
    mount.state().quota.note_granted(&shortfall, granted_bytes);
    Ok(())
}

/// Lets other clients have what has been flushed, and everything once nothing is being written.
pub fn return_surplus(mount: &Mount, state: &mut State) {
    let Ok(_reserving) = mount.reserving.try_lock() else { return };
    // A write that is waiting for its lease must still have its reservation when it gets there.
    if !state.write_back.has_leases() && !state.write_back.has_calls() {
        state.quota.note_idle();
    }
    if let Some(reserve) = state.quota.take_surplus() {
        drop(state.send(Operation::Reserve(reserve)));
    }
}
