//! Making a file's writes safe for a close, an unlock or an fsync. `parts::write_back::redo` defines the terms.

use std::sync::Arc;
use std::time::Instant;

use cpfs_layout::InodeNumber;
use cpfs_layout::levels::REDO_LOG;
use cpfs_net::striping::{DataError, redo};
use cpfs_proto::SettleRedo;
use futures::future::join_all;
use tokio_util::sync::CancellationToken;

use super::submit::{begin_write_out, fail};
use super::write_mutex::WriteGuard;
use crate::mount::Mount;
use crate::parts::write_back::{Lease, Position, Targets};
use crate::state::State;

/// One lease, as a task knows it that may outlast it.
struct Held {
    targets: Arc<Targets>,
    lost: CancellationToken,
}

impl Held {
    fn of(lease: &Lease) -> Self {
        Self { targets: lease.targets().clone(), lost: lease.loss() }
    }

    /// The lease, unless it has failed or ended.
    fn usable<'a>(&self, state: &'a mut State) -> Option<&'a mut Lease> {
        let lease = state.write_back.lease_mut(self.targets.inode())?;
        if lease.is_usable() && Arc::ptr_eq(lease.targets(), &self.targets) { Some(lease) } else { None }
    }

    /// Makes a call to the data servers. Returns `None` if it fails, which fails the lease, or if the lease is lost.
    async fn call<T>(&self, mount: &Mount, call: impl Future<Output = Result<T, DataError>>) -> Option<T> {
        let inode = self.targets.inode();
        // As with any write, the answer can be trusted only while the session is live.
        let trusted = async {
            let answer = call.await;
            mount.wait_for_session_lease(inode.shard()).await.ok();
            answer
        };
        match self.lost.run_until_cancelled(trusted).await? {
            Ok(answer) => Some(answer),
            Err(error) => {
                let mut state = mount.state();
                self.usable(&mut state)?;
                fail(&mut state, inode, error);
                None
            }
        }
    }
}

/// Makes all that has been written safe, with a redo record if one will do.
pub async fn sync_writes(mount: &Arc<Mount>, guard: &WriteGuard) {
    keep_record(mount, guard.inode()).await;
    make_safe(mount, guard.inode()).await;
}

/// Makes all that has been written safe, with no further redo record.
pub async fn make_safe(mount: &Arc<Mount>, inode: InodeNumber) {
    let is_needed = mount.state().write_back.lease(inode).is_some_and(Lease::has_unsafe_writes);
    if is_needed {
        settle(mount, inode).await;
    }
}

/// Writes everything in place, and settles the redo records.
pub async fn settle(mount: &Arc<Mount>, inode: InodeNumber) {
    let settling = begin_settling(mount, &mut mount.state(), inode);
    if let Some(settling) = settling {
        settling.await;
    }
}

/// The same, in a task of its own.
pub fn settle_in_background(mount: &Arc<Mount>, state: &mut State, inode: InodeNumber) {
    if let Some(settling) = begin_settling(mount, state, inode) {
        mount.spawn(settling);
    }
}

/// Returns `None` if no record was kept.
async fn keep_record(mount: &Arc<Mount>, inode: InodeNumber) -> Option<()> {
    let (held, position, mut record) = {
        let mut state = mount.state();
        let is_allowed = REDO_LOG.is_in(state.level);
        let lease = state.write_back.lease_mut(inode).filter(|_| is_allowed)?;
        let (position, record) = lease.begin_record(Instant::now())?;
        (Held::of(lease), position, record)
    };
    let map = &held.targets.all()[0].copy.map;
    record.stamp = record.stamp.map(|stamp| stamp.stored_as(map.inode()));
    let is_kept = held.call(mount, redo::keep(&mount.links, map, &record)).await?;

    let mut state = mount.state();
    let log = held.usable(&mut state)?.redo_mut();
    if !is_kept {
        log.note_declined(Instant::now());
        return None;
    }
    log.note_kept(position);
    if log.is_settling_due(Instant::now()) {
        settle_in_background(mount, &mut state, inode);
    }
    state.record_writer(inode);
    Some(())
}

/// Submits all that is dirty, and returns the rest of the work. Returns `None` if the file has no lease.
fn begin_settling(
    mount: &Arc<Mount>,
    state: &mut State,
    inode: InodeNumber,
) -> Option<impl Future<Output = ()> + use<>> {
    let completions = begin_write_out(mount, state, inode, 0..u64::MAX);
    let lease = state.write_back.lease_mut(inode)?;
    let position = lease.redo_mut().begin_settling();
    let held = Held::of(lease);
    let mount = mount.clone();
    Some(async move {
        join_all(completions).await;
        finish_settling(&mount, &held, position).await;
    })
}

/// All the writes up to a position have completed. Returns `None` if the lease has failed or ended.
async fn finish_settling(mount: &Mount, held: &Held, position: Position) -> Option<()> {
    let stamp = {
        let mut state = mount.state();
        let lease = held.usable(&mut state)?;
        if lease.redo().must_settle(position) { Some(lease.redo_stamp()) } else { None }
    };
    if let Some(stamp) = stamp {
        let map = &held.targets.all()[0].copy.map;
        let stamp = Some(stamp.stored_as(map.inode()));
        held.call(mount, redo::settle(&mount.links, map, SettleRedo { stamp, number: position.records }))
            .await?;
    }
    let mut state = mount.state();
    held.usable(&mut state)?.redo_mut().note_settled(position);
    state.record_writer(held.targets.inode());
    Some(())
}
