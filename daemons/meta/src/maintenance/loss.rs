//! Returning a group to service when parity cannot make up for what it has lost.
//!
//! 1. Commit a roster that names the lost roles. The group serves no file under it, and the writers
//!    of its files are cut off. If the rest is interrupted, it stays so until the command is run again.
//! 2. Have the lost roles make their share of each file unreadable. A disk that is only stale keeps
//!    the files that have not changed without it.
//! 3. Commit a roster with five current servers.
//! 4. Scrub the group. That brings back each block whose band lost no other, and names the files in
//!    which something stays unreadable.

use std::sync::Arc;
use std::time::Duration;

use cpfs_layout::stripe::STRIPE_BYTES;
use cpfs_layout::{GroupId, Role};
use cpfs_net::Answers;
use cpfs_net::files::stripe_map;
use cpfs_proto::command::Kind;
use cpfs_proto::data_request::Operation;
use cpfs_proto::{Fence, Forfeit, ForfeitedFile, Inode, Phase, Roster, SetRoster};
use tonic::Status;

use super::scrub::scrub_groups;
use super::{Duty, Reporter, finding, page, refused};
use crate::jobs::sound_end;
use crate::state::LOST_WRITER;

const POLL: Duration = Duration::from_millis(100);

pub async fn accept_loss(
    duty: Arc<Duty>,
    mut reporter: Reporter,
    id: u32,
    set: SetRoster,
) -> Result<Reporter, Status> {
    let (group, roster) = (GroupId(id), set.roster.clone().unwrap_or_default());
    duty.active.propose(Kind::SetRoster(set.clone())).await?;
    let rows = duty.rows();
    reporter.begin("marking what is lost", &duty).await?;
    // All five must have seen this roster before the next.
    duty.links.ask_all(group, Operation::Forfeit(Forfeit::default())).await.map_err(refused)?;
    let mut next = Some(0);
    while let Some(from) = next {
        let (inodes, mut files);
        ((inodes, next), files) = (page(&rows, from)?, Vec::new());
        for inode in inodes.iter().filter(|inode| inode.groups().any(|own| own == id)) {
            if inode.writers.contains(&LOST_WRITER) {
                reporter.findings.push(finding(inode.number, "was being written, and may lack its end"));
            }
            files.push(forfeited(&duty, inode, group, &roster).await?);
        }
        files.retain(|file| file.bytes > 0 || file.lease_generation > 1);
        if !files.is_empty() {
            let call = |role| (role, Operation::Forfeit(Forfeit { files: files.clone() }), Vec::new());
            let plan = |_| roster.lost.iter().copied().filter_map(Role::new).map(call).collect();
            duty.links.call(group, plan).await.map_err(refused)?;
        }
        reporter.advance(inodes.len()).await;
    }
    let whole = Roster { epoch: roster.epoch + 1, disks: roster.disks, absence: None, lost: Vec::new() };
    duty.active
        .propose(Kind::SetRoster(SetRoster { from_epoch: roster.epoch, roster: Some(whole), ..set }))
        .await?;
    while duty.phase(id)? != Phase::Ready {
        tokio::time::sleep(POLL).await;
    }
    scrub_groups(duty, reporter, Some(id)).await
}

async fn forfeited(
    duty: &Duty,
    inode: &Inode,
    group: GroupId,
    roster: &Roster,
) -> Result<ForfeitedFile, Status> {
    let map = stripe_map(inode).map_err(|unknown| Status::failed_precondition(unknown.to_string()))?;
    let (mut end, mut lease_generation) = (inode.written_end, inode.lease_generation);
    if inode.writers.contains(&LOST_WRITER) {
        lease_generation += 1;
        for asked in map.groups() {
            let fence =
                |role| (role, Operation::Fence(Fence { inode: inode.number, lease_generation }), Vec::new());
            let is_lost = |role: Role| *asked == group && roster.is_stale(role.into());
            let plan = |absent| {
                Role::all().filter(|role| Some(*role) != absent && !is_lost(*role)).map(fence).collect()
            };
            let answers: Answers = duty.links.call(*asked, plan).await.map_err(refused)?;
            end = end.max(sound_end(inode, answers.replies().filter_map(|reply| reply.state)));
        }
    }
    // Until its change is finished, its last stripe may hold bytes past its end.
    let is_changing = inode.writers.contains(&LOST_WRITER) || inode.clearing.is_some();
    let end = if is_changing { end.next_multiple_of(STRIPE_BYTES) } else { end };
    let bytes = map
        .groups()
        .iter()
        .position(|own| *own == group)
        .map_or(0, |position| map.bytes_before(position, end));
    Ok(ForfeitedFile { inode: inode.number, lease_generation, bytes, unless_current: !is_changing })
}
