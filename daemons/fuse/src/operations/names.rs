//! The calls that the kernel makes while it walks a path, or at the end of one.
//!
//! A path may have led through a stale name, so each of them goes through `stale_names.rs`. A method admits its
//! call at once, and returns a future that holds the rest of the work.

use std::ffi::OsStr;
use std::sync::Arc;

use bytes::Bytes;
use cpfs_client::{Access, Client, Create, Errno, FileKind, Found, Kernel, Rename, Result};
use cpfs_layout::InodeNumber;
use fuser::{INodeNo, Owner};
use rustix::fs::OFlags;

use super::answers::{Created, LookedUp, OpenHandle};
use super::stale_names::{CallKind, StaleNames};
use super::{convert, opening};
use crate::caller::Caller;
use crate::calls::Call;
use crate::kernel::KernelCaches;
use crate::terms::Numbering;

/// The system call that removes a name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Removal {
    Unlink,
    Rmdir,
}

/// The server of calls that rest on paths.
pub struct Names {
    stale_names: Arc<StaleNames>,
    kernel: Arc<KernelCaches>,
    numbering: Numbering,
}

impl Names {
    pub fn new(stale_names: Arc<StaleNames>, kernel: Arc<KernelCaches>, numbering: Numbering) -> Self {
        Self { stale_names, kernel, numbering }
    }

    pub fn lookup(
        &self,
        client: Arc<Client>,
        call: Call,
        name: Bytes,
    ) -> impl Future<Output = Result<LookedUp>> + use<> {
        let stale_names = self.stale_names.clone();
        async move { stale_names.lookup(&client, call.thread, call.inode, name).await }
    }

    /// Makes an inode of any kind, without opening it.
    pub fn make(
        &self,
        client: Arc<Client>,
        call: Call,
        create: Create,
    ) -> impl Future<Output = Result<Found>> + use<> {
        // bind does not walk its path again after ESTALE.
        let is_socket = FileKind::of_mode(create.mode) == Some(FileKind::Socket);
        let admitted = if is_socket { Ok(()) } else { self.admit(&client, call, CallKind::Make) };
        async move {
            admitted?;
            client.create(create).await
        }
    }

    /// Makes a file and opens it.
    pub fn create(
        &self,
        client: Arc<Client>,
        call: Call,
        caller: Caller,
        create: Create,
        flags: i32,
    ) -> impl Future<Output = Result<Created>> + use<> {
        let flags = convert::open_flags(flags);
        let create = Create { write: convert::access(flags).write, ..create };
        let admitted = self.admit(&client, call, CallKind::Create);
        let stale_names = self.stale_names.clone();
        async move {
            admitted?;
            let created = opening::create(client, create, flags, caller).await;
            if matches!(created, Err(Errno::STALE)) {
                stale_names.send_back(call.thread, CallKind::Create, None);
            }
            created
        }
    }

    pub fn open(
        &self,
        client: Arc<Client>,
        call: Call,
        flags: OFlags,
    ) -> impl Future<Output = Result<OpenHandle>> + use<> {
        let admitted = self.admit(&client, call, CallKind::Open);
        async move {
            admitted?;
            opening::open(&client, call.inode, flags)
        }
    }

    pub fn open_directory(
        &self,
        client: Arc<Client>,
        call: Call,
    ) -> impl Future<Output = Result<OpenHandle>> + use<> {
        let admitted = self.admit(&client, call, CallKind::Open);
        async move {
            admitted?;
            let opened = client.open(call.inode.0, Access { read: false, write: false })?;
            Ok(OpenHandle::of_directory(opened))
        }
    }

    /// Gives the call's inode another name.
    pub fn link(
        &self,
        client: Arc<Client>,
        call: Call,
        directory: InodeNumber,
        name: Bytes,
    ) -> impl Future<Output = Result<Found>> + use<> {
        let admitted = self.stale_names.admit(&client, call, CallKind::Link, &[call.inode, directory], &[]);
        async move {
            admitted?;
            client.link(call.inode.0, directory.0, name).await
        }
    }

    pub fn remove(
        &self,
        client: Arc<Client>,
        call: Call,
        name: Bytes,
        removal: Removal,
    ) -> impl Future<Output = Result> + use<> {
        let names = [(call.inode, &name)];
        let admitted = self.stale_names.admit(&client, call, CallKind::Remove, &[call.inode], &names);
        async move {
            admitted?;
            client.remove(call.inode.0, name, removal == Removal::Rmdir).await
        }
    }

    /// Renames. `nodes` are the IDs by which the kernel has named the two directories.
    pub fn rename(
        &self,
        client: Arc<Client>,
        call: Call,
        rename: Rename,
        nodes: [INodeNo; 2],
    ) -> impl Future<Output = Result> + use<> {
        let directories = [rename.from_directory(), rename.to_directory()];
        let names = [(rename.from_directory(), &rename.from_name), (rename.to_directory(), &rename.to_name)];
        let admitted = self.stale_names.admit(&client, call, CallKind::Rename, &directories, &names);
        let is_in_twin = directories.map(|directory| self.numbering.node(directory)) != nodes;
        let kernel = self.kernel.clone();
        async move {
            admitted?;
            client.rename(rename.clone()).await?;
            if is_in_twin {
                // The kernel moves the twin's entries, and not the directory's own.
                drop(kernel.evict_name(rename.from_directory, rename.from_name));
                drop(kernel.evict_name(rename.to_directory, rename.to_name));
            }
            Ok(())
        }
    }

    /// Gives ESTALE if the kernel may have reached the call's inode by a stale name.
    fn admit(&self, client: &Client, call: Call, kind: CallKind) -> Result {
        self.stale_names.admit(client, call, kind, &[call.inode], &[])
    }
}

/// The request to make an inode in the call's directory.
pub fn new_inode(call: Call, name: &OsStr, mode: u32, umask: u32, owner: Owner) -> Create {
    Create {
        directory: call.inode.0,
        name: convert::bytes(name),
        mode,
        umask,
        uid: owner.uid,
        gid: owner.gid,
        ..Create::default()
    }
}

/// Finds the inode that a file handle names by its node ID, and which the kernel may not have.
pub async fn find_by_handle(client: Arc<Client>, node: INodeNo) -> Result<Found> {
    let inode = client.find_full_number(node.0).await?;
    // The root has a node ID of its own.
    if inode == client.root() { Err(Errno::STALE) } else { client.hold(inode).await }
}
