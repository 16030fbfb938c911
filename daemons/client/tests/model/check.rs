//! Runs each operation on a client and on the reference, and compares.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cpfs_client::*;

use crate::operation::{Operation, Path, Step};
use crate::reference::Reference;
use crate::servers::Servers;

const XATTR: &[u8] = b"user.x";
/// This is only so that a hang fails the test.
const TIMEOUT: Duration = Duration::from_secs(120);

/// The result of a comparison, with the difference if there is one.
type Verdict = std::result::Result<(), String>;

fn same<T: PartialEq + std::fmt::Debug>(what: &str, found: T, expected: T) -> Verdict {
    if found == expected { Ok(()) } else { Err(format!("{what} is {found:?}, not {expected:?}")) }
}

fn must<T>(result: Result<T>) -> std::result::Result<T, String> {
    result.map_err(|errno| format!("a call failed: {errno}"))
}

fn name(path: &[u8]) -> Bytes {
    vec![b'a' + path[path.len() - 1]].into()
}

/// A file that a client has open, with its index in the reference.
#[derive(Clone, Copy)]
struct Open {
    handle: HandleId,
    inode: u64,
    file: usize,
}

/// One client. Like a kernel, it keeps the inodes that it has met, and now and then lets them go.
struct User {
    number: u64,
    client: Arc<Client>,
    references: Vec<u64>,
    open: Vec<Open>,
}

pub fn check(servers: &Servers, clients: usize, ndsg: u32, steps: &[Step]) -> Verdict {
    servers.runtime.block_on(async {
        let volume = servers.new_volume(ndsg).await;
        let mut reference = Reference::new();
        let mut users = Vec::new();
        for number in 0..clients {
            users.push(User::connect(servers, &volume, number).await);
        }
        for (index, (user, operation)) in steps.iter().enumerate() {
            // A link count that is asked through a descriptor may lag behind another client's run of unlinks.
            if matches!(operation, Operation::Read { .. }) {
                for other in users.iter().filter(|other| other.number != *user as u64) {
                    must(other.client.sync_names(other.client.root()).await)?;
                }
            }
            let user = &mut users[*user];
            if let Operation::Restart(server) = operation {
                servers.restart(*server);
            }
            let verdict = tokio::time::timeout(TIMEOUT, user.apply(&mut reference, operation, index)).await;
            let verdict = verdict.unwrap_or_else(|_| Err("it hangs".to_owned()));
            verdict.map_err(|difference| format!("step {index}, {:?}: {difference}", steps[index]))?;
            if index % 17 == 0 {
                for inode in user.references.drain(..) {
                    user.client.forget(inode, 1);
                }
            }
        }
        for user in &mut users {
            for open in user.open.clone() {
                user.compare_bytes(&reference, open, 0, u32::MAX).await?;
            }
            user.client.close().await.map_err(|error| error.to_string())?;
        }
        let mut newcomer = User::connect(servers, &volume, clients).await;
        newcomer.compare_tree(&reference).await.map_err(|difference| format!("at the end: {difference}"))?;
        newcomer.client.close().await.map_err(|error| error.to_string())
    })
}

impl User {
    async fn connect(servers: &Servers, volume: &str, number: usize) -> Self {
        let options = Options {
            meta: servers.meta.clone(),
            volume: volume.to_owned(),
            buffer_bytes: 4 << 20,
            zone: None,
        };
        let client = Client::connect(servers.host(), options, Arc::new(NoKernel)).await.expect("a session");
        Self { number: number as u64, client, references: Vec::new(), open: Vec::new() }
    }

    async fn apply(&mut self, reference: &mut Reference, operation: &Operation, salt: usize) -> Verdict {
        use Operation::*;
        let (found, expected) = match operation {
            Open(path) => return self.open(reference, path).await,
            Inspect(path) => return self.inspect(reference, path).await,
            Restart(_) => return Ok(()),
            MakeDirectory(path) | Symlink(path) => {
                let kind =
                    if matches!(operation, Symlink(_)) { FileKind::Symlink } else { FileKind::Directory };
                (self.create(path, kind).await.map(drop), reference.create(path, kind).map(drop))
            }
            Link(from, to) => (self.link(from, to).await, reference.link(from, to)),
            Remove(path, is_directory) => {
                let remove = async {
                    self.client.clone().remove(self.parent(path).await?, name(path), *is_directory).await
                };
                (remove.await, reference.remove(path, *is_directory))
            }
            Rename(from, to, mode) => (self.rename(from, to, *mode).await, reference.rename(from, to, *mode)),
            Chmod(path, mode) => {
                let chmod = async {
                    let inode = self.resolve(path).await?.inode;
                    self.client
                        .set_attributes(SetAttributes { inode, mode: Some(*mode), ..Default::default() })
                        .await
                };
                (
                    chmod.await.map(drop),
                    reference.resolve(path).map(|file| reference.files[file].permissions = *mode),
                )
            }
            SetXattr(path, value) => {
                let set = async {
                    let inode = self.resolve(path).await?.inode;
                    let value = value.map(|value| vec![value].into());
                    self.client
                        .set_xattr(cpfs_client::SetXattr {
                            inode,
                            name: XATTR.into(),
                            value,
                            ..Default::default()
                        })
                        .await
                };
                let old = reference
                    .resolve(path)
                    .map(|file| std::mem::replace(&mut reference.files[file].xattr, *value));
                (set.await, old.and_then(|old| old.or(*value).map(drop).ok_or(Errno::NODATA)))
            }
            Write { handle, .. }
            | Read { handle, .. }
            | Truncate { handle, .. }
            | Zero { handle, .. }
            | Lock { handle, .. }
            | Fsync { handle }
            | Close { handle } => {
                let Some(index) = handle.checked_rem(self.open.len()) else { return Ok(()) };
                return self.use_handle(reference, index, operation, salt).await;
            }
        };
        same("the result", found, expected)
    }

    async fn use_handle(
        &mut self,
        reference: &mut Reference,
        index: usize,
        operation: &Operation,
        salt: usize,
    ) -> Verdict {
        let client = self.client.clone();
        let open = self.open[index];
        let file = &mut reference.files[open.file];
        let owner = self.number << 32 | open.handle.0;
        match *operation {
            Operation::Write { offset, length, .. } => {
                let pattern: Vec<_> = (0..251).map(|index| (index * 7 + salt) as u8 | 1).collect();
                let bytes = &pattern.repeat(length / 251 + 1)[..length];
                let start = offset.unwrap_or(file.bytes.len() as u64);
                file.write(start as usize, bytes);
                let written =
                    client.write(open.handle, offset.map_or(Position::End, Position::At), bytes.into()).await;
                same("the range written", written, Ok(start..start + length as u64))
            }
            Operation::Read { offset, length, .. } => {
                self.compare_bytes(reference, open, offset, length).await?;
                self.compare_attributes(reference, open.inode, open.file).await
            }
            Operation::Truncate { size, .. } => {
                file.bytes.resize(size as usize, 0);
                let set = SetAttributes { inode: open.inode, size: Some(size), ..Default::default() };
                same("the size", must(client.set_attributes(set).await)?.size, size)
            }
            Operation::Zero { offset, length, grow, .. } => {
                let size = file.bytes.len();
                file.write(offset as usize, &vec![0; length as usize]);
                file.bytes.truncate(if grow { usize::MAX } else { size });
                must(client.allocate(open.handle, offset..offset + length, grow, true).await)
            }
            Operation::Lock { first, length, kind, .. } => {
                let lock =
                    Lock { owner, first, last: first + length - 1, kind: kind.into(), ..Lock::default() };
                same(
                    "the lock",
                    client.set_lock(open.handle, lock, false).await,
                    file.lock(owner, first..first + length, kind),
                )
            }
            Operation::Fsync { .. } => must(client.fsync(open.handle).await),
            _ => {
                self.open.remove(index);
                must(file.lock(owner, 0..u64::MAX, LockKind::Unlock))?;
                must(client.release(open.handle).await)
            }
        }
    }

    async fn open(&mut self, reference: &mut Reference, path: &Path) -> Verdict {
        let (found, expected) = match reference.resolve(path) {
            Ok(file) => (self.resolve(path).await, Ok(file)),
            Err(_) => (self.create(path, FileKind::File).await, reference.create(path, FileKind::File)),
        };
        same("the result", found.map(drop), expected.map(drop))?;
        if let Ok(Attributes { inode, .. }) = found
            && let Ok(file) = expected
            && reference.files[file].kind == FileKind::File
        {
            let handle = must(self.client.open(inode, Access { read: true, write: true }))?.handle;
            self.open.insert(0, Open { handle, inode, file });
        }
        Ok(())
    }

    async fn resolve(&mut self, path: &[u8]) -> Result<Attributes> {
        if path.is_empty() {
            return self.client.attributes(self.client.root()).await;
        }
        let directory = Box::pin(self.parent(path)).await?;
        let found = self.client.lookup(directory, name(path)).await;
        self.keep(found)
    }

    async fn parent(&mut self, path: &[u8]) -> Result<u64> {
        let parent = self.resolve(&path[..path.len() - 1]).await?;
        if FileKind::of_mode(parent.mode) == Some(FileKind::Directory) {
            Ok(parent.inode)
        } else {
            Err(Errno::NOTDIR)
        }
    }

    fn keep(&mut self, found: Result<Found>) -> Result<Attributes> {
        self.references.push(found?.attributes.inode);
        Ok(found?.attributes)
    }

    async fn create(&mut self, path: &[u8], kind: FileKind) -> Result<Attributes> {
        let directory = self.parent(path).await?;
        let mode = kind as u32 | 0o755;
        let target = "target".into();
        let found = self
            .client
            .create(Create { directory, name: name(path), mode, target, write: true, ..Create::default() })
            .await;
        self.keep(found)
    }

    async fn link(&mut self, from: &[u8], to: &[u8]) -> Result {
        let inode = self.resolve(from).await?.inode;
        let directory = self.parent(to).await?;
        let found = self.client.link(inode, directory, name(to)).await;
        self.keep(found).map(drop)
    }

    async fn rename(&mut self, from: &[u8], to: &[u8], mode: RenameMode) -> Result {
        let from_directory = self.parent(from).await?;
        let to_directory = self.parent(to).await?;
        self.client
            .rename(Rename {
                from_directory,
                from_name: name(from),
                to_directory,
                to_name: name(to),
                mode: mode.into(),
            })
            .await
    }

    async fn inspect(&mut self, reference: &Reference, path: &[u8]) -> Verdict {
        let found = self.resolve(path).await;
        let expected = reference.resolve(path);
        same("the result", found.map(drop), expected.map(drop))?;
        let Ok(Attributes { inode, .. }) = found else { return Ok(()) };
        let Ok(file) = expected else { return Ok(()) };
        self.compare_attributes(reference, inode, file).await?;
        let xattr = reference.files[file].xattr.map(|value| vec![value].into()).ok_or(Errno::NODATA);
        same("the extended attribute", self.client.xattr(inode, XATTR).await, xattr)?;
        match reference.files[file].kind {
            FileKind::Directory => self.compare_listing(reference, inode, file).await,
            FileKind::Symlink => same("the target", self.client.read_link(inode).await, Ok("target".into())),
            _ => Ok(()),
        }
    }

    async fn compare_attributes(&self, reference: &Reference, inode: u64, index: usize) -> Verdict {
        let found = must(self.client.attributes(inode).await)?;
        let file = &reference.files[index];
        same("the mode", found.mode, file.kind as u32 | file.permissions)?;
        same("the link count", found.links as usize, reference.links(index))?;
        if file.kind == FileKind::File {
            same("the size", found.size as usize, file.bytes.len())
        } else {
            Ok(())
        }
    }

    async fn compare_listing(&self, reference: &Reference, inode: u64, file: usize) -> Verdict {
        let handle = must(self.client.open(inode, Access { read: false, write: false }))?.handle;
        // A directory that has split comes a partition at a time.
        let mut listed = Vec::<ListedEntry>::new();
        loop {
            let after = listed.last().map_or(0, |last| last.cookie);
            let count = listed.len();
            listed.extend(must(self.client.list(handle, after).await)?.entries().cloned());
            if listed.len() == count {
                break;
            }
        }
        must(self.client.release(handle).await)?;
        let found: BTreeMap<_, _> =
            listed.iter().skip(2).map(|entry| (entry.name.clone(), entry.kind)).collect();
        same("the number of names listed", listed.len(), found.len() + 2)?;
        let entries = reference.files[file].entries.iter();
        same(
            "the listing",
            found,
            entries.map(|(letter, child)| (name(&[*letter]), reference.files[*child].kind as u32)).collect(),
        )
    }

    /// In pieces, so that reading ahead comes into play.
    async fn compare_bytes(&self, reference: &Reference, open: Open, offset: u64, length: u32) -> Verdict {
        let bytes = &reference.files[open.file].bytes;
        let mut found = Vec::new();
        let expected =
            &bytes[bytes.len().min(offset as usize)..bytes.len().min(offset as usize + length as usize)];
        loop {
            let piece_length = (length - found.len() as u32).min(100_000);
            match must(self.client.read(open.handle, offset + found.len() as u64, piece_length).await)? {
                piece if piece.is_empty() => break,
                piece => found.extend_from_slice(&piece),
            }
        }
        same("the length read", found.len(), expected.len())?;
        let wrong = found.iter().zip(expected).position(|(one, other)| one != other);
        same("the first wrong byte", wrong, None)
    }

    async fn compare_tree(&mut self, reference: &Reference) -> Verdict {
        let mut paths = vec![Path::new()];
        while let Some(path) = paths.pop() {
            self.inspect(reference, &path).await?;
            let file = must(reference.resolve(&path))?;
            let inode = must(self.resolve(&path).await)?.inode;
            paths.extend(reference.files[file].entries.keys().map(|letter| [&path[..], &[*letter]].concat()));
            if reference.files[file].kind == FileKind::File {
                let handle = must(self.client.open(inode, Access { read: true, write: false }))?.handle;
                self.compare_bytes(reference, Open { handle, inode, file }, 0, u32::MAX).await?;
            }
        }
        Ok(())
    }
}
