//! FUSE's calls, each handed to the client.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use cpfs_client::{
    Access, Client, Create, Errno, FileKind, Kernel, LockKind, Rename, RenameMode, Result, SetAttributes,
    SetXattr,
};
use fuser::*;
use rustix::fs::{FallocateFlags, XattrFlags};

use crate::caller::Caller;
use crate::convert::{self, NO_TIME, bytes};
use crate::dispatch::{Adapter, Call, call_number, done, sized};
use crate::locking::Locking;
use crate::stale_names::Kind;
use crate::writing::{self, Write, file_handle, handle_id};
use crate::{background, opening, privileges};

const MOST_WRITE_BYTES: u32 = 1 << 20;
const SEEK_DATA: i32 = 3;

fn new_file(call: Call, name: &OsStr, mode: u32, umask: u32, owner: Owner) -> Create {
    Create {
        directory: call.inode,
        name: bytes(name),
        mode,
        umask,
        uid: owner.uid,
        gid: owner.gid,
        ..Create::default()
    }
}

impl Adapter {
    /// ESTALE if the kernel may have reached the call's inode by a stale name, or has one of these.
    fn admit(&self, call: Call, kind: Kind, names: &[(u64, &Bytes)]) -> Result {
        self.stale_names.admit(&self.client, call, kind, &[call.inode], names)
    }

    fn make(&self, call: Call, create: Create, reply: ReplyEntry) {
        // bind does not walk its path again after ESTALE.
        let is_socket = FileKind::of_mode(create.mode) == Some(FileKind::Socket);
        let admitted = if is_socket { Ok(()) } else { self.admit(call, Kind::Make, &[]) };
        let work = |client: Arc<Client>| async move {
            admitted?;
            client.create(create).await
        };
        self.run(call, reply, work, self.entry());
    }

    fn make_and_open(&self, call: Call, caller: Caller, create: Create, flags: i32, reply: ReplyCreate) {
        let flags = convert::open_flags(flags);
        let create = Create { write: convert::access(flags).write, ..create };
        let admitted = self.admit(call, Kind::Create, &[]);
        let stale_names = self.stale_names.clone();
        let work = |client| async move {
            admitted?;
            let made = opening::create(client, create, flags, caller).await;
            if matches!(made, Err(Errno::STALE)) {
                stale_names.send_back(call.thread, Kind::Create, None);
            }
            made
        };
        let numbering = self.numbering;
        self.run(call, reply, work, move |reply, (found, opened)| {
            // The two share one lifetime. The client soon has the attributes forgotten; see `NO_TIME` for why.
            let lifetime = found.name_lifetime.min(found.attributes.lifetime);
            let attributes = convert::attributes(&found.attributes, numbering);
            let handle = file_handle(opened, flags);
            reply.created(&lifetime, &attributes, Generation(0), handle, convert::opened(opened, flags));
        });
    }

    fn remove(&self, call: Call, name: &OsStr, is_directory: bool, reply: ReplyEmpty) {
        let name = bytes(name);
        let admitted = self.admit(call, Kind::Remove, &[(call.inode, &name)]);
        let work = |client: Arc<Client>| async move {
            admitted?;
            client.remove(call.inode, name, is_directory).await
        };
        self.run(call, reply, work, done);
    }

    /// The kernel looks up `.` and `..` only for a file handle, whose inode it may not have.
    fn follow_handle(&self, call: Call, node: INodeNo, is_parent: bool, reply: ReplyEntry) {
        let work = |client: Arc<Client>| async move {
            if is_parent {
                return client.hold_parent(call.inode).await;
            }
            let inode = client.find_full_number(node.0).await?;
            // The root has a number of its own.
            if inode == client.root() { Err(Errno::STALE) } else { client.hold(inode).await }
        };
        self.run(call, reply, work, self.entry());
    }

    fn locking(&self, call: Call, handle: FileHandle, wait: bool) -> Locking {
        Locking {
            call,
            handle: handle_id(handle),
            wait,
            waiting: self.waiting.clone(),
            terms: self.numbering.terms,
        }
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let Version(major, minor) = config.kernel_abi();
        let offered = config.capabilities();
        let lacking = |flags| io::Error::other(format!("this kernel's FUSE lacks {flags:?}"));
        config.add_capabilities(self.numbering.terms.flags(offered)).map_err(lacking)?;
        self.kernel.shake_hands(((major, minor), offered.bits()));
        config.set_max_write(MOST_WRITE_BYTES).ok();
        config.set_max_background(background::USUAL_LIMIT).ok();
        Ok(())
    }

    /// EAGAIN has fuser ask again, for a call whose handler has not listed it yet.
    fn interrupt(&self, _: &Request, id: RequestId) -> std::result::Result<(), fuser::Errno> {
        if self.waiting.interrupt(call_number(id)) { Ok(()) } else { Err(fuser::Errno::EAGAIN) }
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let call = self.reading("lookup", request, parent);
        if name == "." || name == ".." {
            return self.follow_handle(call, parent, name == "..", reply);
        }
        let name = bytes(name);
        let stale_names = self.stale_names.clone();
        let work = |client| async move { stale_names.lookup(&client, call.thread, call.inode, name).await };
        self.run(call, reply, work, self.looked_up());
    }

    fn forget(&self, _: &Request, node: INodeNo, references: u64) {
        self.client.forget(self.inode(node), references);
    }

    fn getattr(&self, request: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let call = self.reading("getattr", request, node);
        let numbering = self.numbering;
        self.run(
            call,
            reply,
            |client| async move { client.attributes(call.inode).await },
            move |reply, file| reply.attr(&file.lifetime, &convert::attributes(&file, numbering)),
        );
    }

    fn statx(
        &self,
        request: &Request,
        node: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let call = self.reading("getattr", request, node);
        let numbering = self.numbering;
        let work = |client: Arc<Client>| async move {
            let file = client.attributes(call.inode).await?;
            Ok((file, client.birth_time(call.inode)?))
        };
        self.run(call, reply, work, move |reply, (file, birth_time)| {
            reply.statx(&file.lifetime, &convert::statx(&file, birth_time, numbering))
        });
    }

    fn setattr(
        &self,
        request: &Request,
        node: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drops_privileges: bool,
        reply: ReplyAttr,
    ) {
        let call = self.changing("setattr", request, node);
        let caller = Caller::of(request);
        let atime = atime.map(convert::time);
        let mtime = mtime.map(convert::time);
        let set = SetAttributes { inode: call.inode, mode, uid, gid, size, atime, mtime };
        let work = |client: Arc<Client>| async move {
            handle.map_or(Ok(()), |handle| client.require_unbroken(handle_id(handle)))?;
            client.set_attributes(privileges::with_drop(&client, set, drops_privileges, caller).await?).await
        };
        let numbering = self.numbering;
        self.run(call, reply, work, move |reply, file| {
            reply.attr(&NO_TIME, &convert::attributes(&file, numbering))
        });
    }

    fn readlink(&self, request: &Request, node: INodeNo, reply: ReplyData) {
        let call = self.reading("readlink", request, node);
        self.run(
            call,
            reply,
            |client| async move { client.read_link(call.inode).await },
            |reply, target| reply.data(&target),
        );
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let call = self.changing("mknod", request, parent);
        self.make(call, Create { device, ..new_file(call, name, mode, umask, owner) }, reply);
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let call = self.changing("mkdir", request, parent);
        self.make(call, new_file(call, name, FileKind::Directory as u32 | mode, umask, owner), reply);
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let call = self.changing("symlink", request, parent);
        let link = new_file(call, name, FileKind::Symlink as u32 | 0o777, 0, owner);
        self.make(call, Create { target: bytes(target), ..link }, reply);
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let call = self.changing("create", request, parent);
        self.make_and_open(call, Caller::of(request), new_file(call, name, mode, umask, owner), flags, reply);
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let call = self.changing("create", request, parent);
        let create = Create { anonymous: true, ..new_file(call, OsStr::new(""), mode, umask, owner) };
        self.make_and_open(call, Caller::of(request), create, flags, reply);
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(self.changing("unlink", request, parent), name, false, reply);
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(self.changing("rmdir", request, parent), name, true, reply);
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let mode = match flags {
            _ if flags.is_empty() => RenameMode::Replace,
            RenameFlags::RENAME_NOREPLACE => RenameMode::NoReplace,
            RenameFlags::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return reply.error(fuser::Errno::EINVAL),
        };
        let call = self.changing("rename", request, parent);
        let rename = Rename {
            from_directory: call.inode,
            from_name: bytes(name),
            to_directory: self.inode(new_parent),
            to_name: bytes(new_name),
            mode: mode.into(),
        };
        let directories = [rename.from_directory, rename.to_directory];
        let names = [(rename.from_directory, &rename.from_name), (rename.to_directory, &rename.to_name)];
        let admitted = self.stale_names.admit(&self.client, call, Kind::Rename, &directories, &names);
        let is_in_twin = directories.map(|directory| self.numbering.node(directory)) != [parent, new_parent];
        let kernel = self.kernel.clone();
        let work = |client: Arc<Client>| async move {
            admitted?;
            client.rename(rename.clone()).await?;
            if is_in_twin {
                // The kernel moves the twin's entries, and not the directory's own.
                drop(kernel.evict_name(rename.from_directory, rename.from_name));
                drop(kernel.evict_name(rename.to_directory, rename.to_name));
            }
            Ok(())
        };
        self.run(call, reply, work, done);
    }

    fn link(&self, request: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let call = self.changing("link", request, node);
        let directory = self.inode(parent);
        let name = bytes(name);
        let admitted = self.stale_names.admit(&self.client, call, Kind::Link, &[call.inode, directory], &[]);
        let work = |client: Arc<Client>| async move {
            admitted?;
            client.link(call.inode, directory, name).await
        };
        self.run(call, reply, work, self.entry());
    }

    fn open(&self, request: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let call = self.reading("open", request, node);
        let flags = convert::open_flags(flags.0);
        let admitted = self.admit(call, Kind::Open, &[]);
        self.run(
            call,
            reply,
            |client| async move { admitted.and_then(|()| opening::open(&client, call.inode, flags)) },
            move |reply, opened| reply.opened(file_handle(opened, flags), convert::opened(opened, flags)),
        );
    }

    fn read(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let call = self.reading("read", request, node).maybe_in_background(0);
        let handle = handle_id(handle);
        let work = |client: Arc<Client>| async move {
            // The kernel names an owner only when it passes the page cache by.
            match owner {
                Some(_) => client.read_direct(handle, offset, size).await,
                None => client.read(handle, offset, size).await,
            }
        };
        self.run(call, reply, work, |reply, bytes| reply.data(&bytes));
    }

    fn write(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        reasons: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let call = self.changing("write", request, node).maybe_in_background(data.len());
        let write = Write {
            inode: call.inode,
            handle,
            offset,
            bytes: data.into(),
            reasons,
            flags: convert::open_flags(flags.0),
            caller: Caller::of(request),
        };
        self.run(
            call,
            reply,
            |client| writing::write(client, self.kernel.clone(), write),
            ReplyWrite::written,
        );
    }

    fn flush(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        let call = self.changing("flush", request, node);
        let work = |client: Arc<Client>| async move {
            // The unlock takes its place at once. A caller that is killed meanwhile leaves its owner number to another.
            let unlock = client.unlock_owner(call.inode, owner.0);
            let (flushed, unlocked) = tokio::join!(client.flush(handle_id(handle)), unlock);
            flushed.and(unlocked)
        };
        self.run(call, reply, work, done);
    }

    fn release(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let call = self.changing("release", request, node).maybe_in_background(0);
        self.run(call, reply, |client| async move { client.release(handle_id(handle)).await }, done);
    }

    fn fsync(&self, request: &Request, node: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        let call = self.reading("fsync", request, node);
        self.run(call, reply, |client| async move { client.fsync(handle_id(handle)).await }, done);
    }

    fn opendir(&self, request: &Request, node: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let call = self.reading("opendir", request, node);
        let admitted = self.admit(call, Kind::Open, &[]);
        let access = Access { read: false, write: false };
        self.run(
            call,
            reply,
            |client| async move { admitted.and_then(|()| client.open(call.inode, access)) },
            |reply, opened| reply.opened(FileHandle(opened.handle.0), FopenFlags::empty()),
        );
    }

    fn readdir(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        after: u64,
        reply: ReplyDirectory,
    ) {
        let call = self.reading("readdir", request, node);
        let numbering = self.numbering;
        let work = |client: Arc<Client>| async move { client.list(handle_id(handle), after).await };
        self.run(call, reply, work, move |mut reply, page| {
            for listed in page.entries() {
                let kind = convert::file_type(listed.kind);
                if reply.add(
                    numbering.st_ino(listed.inode),
                    listed.cookie,
                    kind,
                    OsStr::from_bytes(&listed.name),
                ) {
                    break;
                }
            }
            reply.ok();
        });
    }

    fn releasedir(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        let call = self.changing("releasedir", request, node);
        self.run(call, reply, |client| async move { client.release(handle_id(handle)).await }, done);
    }

    fn fsyncdir(&self, request: &Request, node: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let call = self.reading("fsyncdir", request, node);
        self.run(call, reply, |client| async move { client.sync_names(call.inode).await }, done);
    }

    fn statfs(&self, request: &Request, node: INodeNo, reply: ReplyStatfs) {
        let call = self.reading("statfs", request, node);
        self.run(call, reply, |client| async move { client.usage().await }, convert::statfs);
    }

    fn setxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let call = self.changing("setxattr", request, node);
        let caller = Caller::of(request);
        let flags = XattrFlags::from_bits_truncate(flags as u32);
        let mut set = SetXattr {
            inode: call.inode,
            name: bytes(name),
            value: Some(value.to_vec().into()),
            must_be_new: flags.contains(XattrFlags::CREATE),
            must_exist: flags.contains(XattrFlags::REPLACE),
            clear_setgid: false,
        };
        let work = |client: Arc<Client>| async move {
            set.clear_setgid = privileges::clears_setgid(&client, &set, caller).await?;
            client.set_xattr(set).await
        };
        self.run(call, reply, work, done);
    }

    fn getxattr(&self, request: &Request, node: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let call = self.reading("getxattr", request, node);
        let name = bytes(name);
        self.run(call, reply, |client| async move { client.xattr(call.inode, &name).await }, sized(room));
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        let call = self.reading("listxattr", request, node);
        let caller = Caller::of(request);
        self.run(call, reply, |client| privileges::visible_xattrs(client, call.inode, caller), sized(room));
    }

    fn removexattr(&self, request: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let call = self.changing("removexattr", request, node);
        let set = SetXattr { inode: call.inode, name: bytes(name), ..SetXattr::default() };
        self.run(call, reply, |client| async move { client.set_xattr(set).await }, done);
    }

    fn getlk(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        reply: ReplyLock,
    ) {
        let lock = convert::lock(owner, first, last, kind, pid);
        self.run(
            self.reading("getlk", request, node),
            reply,
            |client| async move { client.test_lock(handle_id(handle), lock?).await },
            |reply, held| match held {
                Some(held) => reply.locked(held.first, held.last, convert::lock_kind(held.kind()), held.pid),
                None => reply.locked(0, 0, convert::lock_kind(LockKind::Unlock), 0),
            },
        );
    }

    fn setlk(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        wait: bool,
        reply: ReplyEmpty,
    ) {
        let call = self.changing("setlk", request, node);
        let locking = self.locking(call, handle, wait);
        let lock = convert::lock(owner, first, last, kind, pid);
        self.run(call, reply, |client| async move { locking.fcntl(client, lock?).await }, done);
    }

    fn flock(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        kind: i32,
        pid: u32,
        wait: bool,
        reply: ReplyEmpty,
    ) {
        let call = self.changing("setlk", request, node);
        let locking = self.locking(call, handle, wait);
        let lock = convert::lock(owner, 0, i64::MAX as u64, kind, pid);
        self.run(call, reply, |client| async move { locking.flock(client, lock?).await }, done);
    }

    fn fallocate(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let mode = FallocateFlags::from_bits_retain(mode as u32);
        let zeroing = FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE;
        if !(zeroing | FallocateFlags::KEEP_SIZE).contains(mode) {
            return reply.error(fuser::Errno::EOPNOTSUPP);
        }
        let call = self.changing("fallocate", request, node);
        let caller = Caller::of(request);
        let range = offset..offset.saturating_add(length);
        let grow = !mode.contains(FallocateFlags::KEEP_SIZE);
        let zero = mode.intersects(zeroing);
        let kernel = self.kernel.clone();
        let work = |client: Arc<Client>| async move {
            client.require_unbroken(handle_id(handle))?;
            privileges::drop_for_allocate(&client, &kernel, call.inode, caller).await?;
            client.allocate(handle_id(handle), range, grow, zero).await
        };
        self.run(call, reply, work, done);
    }

    /// The kernel asks only for SEEK_DATA and SEEK_HOLE.
    fn lseek(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let work = |client: Arc<Client>| async move {
            let handle = handle_id(handle);
            let offset = u64::try_from(offset).map_err(|_| Errno::NXIO)?;
            if whence == SEEK_DATA {
                client.seek_data(handle, offset).await
            } else {
                client.seek_hole(handle, offset).await
            }
        };
        self.run(self.reading("lseek", request, node), reply, work, |reply, offset| {
            reply.offset(offset as i64)
        });
    }
}
