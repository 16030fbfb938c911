//! One process takes over from another, on the same machine and in the same sessions. `parts::handover` defines
//! the terms.
//!
//! 1. The successor rebuilds inodes, handles and locks from the handover log. A file that had unsent bytes fails
//!    the handles that could have written them.
//! 2. It attaches, and repeats the mutations that were on their way under their old numbers. The server carries
//!    each out once, and the replies are kept for the calls that asked.
//! 3. Meanwhile it gives up the old write leases as failed, and any that those replies bring, so that the server
//!    fences and recovers their files. Until then it cannot say how long they are, and those who ask wait.
//! 4. It takes calls, the interrupted ones first.
//!
//! The log stays true throughout, so a successor that dies at any step is succeeded in the same way. One that comes
//! after the session has ended loses its locks and leases, like any client whose session has expired.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use cpfs_layout::InodeNumber;
use cpfs_net::transport::{Host, MetaEndpoints};
use cpfs_proto::mutation::Change;
use cpfs_proto::{EndWrites, Reply, SessionRow, WriteReport};
use futures::future::{join, join_all};

use super::lifecycle::start;
use crate::data::flush::flush_all;
use crate::data::pages::finish_overlays;
use crate::error::Error;
use crate::kernel::Kernel;
use crate::metadata::{await_deferred, mutate, space};
use crate::mount::Mount;
use crate::options::Options;
use crate::parts::handover::{Departure, HandoverLog, RepeatedMutation};
use crate::parts::sessions::ROOT_SHARD;
use crate::state::State;

/// Each process numbers its requests, Hellos and handles from a further multiple of this.
const NUMBERS_PER_PROCESS: u64 = 1 << 42;
/// The kernel repeats its calls before any other. One that has not come by now had been answered.
const REPEAT_TIMEOUT: Duration = Duration::from_secs(30);
const FILES_PER_MUTATION: usize = 512;

/// Step 1, which needs no server.
pub fn take_over(
    host: Arc<dyn Host>,
    options: Options,
    kernel: Arc<dyn Kernel>,
    mut log: HandoverLog,
) -> Result<Arc<Mount>, Error> {
    let Some(SessionRow { id: Some(id), predecessors }) = log.get(ROOT_SHARD.into()) else {
        return Err(io::Error::other("it names no session").into());
    };
    let predecessors = predecessors.saturating_add(1);
    log.put(ROOT_SHARD.into(), &SessionRow { id: Some(id.clone()), predecessors });
    let first_number = predecessors.saturating_mul(NUMBERS_PER_PROCESS);
    let mut state = State::new(&id, log, first_number, options.buffer_bytes, kernel);
    state.inherit()?;
    let meta = MetaEndpoints::new(&host, &options.meta)?;
    Ok(Mount::new(host, options, meta, id, state, space::waiter_for))
}

/// Steps 2 and 3. It waits for as long as the metadata service is down.
pub async fn resume(mount: &Arc<Mount>) {
    start(mount);
    let repeated = mount.state().interrupted.take_repeated();
    tracing::debug!(mutations = repeated.len(), "repeating a predecessor's mutations");
    let outcomes = repeated.into_iter().map(|RepeatedMutation { call, kind, reply }| async move {
        // The names may have changed by the time that the call comes.
        let outcome = reply.await.map(|reply| Reply { names: Vec::new(), ..reply });
        abandon_leases(mount).await;
        (call, kind, outcome)
    });
    // A reply may be waiting for a client that is itself waiting for one of the old leases.
    let (outcomes, ()) = join(join_all(outcomes), abandon_leases(mount)).await;
    for (call, kind, outcome) in outcomes {
        mount.state().interrupted.keep_outcome(call, kind, outcome);
    }
    mount.wait_for_session_lease(ROOT_SHARD).await.ok();
    mount.spawn(forget_unrepeated_calls(mount.clone()));
}

async fn forget_unrepeated_calls(mount: Arc<Mount>) {
    tokio::time::sleep(REPEAT_TIMEOUT).await;
    let mut state = mount.state();
    for call in state.interrupted.give_up() {
        state.finish_call(call);
    }
}

/// Step 3.
async fn abandon_leases(mount: &Mount) {
    let mut inodes = mount.state().leases_to_abandon();
    inodes.sort_by_key(|inode| inode.shard());
    for batch in in_batches(&inodes) {
        tracing::debug!(
            files = batch.len(),
            "giving up a predecessor's write leases, so that they are fenced"
        );
        let reports =
            batch.iter().map(|inode| WriteReport { inode: inode.0, written: None, failed: true }).collect();
        // It fails only with the session, which ends the leases too.
        mutate(mount, Change::EndWrites(EndWrites { reports })).await.ok();
    }
    mount.state().note_leases_abandoned(inodes);
}

/// Divides files, which are sorted by shard, among mutations.
fn in_batches(inodes: &[InodeNumber]) -> Vec<&[InodeNumber]> {
    let by_shard = inodes.chunk_by(|one, other| one.shard() == other.shard());
    by_shard.flat_map(|inodes| inodes.chunks(FILES_PER_MUTATION)).collect()
}

/// Makes all that was written durable, and then runs `exit`. The sessions stay for a successor.
pub async fn leave(mount: &Arc<Mount>, stop_calls: impl FnOnce(), exit: impl FnOnce()) {
    // Writing a mapping back takes calls.
    let written_back = {
        let mut state = mount.state();
        state.departure.advance_to(Departure::WritingBack);
        for inode in state.write_back.leased_files() {
            drop(state.write_back_owed_pages(inode));
        }
        state.evictions.of_all_files()
    };
    join_all(written_back).await;
    finish_overlays(mount).await;
    stop_calls();
    loop {
        flush_all(mount).await;
        await_deferred(mount).await;
        // With the mutex held to the end, no call that is under way can get any further.
        let mut state = mount.state();
        if !state.write_back.has_leases() && (state.deferred.is_empty() || state.sessions.is_dead()) {
            state.log.mend();
            return exit();
        }
    }
}
