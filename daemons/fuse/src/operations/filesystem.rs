//! fuser's trait. Each method only decodes its call, and gives the dispatcher the work that answers it.

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::time::SystemTime;

use cpfs_client::{Create, Errno, FileKind, Rename, SetAttributes};
use fuser::*;

use super::adapter::Adapter;
use super::attributes::{self, Change};
use super::convert::{self, bytes};
use super::data::{self, Allocation, Write};
use super::handles::handle_id;
use super::locks::{LockRequest, LockStyle};
use super::names::{self, Removal, new_inode};
use crate::caller::Caller;
use crate::calls::call_number;

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.shake_hands(config)
    }

    /// EAGAIN has fuser ask again, for a call whose handler has not listed it yet.
    fn interrupt(&self, _: &Request, id: RequestId) -> Result<(), fuser::Errno> {
        if self.waiting.interrupt(call_number(id)) { Ok(()) } else { Err(fuser::Errno::EAGAIN) }
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let call = self.calls.reading("lookup", request, parent);
        let named = call.named(name);
        // The kernel looks up `.` and `..` only for a file handle.
        if name == "." {
            self.calls.run(named, reply, |client| names::find_by_handle(client, parent));
        } else if name == ".." {
            self.calls.run(named, reply, |client| async move { client.hold_parent(call.inode.0).await });
        } else {
            self.calls.run(named, reply, |client| self.names.lookup(client, call, bytes(name)));
        }
    }

    fn forget(&self, request: &Request, node: INodeNo, references: u64) {
        let call = self.calls.reading("forget", request, node);
        self.calls.run_unanswered(call, |client| client.forget(call.inode.0, references));
    }

    fn getattr(&self, request: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let call = self.calls.reading("getattr", request, node);
        self.calls.run(call, reply, |client| async move { client.attributes(call.inode.0).await });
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
        let call = self.calls.reading("getattr", request, node);
        self.calls.run(call, reply, |client| attributes::statx(client, call.inode));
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
        let call = self.calls.changing("setattr", request, node);
        let atime = atime.map(convert::time);
        let mtime = mtime.map(convert::time);
        let set = SetAttributes { inode: call.inode.0, mode, uid, gid, size, atime, mtime };
        let change = Change { set, handle, drops_privileges, caller: Caller::of(request) };
        self.calls.run(call, reply, |client| attributes::change(client, change));
    }

    fn readlink(&self, request: &Request, node: INodeNo, reply: ReplyData) {
        let call = self.calls.reading("readlink", request, node);
        self.calls.run(call, reply, |client| async move { client.read_link(call.inode.0).await });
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
        let call = self.calls.changing("mknod", request, parent);
        let create = Create { device, ..new_inode(call, name, mode, umask, owner) };
        self.calls.run(call.named(name), reply, |client| self.names.make(client, call, create));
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
        let call = self.calls.changing("mkdir", request, parent);
        let create = new_inode(call, name, FileKind::Directory as u32 | mode, umask, owner);
        self.calls.run(call.named(name), reply, |client| self.names.make(client, call, create));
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
        let call = self.calls.changing("symlink", request, parent);
        let mode = FileKind::Symlink as u32 | 0o777;
        let create = Create { target: bytes(target), ..new_inode(call, name, mode, 0, owner) };
        self.calls.run(call.named(name), reply, |client| self.names.make(client, call, create));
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
        let call = self.calls.changing("create", request, parent);
        let create = new_inode(call, name, mode, umask, owner);
        let work = |client| self.names.create(client, call, Caller::of(request), create, flags);
        self.calls.run(call.named(name), reply, work);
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
        let call = self.calls.changing("create", request, parent);
        let create = Create { anonymous: true, ..new_inode(call, OsStr::new(""), mode, umask, owner) };
        let work = |client| self.names.create(client, call, Caller::of(request), create, flags);
        self.calls.run(call, reply, work);
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let call = self.calls.changing("unlink", request, parent);
        let work = |client| self.names.remove(client, call, bytes(name), Removal::Unlink);
        self.calls.run(call.named(name), reply, work);
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let call = self.calls.changing("rmdir", request, parent);
        let work = |client| self.names.remove(client, call, bytes(name), Removal::Rmdir);
        self.calls.run(call.named(name), reply, work);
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
        let call = self.calls.changing("rename", request, parent);
        let named = call.renaming(name, new_name);
        let Some(mode) = convert::rename_mode(flags) else {
            return self.calls.refuse(named, reply, Errno::INVAL);
        };
        let rename = Rename {
            from_directory: call.inode.0,
            from_name: bytes(name),
            to_directory: self.calls.inode(new_parent).0,
            to_name: bytes(new_name),
            mode: mode.into(),
        };
        self.calls.run(named, reply, |client| self.names.rename(client, call, rename, [parent, new_parent]));
    }

    fn link(&self, request: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let call = self.calls.changing("link", request, node);
        let directory = self.calls.inode(parent);
        let work = |client| self.names.link(client, call, directory, bytes(name));
        self.calls.run(call.named(name), reply, work);
    }

    fn open(&self, request: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let call = self.calls.reading("open", request, node);
        self.calls.run(call, reply, |client| self.names.open(client, call, convert::open_flags(flags.0)));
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
        let call = self.calls.reading("read", request, node).maybe_in_background(0);
        self.calls.run(call, reply, |client| data::read(client, handle_id(handle), offset, size, owner));
    }

    fn write(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        reasons: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let call = self.calls.changing("write", request, node).maybe_in_background(bytes.len());
        let flags = convert::open_flags(flags.0);
        let caller = Caller::of(request);
        let write = Write { inode: call.inode, handle, offset, bytes: bytes.into(), reasons, flags, caller };
        self.calls.run(call, reply, |client| data::write(client, self.kernel.clone(), write));
    }

    fn flush(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        let call = self.calls.changing("flush", request, node);
        self.calls.run(call, reply, |client| data::flush(client, call.inode, handle_id(handle), owner));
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
        let call = self.calls.changing("release", request, node).maybe_in_background(0);
        self.calls.run(call, reply, |client| async move { client.release(handle_id(handle)).await });
    }

    fn fsync(&self, request: &Request, node: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        let call = self.calls.reading("fsync", request, node);
        self.calls.run(call, reply, |client| async move { client.fsync(handle_id(handle)).await });
    }

    fn opendir(&self, request: &Request, node: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let call = self.calls.reading("opendir", request, node);
        self.calls.run(call, reply, |client| self.names.open_directory(client, call));
    }

    fn readdir(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        after: u64,
        reply: ReplyDirectory,
    ) {
        let call = self.calls.reading("readdir", request, node);
        self.calls.run(call, reply, |client| async move { client.list(handle_id(handle), after).await });
    }

    fn releasedir(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        let call = self.calls.changing("releasedir", request, node);
        self.calls.run(call, reply, |client| async move { client.release(handle_id(handle)).await });
    }

    fn fsyncdir(&self, request: &Request, node: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let call = self.calls.reading("fsyncdir", request, node);
        self.calls.run(call, reply, |client| async move { client.sync_names(call.inode.0).await });
    }

    fn statfs(&self, request: &Request, node: INodeNo, reply: ReplyStatfs) {
        let call = self.calls.reading("statfs", request, node);
        self.calls.run(call, reply, |client| async move { client.usage().await });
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
        let call = self.calls.changing("setxattr", request, node);
        let set = attributes::new_xattr(call.inode, name, value, flags);
        let work = |client| attributes::set_xattr(client, set, Caller::of(request));
        self.calls.run(call.named(name), reply, work);
    }

    fn getxattr(&self, request: &Request, node: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let call = self.calls.reading("getxattr", request, node);
        let work = |client| attributes::get_xattr(client, call.inode, bytes(name), room);
        self.calls.run(call.named(name), reply, work);
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        let call = self.calls.reading("listxattr", request, node);
        let work = |client| attributes::list_xattrs(client, call.inode, Caller::of(request), room);
        self.calls.run(call, reply, work);
    }

    fn removexattr(&self, request: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let call = self.calls.changing("removexattr", request, node);
        let work = |client| attributes::remove_xattr(client, call.inode, bytes(name));
        self.calls.run(call.named(name), reply, work);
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
        let call = self.calls.reading("getlk", request, node);
        let lock = convert::lock(owner, first, last, kind, pid);
        self.calls.run(call, reply, |client| async move { client.test_lock(handle_id(handle), lock?).await });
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
        let lock = convert::lock(owner, first, last, kind, pid);
        let wanted = LockRequest { style: LockStyle::Fcntl, handle: handle_id(handle), lock, wait };
        self.set_lock(request, node, wanted, reply);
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
        let lock = convert::lock(owner, 0, i64::MAX as u64, kind, pid);
        let wanted = LockRequest { style: LockStyle::Flock, handle: handle_id(handle), lock, wait };
        self.set_lock(request, node, wanted, reply);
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
        let call = self.calls.changing("fallocate", request, node);
        let Some(allocation) = Allocation::new(offset, length, mode) else {
            return self.calls.refuse(call, reply, Errno::OPNOTSUPP);
        };
        let kernel = self.kernel.clone();
        let caller = Caller::of(request);
        let work = |client| data::allocate(client, kernel, call.inode, caller, handle_id(handle), allocation);
        self.calls.run(call, reply, work);
    }

    fn lseek(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let call = self.calls.reading("lseek", request, node);
        self.calls.run(call, reply, |client| data::seek(client, handle_id(handle), offset, whence));
    }
}
