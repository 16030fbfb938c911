//! Workers that each change their own files, and their own part of a shared one, through any client.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::LazyLock;

use bytes::Bytes;
use cpfs_client::{Access, Create, Errno, FileKind, HandleId, Position, Rename, SetAttributes, SetXattr};
use cpfs_layout::InodeNumber;
use cpfs_layout::levels::FINDING_INODES;
use tokio::time::Instant;

use crate::chance::{among, below, one_in, one_of, pause};
use crate::cluster::{MIRRORED, Shape};
use crate::model::{Content, Folder};
use crate::mounts::{Mount, Mounts};
use crate::system::next_random;

pub const WORKERS: usize = 3;
/// Neighbours share a block and a segment, and all three a stripe.
pub const PART_BYTES: usize = 45_000;
const FILE_BYTES: usize = 900_000;
const NAMES: usize = 4;

static NOISE: LazyLock<Vec<u8>> =
    LazyLock::new(|| (0..70_000).map(|_| next_random().to_le_bytes()).collect::<Vec<_>>().concat());

/// A file of which each worker writes a part.
pub struct SharedFile {
    pub name: String,
    pub parts: [Content; WORKERS],
    /// A call on it has failed, which others that have it open may hear of too.
    has_failed: bool,
}

/// Makes random calls, and holds their results to the model.
pub struct Worker<'a> {
    pub number: usize,
    pub mounts: &'a Mounts,
    pub shared: &'a RefCell<Vec<SharedFile>>,
    pub shape: Shape,
}

fn letter(name: u8) -> Bytes {
    vec![b'a' + name].into()
}

/// Mostly on or beside the edge of a block, a segment or a stripe.
fn offset(most: usize) -> usize {
    let unit = one_of(&[1, 4 << 10, 32 << 10, 128 << 10]);
    (below(most + 1) / unit * unit).saturating_add_signed(one_of(&[0, 0, 0, -1, 1])).min(most)
}

impl Worker<'_> {
    pub async fn run(&self) -> Vec<Folder> {
        let mut folders = Vec::new();
        while !self.mounts.is_over.get() {
            let mut folder =
                Folder { name: format!("{}-{}", self.number, folders.len()), ..Folder::default() };
            while !self.mounts.is_over.get() {
                pause(0..if one_in(2) { 20 } else { 2000 }).await;
                let mount = self.mounts.any().await;
                let began = Instant::now();
                if folder.exists && one_in(4) {
                    self.work_on_shared(&mount, began).await;
                } else if let Err(errno) = self.work_in(&mount, &mut folder).await {
                    assert!(
                        self.mounts.excuses(&mount, began, errno),
                        "a call in {} failed: {errno}",
                        folder.name
                    );
                    tracing::info!("giving up folder {}: {errno}", folder.name);
                    break;
                }
            }
            folders.push(folder);
        }
        folders
    }

    async fn work_in(&self, mount: &Mount, folder: &mut Folder) -> Result<(), Errno> {
        let client = &mount.client;
        let name = Bytes::from(folder.name.clone());
        if !folder.exists {
            let create = Create {
                directory: client.root(),
                name,
                mode: FileKind::Directory as u32,
                ..Create::default()
            };
            client.forget(self.mounts.call(mount, client.create(create)).await?.attributes.inode, 1);
            folder.exists = true;
            return Ok(());
        }
        let directory = self.mounts.call(mount, client.lookup(client.root(), name)).await?.attributes.inode;
        let worked = match self.shape == Shape::Mixed && one_in(6) {
            true => self.change_placement(mount, directory).await,
            false => self.work_on_name(mount, folder, directory).await,
        };
        client.forget(directory, 1);
        worked
    }

    async fn change_placement(&self, mount: &Mount, inode: u64) -> Result<(), Errno> {
        let (name, value) = match one_in(3) {
            true => ("user.CPFS.ndsg", one_of(&["1", "2", "3"])),
            false => ("user.CPFS.placement", one_of(&["free-space", "hash", "balanced=east", MIRRORED])),
        };
        let set = SetXattr { inode, name: name.into(), value: Some(value.into()), ..SetXattr::default() };
        self.mounts.call(mount, mount.client.set_xattr(set)).await
    }

    async fn work_on_name(&self, mount: &Mount, folder: &mut Folder, directory: u64) -> Result<(), Errno> {
        let client = &mount.client;
        let [name, other] = [(); 2].map(|()| below(NAMES) as u8);
        let (file, found) = match folder.names.get(&name).copied() {
            Some(file) => (file, self.mounts.call(mount, client.lookup(directory, letter(name))).await?),
            None => {
                let file = folder.files.len();
                let mode = FileKind::File as u32;
                folder.files.push(Content::zeros(0));
                folder.attempted.insert(folder.names.clone()).insert(name, file);
                self.mounts.activity.notify_waiters();
                let create = Create { directory, name: letter(name), mode, write: true, ..Create::default() };
                (file, self.mounts.call(mount, client.create(create)).await?)
            }
        };
        folder.names = folder.attempted.take().unwrap_or(folder.names.clone());
        let inode = found.attributes.inode;
        let mut names = folder.names.clone();
        tracing::debug!(node = mount.node, "{}/{name} is inode {inode:016x}", folder.name);
        let worked = async {
            let choice = below(12);
            if choice > 2 || names.get(&other) == Some(&file) {
                let size = self.mounts.call(mount, client.attributes(inode)).await?.size;
                assert_eq!(size, folder.files[file].now.len() as u64, "the size of {inode:016x}");
                return self.visit(mount, inode, &mut folder.files[file], None).await;
            }
            let is_link = choice == 0 && !names.contains_key(&other);
            names.retain(|own, _| is_link || *own != name);
            names.extend((choice < 2).then_some((other, file)));
            folder.attempted = Some(names.clone());
            self.mounts.activity.notify_waiters();
            let from_name = letter(name);
            let to_name = letter(other);
            let change = async {
                match choice {
                    _ if is_link => {
                        client.link(inode, directory, to_name).await.map(|_| client.forget(inode, 1))
                    }
                    2 => client
                        .remove(directory, from_name, false)
                        .await
                        .and(client.sync_names(directory).await),
                    _ => {
                        client
                            .rename(Rename {
                                from_directory: directory,
                                from_name,
                                to_directory: directory,
                                to_name,
                                mode: 0,
                            })
                            .await
                    }
                }
            };
            self.mounts.call(mount, change).await.map(|()| (folder.names, folder.attempted) = (names, None))
        };
        let worked = worked.await;
        client.forget(inode, 1);
        if worked.is_ok() && folder.names.values().any(|named| *named == file) && one_in(16) {
            return self.check_short_number(mount, inode).await;
        }
        worked
    }

    async fn work_on_shared(&self, mount: &Mount, began: Instant) {
        let usable = self.shared.borrow().iter().position(|file| !file.has_failed);
        let worked = match usable {
            Some(index) => self.visit_shared(mount, index).await,
            None => self.make_shared(mount).await,
        };
        if let Err(errno) = worked {
            let had_failed = usable.is_some_and(|index| {
                std::mem::replace(&mut self.shared.borrow_mut()[index].has_failed, true)
            });
            assert!(
                had_failed || self.mounts.excuses(mount, began, errno),
                "a call on a shared file failed: {errno}"
            );
        }
    }

    async fn make_shared(&self, mount: &Mount) -> Result<(), Errno> {
        let client = &mount.client;
        let name = format!("shared-{:x}", next_random());
        let create = Create {
            directory: client.root(),
            name: name.clone().into(),
            mode: FileKind::File as u32,
            ..Create::default()
        };
        let inode = self.mounts.call(mount, client.create(create)).await?.attributes.inode;
        let size =
            SetAttributes { inode, size: Some((WORKERS * PART_BYTES) as u64), ..SetAttributes::default() };
        self.mounts.call(mount, client.set_attributes(size)).await?;
        let parts = std::array::from_fn(|_| Content::zeros(PART_BYTES));
        self.shared.borrow_mut().push(SharedFile { name, parts, has_failed: false });
        Ok(())
    }

    async fn visit_shared(&self, mount: &Mount, index: usize) -> Result<(), Errno> {
        let client = &mount.client;
        let name = self.shared.borrow()[index].name.clone();
        let inode =
            self.mounts.call(mount, client.lookup(client.root(), name.into())).await?.attributes.inode;
        let mut part = self.shared.borrow()[index].parts[self.number].clone();
        let visited = self.visit(mount, inode, &mut part, Some(self.number * PART_BYTES)).await;
        self.shared.borrow_mut()[index].parts[self.number] = part;
        client.forget(inode, 1);
        visited
    }

    /// Opens a file, works on it, and closes it. With `base`, only on the part that begins there.
    async fn visit(
        &self,
        mount: &Mount,
        inode: u64,
        content: &mut Content,
        base: Option<usize>,
    ) -> Result<(), Errno> {
        let client = &mount.client;
        let handle = client.open(inode, Access { read: true, write: true })?.handle;
        let worked = async {
            for _ in 0..among(1..6) {
                self.step(mount, inode, handle, content, base).await?;
                pause(0..if one_in(12) { 1500 } else { 3 }).await;
            }
            self.mounts.activity.notify_waiters();
            self.mounts.call(mount, client.flush(handle)).await.map(|()| content.acknowledge())
        };
        worked.await.and(self.mounts.call(mount, client.release(handle)).await)
    }

    async fn sync(&self, mount: &Mount, handle: HandleId, content: &mut Content) -> Result<(), Errno> {
        self.mounts.call(mount, mount.client.fsync(handle)).await.map(|()| content.acknowledge())
    }

    /// Syncs after each of some small writes, as a database does. They overlap or follow each other, within `room`.
    async fn commit_often(
        &self,
        mount: &Mount,
        handle: HandleId,
        content: &mut Content,
        base: usize,
        room: Range<usize>,
    ) -> Result<(), Errno> {
        let mut start = room.start;
        for _ in 0..among(2..8) {
            let length = (among(1..one_of(&[100, 9000, 60_000])) as usize).min(room.end - start);
            let bytes = &NOISE[below(NOISE.len() - length)..][..length];
            content.write(start, bytes);
            let at = Position::At((base + start) as u64);
            self.mounts.call(mount, mount.client.write(handle, at, bytes.into())).await?;
            self.sync(mount, handle, content).await?;
            self.mounts.activity.notify_waiters();
            start = (start + one_of(&[0, length / 2, length])).min(room.end - 1);
        }
        Ok(())
    }

    /// The first hole from `at` on must lie over zeros. `bytes` are what was just read there.
    async fn check_hole(&self, mount: &Mount, handle: HandleId, at: u64, bytes: &[u8]) -> Result<(), Errno> {
        let client = &mount.client;
        let seek = async {
            let start = client.seek_hole(handle, at).await?;
            match client.seek_data(handle, start).await {
                Err(Errno::NXIO) => Ok(start..u64::MAX),
                end => Ok(start..end?),
            }
        };
        let hole = self.mounts.call(mount, seek).await;
        let has_data =
            |hole: &Range<u64>| (at..).zip(bytes).any(|(offset, byte)| *byte != 0 && hole.contains(&offset));
        if hole == Err(Errno::NXIO) || hole.as_ref().is_ok_and(has_data) {
            // A buffered write that has failed is undone, and the next sync must say so.
            self.mounts.call(mount, client.fsync(handle)).await?;
            panic!("there is data in the hole {hole:?}, which was sought from {at}");
        }
        hole.map(drop)
    }

    /// A file that has a name can be found by its short number, as a file handle does.
    async fn check_short_number(&self, mount: &Mount, inode: u64) -> Result<(), Errno> {
        if FINDING_INODES.is_in(mount.client.feature_level()) {
            let found =
                self.mounts.call(mount, mount.client.find_full_number(InodeNumber(inode).short())).await?;
            assert_eq!(found, inode);
        }
        Ok(())
    }

    async fn step(
        &self,
        mount: &Mount,
        inode: u64,
        handle: HandleId,
        content: &mut Content,
        base: Option<usize>,
    ) -> Result<(), Errno> {
        let client = &mount.client;
        let size = content.now.len();
        let choice = below(if base.is_some() { 16 } else { 20 });
        let most = if base.is_some() { PART_BYTES } else { FILE_BYTES };
        let start = if base.is_none() && one_in(3) { size } else { offset(size + 50_000) }.min(most - 1);
        let length = among(1..one_of(&[100, 9000, 70_000, 420_000])).min((most - start) as u64) as usize;
        let at = (base.unwrap_or(0) + start) as u64;
        tracing::debug!(node = mount.node, choice, at, length, size, "working on {inode:016x}");
        self.mounts.activity.notify_waiters();
        match choice {
            0..9 => {
                let bytes = if one_in(20) {
                    &vec![0; length][..]
                } else {
                    &NOISE[below(NOISE.len() - length)..][..length]
                };
                content.write(start, bytes);
                self.mounts.call(mount, client.write(handle, Position::At(at), bytes.into())).await.map(drop)
            }
            9..14 => {
                let found = self.mounts.call(mount, client.read(handle, at, length as u32)).await?;
                let expected = &content.now[start.min(size)..size.min(start + length)];
                if found != expected {
                    // A buffered write that has failed is undone, and the next sync must say so.
                    self.mounts.call(mount, client.fsync(handle)).await?;
                    let first = found.iter().zip(expected).position(|(found, expected)| found != expected);
                    panic!(
                        "{length} bytes at {at} of {inode:016x}: {} came, wrong from {first:?}",
                        found.len()
                    );
                }
                if one_in(2) && !found.is_empty() {
                    self.check_hole(mount, handle, at, &found).await?;
                }
                Ok(())
            }
            14 => self.sync(mount, handle, content).await,
            15 => self.commit_often(mount, handle, content, base.unwrap_or(0), start..most).await,
            16..19 => {
                content.resize(start);
                let size = SetAttributes { inode, size: Some(at), ..SetAttributes::default() };
                self.mounts.call(mount, client.set_attributes(size)).await.map(drop)
            }
            _ => {
                content.write(start, &vec![0; length]);
                self.mounts.call(mount, client.allocate(handle, at..at + length as u64, true, true)).await
            }
        }
    }
}
