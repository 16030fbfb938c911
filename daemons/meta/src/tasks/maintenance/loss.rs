//! Returning a group to service when parity cannot make up for what it has lost.
//!
//! 1. Commit a roster that names the lost roles. The group serves no file under it, and the writers
//!    of files with no other copy are cut off. If the rest is interrupted, it stays so until the command is run again.
//! 2. Outdate its copy of each file that has another. Have the lost roles make their share of every file
//!    unreadable. A disk that is only stale keeps the files that have not changed without it.
//! 3. Commit a roster with five current servers.
//! 4. Scrub the group. That brings back each block whose band lost no other, and names the files in
//!    which something stays unreadable.

use std::collections::BTreeSet;
use std::time::Duration;

use cpfs_layout::bands::{self, STRIPE_BANDS, Span};
use cpfs_layout::limits::FILE_BYTES;
use cpfs_layout::stripe::{STRIPE_BYTES, StripeMap};
use cpfs_layout::{GroupId, InodeNumber, Role};
use cpfs_net::files::{CopyMap, copy_maps};
use cpfs_proto::command::Kind;
use cpfs_proto::data_request::Operation;
use cpfs_proto::shard_task::Kind as Task;
use cpfs_proto::{FileState, Forfeit, ForfeitedFile, Inode, Inventory, Phase, Roster, SetRoster, Survey};

use super::scrub::scrub_groups;
use super::{LeaderContext, Reporter, Tracker, finding, page, refused};
use crate::failure::Failure;
use crate::replicated::state::LOST_WRITER;
use crate::tasks::jobs::sound_end;

const POLL: Duration = Duration::from_millis(100);

pub async fn accept_loss(mut reporter: Reporter, id: u32, set: SetRoster) -> Result<Reporter, Failure> {
    let context = reporter.context.clone();
    let group = GroupId(id);
    let roster = set.roster.clone().unwrap_or_default();
    context.active.propose(Kind::SetRoster(set.clone())).await?;
    // All five must have seen this roster before the next.
    context.links.ask_all(group, Operation::Forfeit(Forfeit::default())).await.map_err(refused)?;
    reporter.on_each_shard("marking what is lost", Task::Forfeit(id)).await?;
    if context.rows().cluster()?.restored {
        forfeit_arrivals(&context, group, &roster).await?;
    }
    let whole = Roster { epoch: roster.epoch + 1, disks: roster.disks, absence: None, lost: Vec::new() };
    context
        .active
        .propose(Kind::SetRoster(SetRoster { from_epoch: roster.epoch, roster: Some(whole), ..set }))
        .await?;
    while context.phase(id)? != Phase::Ready {
        tokio::time::sleep(POLL).await;
    }
    scrub_groups(reporter, Some(id)).await
}

/// Step 2, for this shard's files.
pub async fn forfeit_here(context: LeaderContext, mut tracker: Tracker, id: u32) -> Result<(), Failure> {
    let rows = context.rows();
    let group = GroupId(id);
    let cluster = rows.cluster()?;
    let over = || Failure::Interrupted("the group is no longer accepting a loss".to_owned());
    let roster =
        cluster.groups.iter().find(|it| it.id == id && !it.lost.is_empty()).ok_or_else(over)?.roster();
    let is_restored = cluster.restored;
    let mut next = Some(0);
    while let Some(from) = next {
        let (inodes, mut files);
        (inodes, next) = page(&rows, from)?;
        files = Vec::new();
        for inode in inodes.iter().filter(|inode| inode.groups().any(|own| own == id)) {
            let is_here = |copy: &CopyMap| copy.map.groups().contains(&group);
            let copies = copy_maps(inode).map_err(|unknown| Failure::Refused(unknown.to_string()))?;
            // One that is down may be gone too, and after a restore any may have missed writes.
            let is_heir =
                |it: &CopyMap| it.is_current() && !is_here(it) && !context.links.is_down(it.map.groups());
            context.outdate(inode.number, |copy| is_here(copy) && !copy.is_current()).await?;
            let is_saved =
                !is_restored && copies.iter().any(is_heir) && context.outdate(inode.number, is_here).await?;
            if inode.writers.contains(&LOST_WRITER) && !is_saved {
                tracker
                    .progress
                    .findings
                    .push(finding(inode.number, "was being written, and may lack its end"));
            }
            for copy in copies.iter().filter(|copy| is_here(copy)) {
                files.push(forfeited(&context, inode, &copy.map, group, &roster, is_restored).await?);
            }
        }
        files.retain(|file| file.bytes > 0 || file.lease_generation > 1);
        forfeit(&context, group, &roster, files).await?;
        tracker.advance(inodes.len()).await;
    }
    tracker.report().await;
    Ok(())
}

async fn forfeit(
    context: &LeaderContext,
    group: GroupId,
    roster: &Roster,
    files: Vec<ForfeitedFile>,
) -> Result<(), Failure> {
    if !files.is_empty() {
        let call = |role| (role, Operation::Forfeit(Forfeit { files: files.clone() }), Vec::new());
        let plan = |_| roster.lost.iter().copied().filter_map(Role::new).map(call).collect();
        context.links.call(group, plan).await.map_err(refused)?;
    }
    Ok(())
}

/// Copies that have come to the group since the backup are in no record yet, and fsck will find them.
async fn forfeit_arrivals(context: &LeaderContext, group: GroupId, roster: &Roster) -> Result<(), Failure> {
    let mut rest = bands::EVERYTHING;
    while !rest.is_empty() {
        let inventories = survey(context, group, roster, &mut rest).await?;
        let mut files = Vec::new();
        let listed = inventories.iter().flat_map(|inventory| &inventory.files);
        let filled = listed
            .filter(|file| file.state.is_some_and(|state| state.share.is_some()))
            .map(|file| file.inode);
        for inode in filled.collect::<BTreeSet<_>>() {
            let (state, stripes) = reach(context, InodeNumber(inode), group, roster).await?;
            let width = state.share.map_or(1, |share| share.width.max(1));
            let claimed = state.end.min(FILE_BYTES).div_ceil(STRIPE_BYTES * u64::from(width));
            let lease_generation = state.newest_generation;
            let bytes = ((claimed.max(stripes) + 1) * STRIPE_BYTES).min(FILE_BYTES);
            files.push(ForfeitedFile { inode, lease_generation, bytes, unless_current: true });
        }
        forfeit(context, group, roster, files).await?;
    }
    Ok(())
}

/// Asks the survivors about some keys, and leaves in `rest` those that their answers do not cover.
async fn survey(
    context: &LeaderContext,
    group: GroupId,
    roster: &Roster,
    rest: &mut Span,
) -> Result<Vec<Inventory>, Failure> {
    let question = Operation::Survey(Survey { spans: vec![rest.clone().into()] });
    let survivors = || Role::all().filter(|role| !roster.is_stale((*role).into()));
    let plan = |_| survivors().map(|role| (role, question.clone(), Vec::new())).collect();
    let answers = context.links.call(group, plan).await.map_err(refused)?;
    let inventories: Vec<_> = answers.replies().filter_map(|reply| reply.inventory.clone()).collect();
    rest.start =
        inventories.iter().filter_map(|it| it.covered).map(|it| Span::from(it).end).fold(rest.end, u128::min);
    Ok(inventories)
}

/// A file whose record may be behind its servers is given up for as far as it may reach.
async fn forfeited(
    context: &LeaderContext,
    inode: &Inode,
    map: &StripeMap,
    group: GroupId,
    roster: &Roster,
    is_restored: bool,
) -> Result<ForfeitedFile, Failure> {
    let share = |end| {
        map.groups()
            .iter()
            .position(|own| *own == group)
            .map_or(0, |position| map.bytes_before(position, end))
    };
    let is_lost = inode.writers.contains(&LOST_WRITER);
    let lease_generation = inode.lease_generation + u64::from(is_lost);
    let mut bytes = share(inode.written_end);
    let mut is_changing = !inode.writers.is_empty() || inode.clearing.is_some();
    if is_changing || is_restored {
        let (state, stripes) = reach(context, map.inode(), group, roster).await?;
        is_changing |= state.newest_generation > inode.lease_generation;
        if is_changing {
            // One more stripe may have been begun on the lost servers alone.
            let claimed = share(sound_end(inode, [state].into_iter()).min(FILE_BYTES)).div_ceil(STRIPE_BYTES);
            bytes = ((claimed.max(stripes) + 1) * STRIPE_BYTES).min(FILE_BYTES);
        }
    }
    Ok(ForfeitedFile { inode: map.inode().0, lease_generation, bytes, unless_current: !is_changing })
}

/// What the survivors know of a file, and how many stripes of it they may have.
async fn reach(
    context: &LeaderContext,
    inode: InodeNumber,
    group: GroupId,
    roster: &Roster,
) -> Result<(FileState, u64), Failure> {
    let mut state = FileState::default();
    let mut stripes = 0;
    let mut rest = bands::whole(inode);
    while !rest.is_empty() {
        for inventory in survey(context, group, roster, &mut rest).await? {
            state = inventory.files.iter().filter_map(|file| file.state).fold(state, FileState::merged);
            let ends = inventory
                .spans
                .iter()
                .map(|span| bands::bands_in(inode, &(*span).into()).end.div_ceil(STRIPE_BANDS));
            stripes = ends.fold(stripes, u64::max);
        }
    }
    Ok((state, stripes))
}
