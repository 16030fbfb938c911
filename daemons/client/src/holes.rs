//! SEEK_DATA and SEEK_HOLE. They are right to within a stripe, and never call data a hole.

use std::sync::Arc;

use cpfs_layout::levels::MAPPING_HOLES;
use cpfs_layout::stripe::STRIPE_BYTES;
use cpfs_net::DataError;
use cpfs_net::fetch::{next_data, next_hole};

use crate::read::View;
use crate::{Client, Errno, HandleId, Result};

impl Client {
    pub async fn seek_data(self: &Arc<Self>, handle: HandleId, offset: u64) -> Result<u64> {
        let inode = self.state.lock().handle(handle)?.inode;
        let mut data = self.next_data(&self.view_from(inode, offset).await?, offset).await?;
        // A mapping may have stored to what the servers take for a hole.
        if data != Some(offset) && self.write_back_pages(inode, offset..data.unwrap_or(u64::MAX)).await {
            data = self.next_data(&self.view_from(inode, offset).await?, offset).await?;
        }
        data.ok_or(Errno::NXIO)
    }

    pub async fn seek_hole(self: &Arc<Self>, handle: HandleId, offset: u64) -> Result<u64> {
        let inode = self.state.lock().handle(handle)?.inode;
        let view = self.view_from(inode, offset).await?;
        let hole = self.next_hole(&view, offset).await?;
        if hole < view.size && self.write_back_pages(inode, hole..u64::MAX).await {
            return self.next_hole(&self.view_from(inode, offset).await?, offset).await;
        }
        Ok(hole)
    }

    async fn view_from(self: &Arc<Self>, inode: u64, offset: u64) -> Result<View> {
        // The whole of the first stripe counts, so it must all have been sent.
        let view = self.view(inode, offset / STRIPE_BYTES * STRIPE_BYTES..u64::MAX).await?;
        if offset < view.size { Ok(view) } else { Err(Errno::NXIO) }
    }

    async fn next_data(&self, view: &View, offset: u64) -> Result<Option<u64>> {
        if offset >= view.written_end || view.is_dense {
            return Ok((offset < view.written_end).then_some(offset));
        }
        let ask = |copy| {
            let source = view.source(copy);
            async move { next_data(&self.links, &source, offset).await }
        };
        let asking = self.links.ask_nearest(&view.copies, self.options.zone.as_deref(), ask);
        Ok(self.unless_changing(view, asking).await?.unwrap_or(Some(offset)))
    }

    async fn next_hole(&self, view: &View, offset: u64) -> Result<u64> {
        let last_hole = view.written_end.min(view.size).max(offset);
        if offset >= view.written_end || view.is_dense {
            return Ok(last_hole);
        }
        if !MAPPING_HOLES.is_in(self.feature_level()) {
            return Ok(self.probe_for_hole(view, offset).await?.min(last_hole));
        }
        let ask = |copy| {
            let source = view.source(copy);
            async move { next_hole(&self.links, &source, offset).await }
        };
        let asking = self.links.ask_nearest(&view.copies, self.options.zone.as_deref(), ask);
        Ok(self.unless_changing(view, asking).await?.map_or(view.size, |hole| hole.min(last_hole)))
    }

    /// At level 1 the servers can only say where data is. The probes are at doubling distances, and may miss a hole.
    async fn probe_for_hole(&self, view: &View, offset: u64) -> Result<u64> {
        let mut probe = offset;
        let mut step = STRIPE_BYTES;
        while probe < view.size && self.next_data(view, probe).await? == Some(probe) {
            probe = probe / STRIPE_BYTES * STRIPE_BYTES + step;
            step *= 2;
        }
        Ok(probe)
    }

    /// `None` if the file was written or moved meanwhile, so that anything may be data.
    async fn unless_changing<T>(
        &self,
        view: &View,
        asking: impl Future<Output = std::result::Result<T, DataError>>,
    ) -> Result<Option<T>> {
        match self.unless_moved(view, asking).await {
            Some(Ok(answer)) => Ok(Some(answer)),
            Some(Err(error)) => self.require_overtaken(view, &error).await.map(|()| None),
            None => Ok(None),
        }
    }
}
