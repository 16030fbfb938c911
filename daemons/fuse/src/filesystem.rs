//! FUSE's calls, each handed to the client.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use cpfs_client::{
    Access, Client, Create, Errno, FileKind, LockKind, Rename, RenameMode, SetAttributes, SetXattr,
};
use fuser::*;
use rustix::fs::{FallocateFlags, Mode, XattrFlags};

use crate::convert::{self, BLOCK_BYTES, NO_TIME, bytes};
use crate::dispatch::{Adapter, done, entry, sized};
use crate::opening::{self, ACCESS_ACL};
use crate::writing::{self, Write, file_handle, handle_id};
use crate::{caller, locking, privileges};

const MOST_WRITE_BYTES: u32 = 1 << 20;
const BACKGROUND_CALLS: u16 = 64;
const SEEK_DATA: i32 = 3;

impl Adapter {
    fn new_file(&self, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, owner: Owner) -> Create {
        Create {
            directory: self.inode(parent),
            name: bytes(name),
            mode,
            umask,
            uid: owner.uid,
            gid: owner.gid,
            ..Create::default()
        }
    }

    fn make(&self, call: (&'static str, &Request), create: Create, reply: ReplyEntry) {
        self.run(call, reply, |client| async move { client.create(create).await }, entry);
    }

    fn make_and_open(&self, request: &Request, create: Create, flags: i32, reply: ReplyCreate) {
        let flags = convert::open_flags(flags);
        let create = Create { write: convert::access(flags).write, ..create };
        self.run(
            ("create", request),
            reply,
            |client| opening::create(client, create, flags, request.pid()),
            move |reply, (found, opened)| {
                // The two share one lifetime. The client soon has the attributes forgotten; see `NO_TIME` for why.
                let lifetime = found.name_lifetime.min(found.attributes.lifetime);
                let (attributes, handle) =
                    (convert::attributes(&found.attributes), file_handle(opened, flags));
                reply.created(&lifetime, &attributes, Generation(0), handle, convert::opened(opened, flags));
            },
        );
    }

    fn remove(
        &self,
        call: (&'static str, &Request),
        parent: INodeNo,
        name: &OsStr,
        is_directory: bool,
        reply: ReplyEmpty,
    ) {
        let (directory, name) = (self.inode(parent), bytes(name));
        self.run(
            call,
            reply,
            |client| async move { client.remove(directory, name, is_directory).await },
            done,
        );
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let needed = InitFlags::FUSE_POSIX_LOCKS
            | InitFlags::FUSE_FLOCK_LOCKS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK;
        let wanted = InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        let lacking = |flags| io::Error::other(format!("this kernel's FUSE lacks {flags:?}"));
        let (Version(major, minor), offered) = (config.kernel_abi(), config.capabilities());
        let chosen = needed | wanted & offered;
        config.add_capabilities(chosen).map_err(lacking)?;
        self.kernel.shake_hands(((major, minor), offered.bits()));
        config.set_max_write(MOST_WRITE_BYTES).ok();
        config.set_max_background(BACKGROUND_CALLS).ok();
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (directory, name) = (self.inode(parent), bytes(name));
        self.run(
            ("lookup", request),
            reply,
            |client| async move { client.lookup(directory, name).await },
            entry,
        );
    }

    fn forget(&self, _: &Request, node: INodeNo, references: u64) {
        self.client.forget(self.inode(node), references);
    }

    fn getattr(&self, request: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let inode = self.inode(node);
        self.run_killable(
            ("getattr", request, node),
            reply,
            |client| async move { client.attributes(inode).await },
            |reply, attributes| {
                reply.attr(&attributes.lifetime, &convert::attributes(&attributes));
            },
        );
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
        let (atime, mtime) = (atime.map(convert::time), mtime.map(convert::time));
        let uid_of_caller = request.uid();
        let set = SetAttributes { inode: self.inode(node), mode, uid, gid, size, atime, mtime };
        let call = |client: Arc<Client>| async move {
            handle.map_or(Ok(()), |handle| client.require_unbroken(handle_id(handle)))?;
            client
                .set_attributes(privileges::with_drop(&client, set, drops_privileges, uid_of_caller).await?)
                .await
        };
        self.run_killable(("setattr", request, node), reply, call, |reply, attributes| {
            reply.attr(&NO_TIME, &convert::attributes(&attributes))
        });
    }

    fn readlink(&self, request: &Request, node: INodeNo, reply: ReplyData) {
        let inode = self.inode(node);
        self.run(
            ("readlink", request),
            reply,
            |client| async move { client.read_link(inode).await },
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
        self.make(
            ("mknod", request),
            Create { device, ..self.new_file(parent, name, mode, umask, owner) },
            reply,
        );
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
        self.make(
            ("mkdir", request),
            self.new_file(parent, name, FileKind::Directory as u32 | mode, umask, owner),
            reply,
        );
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
        let link = self.new_file(parent, name, FileKind::Symlink as u32 | 0o777, 0, owner);
        self.make(("symlink", request), Create { target: bytes(target), ..link }, reply);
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
        self.make_and_open(request, self.new_file(parent, name, mode, umask, owner), flags, reply);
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
        self.make_and_open(
            request,
            Create { anonymous: true, ..self.new_file(parent, OsStr::new(""), mode, umask, owner) },
            flags,
            reply,
        );
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(("unlink", request), parent, name, false, reply);
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(("rmdir", request), parent, name, true, reply);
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
        let (from_directory, to_directory) = (self.inode(parent), self.inode(new_parent));
        let rename = Rename {
            from_directory,
            from_name: bytes(name),
            to_directory,
            to_name: bytes(new_name),
            mode: mode.into(),
        };
        self.run(("rename", request), reply, |client| async move { client.rename(rename).await }, done);
    }

    fn link(&self, request: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (inode, directory, name) = (self.inode(node), self.inode(parent), bytes(name));
        self.run(
            ("link", request),
            reply,
            |client| async move { client.link(inode, directory, name).await },
            entry,
        );
    }

    fn open(&self, request: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let flags = convert::open_flags(flags.0);
        let open = self.retrying.clone().open(
            self.client.clone(),
            request.pid(),
            self.inode(node),
            convert::access(flags),
        );
        self.run(
            ("open", request),
            reply,
            |_| open,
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
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let handle = handle_id(handle);
        self.run_killable(
            ("read", request, node),
            reply,
            |client| async move { client.read(handle, offset, size).await },
            |reply, bytes| reply.data(&bytes),
        );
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
        let write = Write {
            inode: self.inode(node),
            handle,
            offset,
            bytes: data.into(),
            reasons,
            flags: convert::open_flags(flags.0),
        };
        self.run_killable(
            ("write", request, node),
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
        let (inode, handle) = (self.inode(node), handle_id(handle));
        self.run_killable(
            ("flush", request, node),
            reply,
            |client| async move { client.flush(handle).await.and(client.unlock_owner(inode, owner.0).await) },
            done,
        );
    }

    fn release(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.run(
            ("release", request),
            reply,
            |client| async move { client.release(handle_id(handle)).await },
            done,
        );
    }

    fn fsync(&self, request: &Request, node: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.run_killable(
            ("fsync", request, node),
            reply,
            |client| async move { client.fsync(handle_id(handle)).await },
            done,
        );
    }

    fn opendir(&self, request: &Request, node: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let access = Access { read: false, write: false };
        let open = self.retrying.clone().open(self.client.clone(), request.pid(), self.inode(node), access);
        self.run(
            ("opendir", request),
            reply,
            |_| open,
            |reply, opened| reply.opened(FileHandle(opened.handle.0), FopenFlags::empty()),
        );
    }

    fn readdir(&self, request: &Request, _: INodeNo, handle: FileHandle, after: u64, reply: ReplyDirectory) {
        self.run(
            ("readdir", request),
            reply,
            |client| async move { client.list(handle_id(handle), after).await },
            |mut reply, page| {
                for listed in page.entries() {
                    if reply.add(
                        INodeNo(listed.inode),
                        listed.cookie,
                        convert::file_type(listed.kind),
                        OsStr::from_bytes(&listed.name),
                    ) {
                        break;
                    }
                }
                reply.ok();
            },
        );
    }

    fn releasedir(&self, request: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.run(
            ("releasedir", request),
            reply,
            |client| async move { client.release(handle_id(handle)).await },
            done,
        );
    }

    fn fsyncdir(&self, request: &Request, node: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let inode = self.inode(node);
        self.run_killable(
            ("fsyncdir", request, node),
            reply,
            |client| async move { client.sync_names(inode).await },
            done,
        );
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.run(
            ("statfs", request),
            reply,
            |client| async move { client.usage().await },
            |reply, usage| {
                let (blocks, free) = (usage.total_bytes / BLOCK_BYTES, usage.free_bytes / BLOCK_BYTES);
                // Inodes have no limit of their own.
                let (free_inodes, block) = (u64::from(u32::MAX), BLOCK_BYTES as u32);
                reply.statfs(
                    blocks,
                    free,
                    free,
                    usage.inodes.saturating_add(free_inodes),
                    free_inodes,
                    block,
                    255,
                    block,
                );
            },
        );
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
        let (flags, uid, gid, thread) =
            (XattrFlags::from_bits_truncate(flags as u32), request.uid(), request.gid(), request.pid());
        let mut set = SetXattr {
            inode: self.inode(node),
            name: bytes(name),
            value: Some(value.to_vec().into()),
            must_be_new: flags.contains(XattrFlags::CREATE),
            must_exist: flags.contains(XattrFlags::REPLACE),
            clear_setgid: false,
        };
        let call = |client: Arc<Client>| async move {
            if set.name == ACCESS_ACL && uid != Some(0) {
                let file = client.attributes(set.inode).await?;
                set.clear_setgid = file.mode & Mode::SGID.bits() != 0
                    && gid != Some(file.gid)
                    && !caller::has_supplementary_group(thread, file.gid);
            }
            client.set_xattr(set).await
        };
        self.run(("setxattr", request), reply, call, done);
    }

    fn getxattr(&self, request: &Request, node: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let (inode, name) = (self.inode(node), bytes(name));
        self.run(
            ("getxattr", request),
            reply,
            |client| async move { client.xattr(inode, &name).await },
            sized(room),
        );
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        let (inode, is_root) = (self.inode(node), request.uid() == Some(0));
        self.run(
            ("listxattr", request),
            reply,
            |client| async move { client.xattr_names(inode).await },
            move |reply, names| {
                let visible = names.iter().filter(|name| is_root || !name.starts_with(b"trusted."));
                sized(room)(reply, visible.flat_map(|name| name.iter().copied().chain([0])).collect());
            },
        );
    }

    fn removexattr(&self, request: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let set = SetXattr { inode: self.inode(node), name: bytes(name), ..SetXattr::default() };
        self.run(("removexattr", request), reply, |client| async move { client.set_xattr(set).await }, done);
    }

    fn getlk(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        reply: ReplyLock,
    ) {
        let (handle, lock) = (handle_id(handle), convert::lock(owner, first, last, kind, pid));
        self.run(
            ("getlk", request),
            reply,
            |client| async move { client.test_lock(handle, lock?).await },
            |reply, held| match held {
                Some(held) => reply.locked(held.first, held.last, convert::lock_kind(held.kind()), held.pid),
                None => reply.locked(0, 0, convert::lock_kind(LockKind::Unlock), 0),
            },
        );
    }

    fn setlk(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        wait: bool,
        reply: ReplyEmpty,
    ) {
        let (handle, lock, thread) =
            (handle_id(handle), convert::lock(owner, first, last, kind, pid), request.pid());
        let call = |client| async move { locking::set_lock(client, handle, lock?, wait, thread).await };
        self.run(("setlk", request), reply, call, done);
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
        let (mode, zeroing) = (
            FallocateFlags::from_bits_retain(mode as u32),
            FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE,
        );
        if !(zeroing | FallocateFlags::KEEP_SIZE).contains(mode) {
            return reply.error(fuser::Errno::EOPNOTSUPP);
        }
        let (range, grow, zero) = (
            offset..offset.saturating_add(length),
            !mode.contains(FallocateFlags::KEEP_SIZE),
            mode.intersects(zeroing),
        );
        let (inode, kernel, is_unprivileged) =
            (self.inode(node), self.kernel.clone(), request.uid() != Some(0));
        let call = |client: Arc<Client>| async move {
            client.require_unbroken(handle_id(handle))?;
            privileges::drop_for_write(&client, &kernel, inode, is_unprivileged).await?;
            client.allocate(handle_id(handle), range, grow, zero).await
        };
        self.run_killable(("fallocate", request, node), reply, call, done);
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
        let call = |client: Arc<Client>| async move {
            let (handle, offset) = (handle_id(handle), u64::try_from(offset).map_err(|_| Errno::NXIO)?);
            if whence == SEEK_DATA {
                client.seek_data(handle, offset).await
            } else {
                client.seek_hole(handle, offset).await
            }
        };
        self.run_killable(("lseek", request, node), reply, call, |reply, offset| reply.offset(offset as i64));
    }
}
