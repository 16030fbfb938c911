//! SEEK_DATA and SEEK_HOLE. They may call a hole data, but never data a hole.

use std::sync::Arc;

use cpfs_layout::stripe::STRIPE_BYTES;
use cpfs_proto::ReadSums;
use cpfs_proto::data_request::Operation;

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
        let (map, mut stripes) = (&view.map, Vec::new());
        for (position, group) in map.groups().iter().enumerate() {
            let first_stripe = map.stripes_before(position, offset / STRIPE_BYTES);
            let request = ReadSums {
                inode: map.inode().0,
                first_stripe,
                stripes: 0,
                lease_generation: view.lease_generation,
            };
            let answers = match self.links.ask_all(*group, Operation::ReadSums(request)).await {
                Ok(answers) => answers,
                // With a writer at work, anything may be data.
                Err(error) => return self.require_overtaken(view, &error).await.map(|()| Some(offset)),
            };
            let next = answers.replies().filter_map(|reply| reply.sums.as_ref()?.next_stripe);
            stripes.extend(next.map(|stripe| map.file_stripe(position, stripe)));
        }
        let next = stripes.into_iter().min().map(|stripe| stripe.saturating_mul(STRIPE_BYTES).max(offset));
        Ok(next.filter(|next| *next < view.written_end))
    }
}
