//! Copies one inode, apart from a directory's entries.

use std::sync::Arc;

use bytes::Bytes;
use cpfs_client::{Attributes, Client, Create, Errno, FileKind, Result, SetAttributes, SetXattr};
use cpfs_layout::placement::{NDSG_XATTR, PLACEMENT_XATTR, RANGES_XATTR};

use super::content;
use super::target::MARK_XATTR;
use super::tree::Progress;

const INHERITED: [&[u8]; 2] = [NDSG_XATTR, PLACEMENT_XATTR];

/// Copies single inodes from one volume to another.
pub struct Copier {
    pub from: Arc<Client>,
    pub to: Arc<Client>,
    pub progress: Arc<Progress>,
    /// Each inherited attribute of the source's root, and what takes its place if the clone's class has its own.
    root_rules: Vec<[Option<Bytes>; 2]>,
}

impl Copier {
    pub async fn new(from: Arc<Client>, to: Arc<Client>, progress: Arc<Progress>) -> Result<Self> {
        let mut root_rules = Vec::new();
        for name in INHERITED {
            let old = optional_xattr(&from, from.root(), name).await?;
            let new = optional_xattr(&to, to.root(), name).await?.or(old.clone());
            root_rules.push([old, new]);
        }
        Ok(Self { from, to, progress, root_rules })
    }

    /// Returns an original, which is held until `complete`.
    pub async fn find(&self, directory: u64, name: Bytes) -> Result<Attributes> {
        let found = self.from.lookup(directory, name).await?.attributes;
        // A lookup's size and mtime lag behind a file's writers, even after their fsync or close.
        self.from.attributes(found.inode).await
    }

    /// Returns the new inode, which is held until `complete`.
    pub async fn create(&self, original: &Attributes, directory: u64, name: Bytes) -> Result<u64> {
        let Attributes { inode, mode, uid, gid, device, size, .. } = *original;
        let target =
            if is(original, FileKind::Symlink) { self.from.read_link(inode).await? } else { Bytes::new() };
        let create =
            Create { directory, name, mode, uid, gid, device, target, write: size > 0, ..Create::default() };
        let copy = self.to.create(create).await?.attributes.inode;
        if is(original, FileKind::Directory) {
            self.place(inode, copy).await?;
        }
        Ok(copy)
    }

    /// Gives a directory its rules of placement, which must come before its files do.
    pub async fn place(&self, original: u64, copy: u64) -> Result {
        for (name, [old, new]) in INHERITED.into_iter().zip(&self.root_rules) {
            let own = optional_xattr(&self.from, original, name).await?;
            let value = if own == *old { new.clone() } else { own };
            if value != optional_xattr(&self.to, copy, name).await? {
                self.set_xattr(copy, Bytes::from_static(name), value).await?;
            }
        }
        Ok(())
    }

    /// Lets go of both inodes. A directory's turn comes after its entries', which would otherwise
    /// inherit its default ACL and change its mtime.
    pub async fn complete(&self, original: &Attributes, copy: u64) -> Result {
        let Attributes { inode, mode, uid, gid, size, atime, mtime, .. } = *original;
        let is_file = is(original, FileKind::File);
        if is_file && size > 0 {
            content::copy(self, original, copy).await?;
        }
        for name in self.from.xattr_names(inode).await? {
            // Hand-set ranges name groups, which the clone may not have.
            let is_placed =
                (INHERITED.contains(&&name[..]) || name == RANGES_XATTR) && is(original, FileKind::Directory);
            let is_mark = name == MARK_XATTR && inode == self.from.root();
            if !is_placed
                && !is_mark
                && let Some(value) = optional_xattr(&self.from, inode, &name).await?
            {
                self.set_xattr(copy, name, Some(value)).await?;
            }
        }
        let set = SetAttributes {
            inode: copy,
            mode: Some(mode),
            uid: Some(uid),
            gid: Some(gid),
            size: is_file.then_some(size),
            atime: Some(atime),
            mtime: Some(mtime),
        };
        self.to.set_attributes(set).await?;
        self.from.forget(inode, 1);
        self.to.forget(copy, 1);
        self.progress.add_file();
        Ok(())
    }

    async fn set_xattr(&self, inode: u64, name: Bytes, value: Option<Bytes>) -> Result {
        self.to.set_xattr(SetXattr { inode, name, value, ..SetXattr::default() }).await
    }
}

pub fn is(attributes: &Attributes, kind: FileKind) -> bool {
    FileKind::of_mode(attributes.mode) == Some(kind)
}

pub async fn optional_xattr(client: &Client, inode: u64, name: &[u8]) -> Result<Option<Bytes>> {
    match client.xattr(inode, name).await {
        Err(Errno::NODATA) => Ok(None),
        value => value.map(Some),
    }
}
