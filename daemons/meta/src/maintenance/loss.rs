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

use cpfs_layout::bands::{self, STRIPE_BANDS, Span};
use cpfs_layout::limits::FILE_BYTES;
use cpfs_layout::stripe::STRIPE_BYTES;
use cpfs_layout::{GroupId, InodeNumber, Role};
use cpfs_net::files::stripe_map;
use cpfs_proto::command::Kind;
use cpfs_proto::data_request::Operation;
use cpfs_proto::{FileState, Forfeit, ForfeitedFile, Inode, Phase, Roster, SetRoster, Survey};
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
    let is_restored = rows.cluster()?.restored;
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
            files.push(forfeited(&duty, inode, group, &roster, is_restored).await?);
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

/// A file whose record may be behind its servers is given up for as far as it may reach.
async fn forfeited(
    duty: &Duty,
    inode: &Inode,
    group: GroupId,
    roster: &Roster,
    is_restored: bool,
) -> Result<ForfeitedFile, Status> {
    let map = stripe_map(inode).map_err(|unknown| Status::failed_precondition(unknown.to_string()))?;
    let share = |end| {
        map.groups()
            .iter()
            .position(|own| *own == group)
            .map_or(0, |position| map.bytes_before(position, end))
    };
    let is_lost = inode.writers.contains(&LOST_WRITER);
    let (lease_generation, mut bytes) =
        (inode.lease_generation + u64::from(is_lost), share(inode.written_end));
    let mut is_changing = is_lost || inode.clearing.is_some();
    if is_changing || is_restored {
        let (state, stripes) = reach(duty, map.inode(), group, roster).await?;
        is_changing |= state.newest_generation > inode.lease_generation;
        if is_changing {
            // One more stripe may have been begun on the lost servers alone.
            let claimed = share(sound_end(inode, [state].into_iter()).min(FILE_BYTES)).div_ceil(STRIPE_BYTES);
            bytes = ((claimed.max(stripes) + 1) * STRIPE_BYTES).min(FILE_BYTES);
        }
    }
    Ok(ForfeitedFile { inode: inode.number, lease_generation, bytes, unless_current: !is_changing })
}

/// What the survivors know of a file, and how many stripes of it they may have.
async fn reach(
    duty: &Duty,
    inode: InodeNumber,
    group: GroupId,
    roster: &Roster,
) -> Result<(FileState, u64), Status> {
    let (mut state, mut stripes, mut rest) = (FileState::default(), 0, bands::whole(inode));
    while !rest.is_empty() {
        let call = |role| (role, Operation::Survey(Survey { spans: vec![rest.clone().into()] }), Vec::new());
        let plan = |_| Role::all().filter(|role| !roster.is_stale((*role).into())).map(call).collect();
        let answers = duty.links.call(group, plan).await.map_err(refused)?;
        rest.start = rest.end;
        for inventory in answers.replies().flat_map(|reply| &reply.inventory) {
            state = inventory.files.iter().filter_map(|file| file.state).fold(state, FileState::merged);
            let ends = inventory
                .spans
                .iter()
                .map(|span| bands::bands_in(inode, &(*span).into()).end.div_ceil(STRIPE_BANDS));
            stripes = ends.fold(stripes, u64::max);
            rest.start =
                inventory.covered.map_or(rest.start, |covered| Span::from(covered).end.min(rest.start));
        }
    }
    Ok((state, stripes))
}
