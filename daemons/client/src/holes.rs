//! SEEK_DATA and SEEK_HOLE. They may call a hole data, but never data a hole.

use std::sync::Arc;

use cpfs_layout::stripe::STRIPE_BYTES;
use cpfs_net::fetch::next_data;

use crate::read::View;
use crate::{Client, Errno, HandleId, Result};

impl Client {
    pub async fn seek_data(self: &Arc<Self>, handle: HandleId, offset: u64) -> Result<u64> {
        let view = self.view_from(handle, offset).await?;
        self.next_data(&view, offset).await?.ok_or(Errno::NXIO)
    }

    /// The servers can only say where data is, so holes are probed for, at doubling distances.
    pub async fn seek_hole(self: &Arc<Self>, handle: HandleId, offset: u64) -> Result<u64> {
        let (view, mut probe, mut step) = (self.view_from(handle, offset).await?, offset, STRIPE_BYTES);
        while probe < view.size && self.next_data(&view, probe).await? == Some(probe) {
            (probe, step) = (probe / STRIPE_BYTES * STRIPE_BYTES + step, step * 2);
        }
        Ok(probe.min(view.size).min(view.written_end.max(offset)))
    }

    async fn view_from(self: &Arc<Self>, handle: HandleId, offset: u64) -> Result<View> {
        let inode = self.state.lock().handle(handle)?.inode;
        Some(self.view(inode, offset..u64::MAX).await?).filter(|view| offset < view.size).ok_or(Errno::NXIO)
    }

    async fn next_data(&self, view: &View, offset: u64) -> Result<Option<u64>> {
        if offset >= view.written_end || view.allocated >= view.written_end {
            return Ok((offset < view.written_end).then_some(offset));
        }
        let ask = |copy| {
            let source = view.source(copy);
            async move { next_data(&self.links, &source, offset).await }
        };
        // While the file is being written or moved, anything may be data.
        match self
            .unless_moved(view, self.links.ask_nearest(&view.copies, self.options.zone.as_deref(), ask))
            .await
        {
            Some(Ok(next)) => Ok(next),
            Some(Err(error)) => self.require_overtaken(view, &error).await.map(|()| Some(offset)),
            None => Ok(Some(offset)),
        }
    }
}
