//! Linking, removing and renaming, and making such changes durable.

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_proto::mutation::Change;
use cpfs_proto::{Entry, Remove, Rename, Reply};
use rustix::io::Errno;

use super::lookup::{bare_entry, take_found};
use crate::current_call::CallNumber;
use crate::failure::Fallible;
use crate::metadata::{after_deferred, await_deferred, forget_attributes_in, mutate, refresh};
use crate::mount::Mount;
use crate::parts::evictions::is_same_name;
use crate::state::Found;

pub async fn link(mount: &Mount, inode: InodeNumber, directory: InodeNumber, name: Bytes) -> Fallible<Found> {
    let entry = Entry { directory: directory.0, name: name.clone(), inode: inode.0 };
    let reply = mutate(mount, Change::Link(entry)).await?;
    take_found(mount, &reply, directory, &name).await
}

pub async fn remove(mount: &Mount, directory: InodeNumber, name: Bytes, is_directory: bool) -> Fallible {
    if !is_directory && mount.state().defer_unlink(directory, &name) {
        return Ok(());
    }
    // `claims` asks for the directory's delegation.
    let claims =
        !is_directory && after_deferred(mount, |state| state.unlink_wants_delegation(directory)).await;
    let entry = bare_entry(directory, name.clone());
    let remove = Change::Remove(Remove { directory: directory.0, name, is_directory, claims });
    let may_overtake = {
        let state = mount.state();
        !state.deferred.is_empty() || state.interrupted.has_mutated(CallNumber::current())
    };
    let reply = match mutate(mount, remove.clone()).await {
        // It may have reached the server before the unlinks that empty the directory.
        Err(failure) if failure.is(Errno::NOTEMPTY) && may_overtake => {
            await_deferred(mount).await;
            mutate(mount, remove).await?
        }
        outcome => outcome?,
    };
    correct_links(mount, &[entry], &reply);
    Ok(())
}

pub async fn rename(mount: &Mount, rename: Rename) -> Fallible {
    let names = [
        bare_entry(rename.to_directory(), rename.to_name.clone()),
        bare_entry(rename.from_directory(), rename.from_name.clone()),
    ];
    let reply = mutate(mount, Change::Rename(rename)).await?;
    correct_links(mount, &names, &reply);
    mount.state().follow_rename(&names);
    Ok(())
}

/// Follows a change that took names away. If another client had just changed one of them, the kernel lowers the
/// link count of the inode that it used to lead to, and not of the right one.
fn correct_links(mount: &Mount, names: &[Entry], reply: &Reply) {
    let is_affected = |old: &Entry| {
        let mut records = reply.inodes.iter().filter_map(|fact| fact.inode.as_ref());
        records.any(|record| record.number == old.inode) || names.iter().any(|name| is_same_name(old, name))
    };
    let former = mount.state().evictions.names_under_way(is_affected);
    if !former.is_empty() {
        forget_attributes_in(&*mount.kernel, reply);
    }
    for entry in former {
        mount.kernel.forget_attributes(entry.inode);
    }
}

/// fsync of a directory.
pub async fn sync_names(mount: &Mount, directory: InodeNumber) -> Fallible {
    // While another client has the delegation this one has no lease, and asking for one recalls it.
    if let Err(failure) = refresh(mount, directory).await
        && !failure.is(Errno::STALE)
    {
        return Err(failure);
    }
    after_deferred(mount, |state| state.require_committed(directory)).await
}
