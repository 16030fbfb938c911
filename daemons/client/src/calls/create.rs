//! A call of `create`. It is deferred if it is one of a run, and committed otherwise.

use std::time::Instant;

use cpfs_layout::InodeNumber;
use cpfs_proto::mutation::Change;
use cpfs_proto::request::Operation;
use cpfs_proto::{Create, FileKind};
use rustix::io::Errno;

use super::lookup::{handed_out_by, take_found};
use crate::failure::Fallible;
use crate::metadata::space::with_space;
use crate::metadata::{after_deferred, await_deferred, mutate, request};
use crate::mount::Mount;
use crate::state::{CreatePlan, Found, Preallocation};

/// Makes a file of any kind.
pub async fn create(mount: &Mount, create: Create) -> Fallible<Found> {
    let found = match plan(mount, &create).await? {
        CreatePlan::Deferred(found) => found,
        // Its name may lead elsewhere by now, or nowhere.
        CreatePlan::Inherited(inode) => match request(mount, Operation::Hold(inode.0)).await {
            Ok(held) => mount.state().hand_out(handed_out_by(&held)?, false)?,
            Err(failure) if failure.is(Errno::STALE) => commit(mount, create, None).await?,
            Err(failure) => return Err(failure),
        },
        CreatePlan::Commit(preallocation) => commit(mount, create, preallocation).await?,
    };
    mount.state().evictions.note_new_file(InodeNumber(found.attributes.inode), Instant::now());
    Ok(found)
}

async fn plan(mount: &Mount, create: &Create) -> Fallible<CreatePlan> {
    if !create.write || create.anonymous || FileKind::of_mode(create.mode) != Some(FileKind::File) {
        return Ok(CreatePlan::Commit(None));
    }
    if let Some(plan) = mount.state().begin_create(create)? {
        return Ok(plan);
    }
    after_deferred(mount, |state| state.plan_create(create)).await
}

async fn commit(mount: &Mount, create: Create, preallocation: Option<Preallocation>) -> Fallible<Found> {
    let directory = create.directory();
    let name = create.name.clone();
    // `spares` is how many inodes to preallocate.
    let spares = preallocation.as_ref().map_or(0, |preallocation| preallocation.count);
    let change = Change::Create(Create { spares, ..create });
    let reply = with_space(mount, || mutate(mount, change.clone())).await?;
    mount.state().keep_preallocated(preallocation.map(|preallocation| preallocation.template), &reply);
    if let Some(inode) = reply.handed_out() {
        mount.state().adopt_lease(inode)?;
    }
    take_found(mount, &reply, directory, &name).await
}

/// Waits until a file's deferred create is staged or committed, as close must. If the create is undone instead, the
/// file's handles have failed by then.
pub(super) async fn await_staged(mount: &Mount, inode: InodeNumber) {
    let staging = match mount.state().deferred.create_of(inode) {
        Some(create) => create.staging(),
        None => return,
    };
    let is_staged = match staging {
        Some(staging) => staging.await,
        None => false,
    };
    if !is_staged {
        await_deferred(mount).await;
    }
}
