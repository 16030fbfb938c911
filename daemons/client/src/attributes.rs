//! Attributes, extended attributes, and changes of size.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use cpfs_proto::mutation::Change;
use cpfs_proto::request::Operation;
use cpfs_proto::{Allocate, ByteRange, FileKind, SetAttributes, SetXattr, Time};

use crate::layout::LAYOUT_XATTR;
use crate::write::Turn;
use crate::{Attributes, Client, Errno, HandleId, Result, Route};

impl Client {
    pub async fn attributes(&self, inode: u64) -> Result<Attributes> {
        self.refresh(inode).await?;
        self.gather(inode).await;
        self.pass_gate(inode).await;
        self.state.lock().attributes(inode)
    }

    /// Of an inode that the caller holds. One that was made before feature level 2 has none.
    pub fn birth_time(&self, inode: u64) -> Result<Option<Time>> {
        Ok(self.state.lock().node(inode)?.inode.birth_time)
    }

    pub async fn set_attributes(self: &Arc<Self>, set: SetAttributes) -> Result<Attributes> {
        if set.size.is_some() || set.mtime.is_some() {
            let shrinks = |size: u64| set.size.is_some_and(|wanted| wanted < size);
            let _turn = self.change_content(set.inode, shrinks, Change::SetAttributes(set)).await?;
            if let Some(size) = set.size
                && let Some(watch) = self.state.lock().page_watch(set.inode)
            {
                watch.note_truncation(size);
            }
        } else {
            self.mutate(Change::SetAttributes(set)).await?;
        }
        // A directory may have been changed by a transaction, whose reply has no records in it.
        if !self.state.lock().node(set.inode)?.inode.is(FileKind::File) {
            return self.attributes(set.inode).await;
        }
        self.state.lock().attributes(set.inode)
    }

    /// fallocate: `grow` extends the file over the range, and `zero` makes the range a hole.
    pub async fn allocate(
        self: &Arc<Self>,
        handle: HandleId,
        range: Range<u64>,
        grow: bool,
        zero: bool,
    ) -> Result {
        let inode = self.state.lock().handle(handle)?.inode;
        let byte_range = Some(ByteRange { start: range.start, end: range.end });
        let change = Change::Allocate(Allocate { inode, range: byte_range, grow, zero });
        // A lease always ends first: whether mtime changes depends on a size that the server must know.
        let allocate = || self.with_space(|| self.change_content(inode, |_| true, change.clone()));
        let turn = match allocate().await {
            Err(Errno::DQUOT) => {
                let record = self.state.lock().node(inode)?.inode.clone();
                let growth = (range.end - range.start).saturating_sub(record.allocated);
                self.make_room(growth.saturating_mul(record.charged_copies())).await?;
                // This has shard 0 tell the file's shard what the other shards have freed.
                self.usage().await?;
                allocate().await?
            }
            allocated => allocated?,
        };
        let overlay = if zero { self.state.lock().watch_hole(inode, range) } else { None };
        drop(turn);
        if let Some(overlay) = overlay {
            self.evict_stale_pages(inode, Route::Bypass, overlay).await;
        }
        Ok(())
    }

    pub async fn xattr(&self, inode: u64, name: &[u8]) -> Result<Bytes> {
        if name == LAYOUT_XATTR {
            return self.describe_layout(inode).await;
        }
        self.refresh(inode).await?;
        let mut state = self.state.lock();
        let stored = state.node(inode)?.inode.xattrs.iter().find(|xattr| xattr.name == name);
        stored.map(|xattr| xattr.value.clone()).ok_or(Errno::NODATA)
    }

    pub async fn xattr_names(&self, inode: u64) -> Result<Vec<Bytes>> {
        self.refresh(inode).await?;
        Ok(self.state.lock().node(inode)?.inode.xattrs.iter().map(|xattr| xattr.name.clone()).collect())
    }

    pub async fn set_xattr(&self, set: SetXattr) -> Result {
        self.mutate(Change::SetXattr(set)).await.map(drop)
    }

    pub(crate) async fn refresh(&self, inode: u64) -> Result {
        if self.state.lock().leased(inode).is_none() {
            self.call(Operation::GetAttributes(inode)).await?;
        }
        Ok(())
    }

    /// Makes a change that sets mtime, and that needs the file to have no other writer. `destroys`
    /// says from the file's size whether it takes bytes away, which needs it to have none at all.
    async fn change_content(
        self: &Arc<Self>,
        inode: u64,
        destroys: impl FnOnce(u64) -> bool,
        change: Change,
    ) -> Result<Turn> {
        let turn = self.take_turn(inode).await?;
        let must_settle = {
            let mut state = self.state.lock();
            let node = state.node(inode)?;
            node.lease().is_some_and(|lease| !lease.is_exclusive() || destroys(node.size()))
        };
        if must_settle {
            self.settle(&[&turn]).await;
        }
        self.mutate(change).await?;
        let mut state = self.state.lock();
        state.node(inode)?.data_version += 1;
        if let Some(lease) = state.lease(inode) {
            lease.written.mtime = None;
        }
        Ok(turn)
    }
}
