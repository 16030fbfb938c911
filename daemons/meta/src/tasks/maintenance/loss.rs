//! Returning a group to service when parity cannot make up for what it has lost.
//!
//! The *lost* roles are those whose disks are empty or stale, and the others are the *survivors*. To *poison* data,
//! which the protocol calls `Forfeit`, is to make every read of it fail.
//!
//! 1. Commit a roster that names the lost roles. The group serves no file under it, and the writers of files with no
//!    other copy are cut off. If the rest is interrupted, it stays so until the command is run again.
//! 2. Outdate its copy of each file that has another. Have the lost roles poison their share of every file.
//!    A disk that is only stale keeps the files that have not changed without it.
//! 3. Commit a roster in which every server is current.
//! 4. Scrub the group. That brings back each block whose band has k left, and names the files in
//!    which something stays unreadable.

use std::collections::BTreeSet;
use std::time::Duration;

use cpfs_layout::bands::{self, STRIPE_BANDS, Span};
use cpfs_layout::limits::FILE_BYTES;
use cpfs_layout::stripe::StripeMap;
use cpfs_layout::{Code, GroupId, InodeNumber};
use cpfs_net::striping::files::{CopyMap, copy_maps};
use cpfs_proto::command::Kind;
use cpfs_proto::data_request::Operation;
use cpfs_proto::shard_task::Kind as Task;
use cpfs_proto::{FileState, Forfeit, ForfeitedFile, Inode, Inventory, Phase, Roster, SetRoster, Survey};
use tracing::debug;

use super::files::{finding, interrupted, outdate, read_page};
use super::reports::{Reporter, Tracker};
use super::scrub::scrub_groups;
use crate::failure::Failure;
use crate::leader::LeaderContext;
use crate::replicated::state::writers;
use crate::tasks::jobs::sound_end;
use crate::tasks::shards::Emitter;

const POLL: Duration = Duration::from_millis(100);

/// A group that is accepting a loss, under the roster of step 1.
struct Loss<'a> {
    context: &'a LeaderContext,
    group: GroupId,
    roster: &'a Roster,
}

/// The part of a file that the survivors know of.
struct Remains {
    state: FileState,
    /// How many stripes of it they may have.
    stripes: u64,
}

impl Remains {
    /// How much to poison, given how many of the group's stripes a writer said were written. One more may have been
    /// begun on the lost servers alone.
    fn bytes_to_poison(&self, code: Code, declared_stripes: u64) -> u64 {
        ((declared_stripes.max(self.stripes) + 1) * code.stripe_bytes()).min(code.file_bytes())
    }
}

/// `set` has the roster of step 1.
pub async fn accept_loss(
    mut reporter: Reporter,
    group: GroupId,
    set: SetRoster,
) -> Result<Reporter, Failure> {
    let context = reporter.context().clone();
    let roster = set.roster.clone().unwrap_or_default();

    // Step 1.
    debug!(%group, roster.epoch, lost = ?roster.lost, "accepting a loss");
    context.propose(Kind::SetRoster(set.clone())).await?;
    // Every server must have seen this roster before the next.
    context.data_links().ask_all(group, Operation::Forfeit(Forfeit::default())).await.map_err(interrupted)?;

    // Step 2.
    reporter.on_each_shard("marking what is lost", Task::Forfeit(group.0)).await?;
    let is_restored = context.rows().cluster()?.restored;
    if is_restored {
        Loss { context: &context, group, roster: &roster }.poison_arrivals().await?;
    }

    // Step 3.
    let whole =
        Roster { epoch: roster.epoch + 1, disks: roster.disks, code: roster.code, ..Roster::default() };
    context
        .propose(Kind::SetRoster(SetRoster { from_epoch: roster.epoch, roster: Some(whole), ..set }))
        .await?;
    debug!(%group, "waiting for the group to be Ready");
    while context.phase(group)? != Phase::Ready {
        tokio::time::sleep(POLL).await;
    }

    // Step 4.
    scrub_groups(reporter, Some(group)).await
}

/// Step 2, for this shard's files.
pub async fn poison_here(context: LeaderContext, emitter: Emitter, group: GroupId) -> Result<(), Failure> {
    let mut tracker = Tracker::new(emitter);
    let rows = context.copy_rows();
    let cluster = rows.cluster()?;
    let Some(record) = cluster.groups.iter().find(|record| record.id == group.0 && !record.lost.is_empty())
    else {
        return Err(Failure::Interrupted("the group is no longer accepting a loss".to_owned()));
    };
    let loss = Loss { context: &context, group, roster: &record.roster() };
    let mut next = Some(0);
    while let Some(from) = next {
        let page = read_page(&rows, from)?;
        next = page.next;
        let mut files = Vec::new();
        for inode in page.inodes.iter().filter(|inode| inode.groups().any(|own| own == group.0)) {
            let copies = copy_maps(inode).map_err(|unknown| Failure::Refused(unknown.to_string()))?;
            let is_saved = loss.outdate_copies(inode.number(), &copies, cluster.restored).await?;
            if writers::has_lost(inode) && !is_saved {
                // All the keepers of its redo records may be among the lost.
                let problem = "was being written, and may lack its end or its last synced writes";
                tracker.add_findings([finding(inode.number(), problem)]);
            }
            for copy in copies.iter().filter(|copy| loss.affects(copy)) {
                files.push(loss.extent_to_poison(inode, &copy.map, cluster.restored).await?);
            }
        }
        files.retain(|file| file.bytes > 0 || file.lease_generation > 1);
        loss.poison(files).await?;
        tracker.advance(page.inodes.len()).await;
    }
    tracker.report().await;
    Ok(())
}

impl Loss<'_> {
    fn affects(&self, copy: &CopyMap) -> bool {
        copy.map.groups().contains(&self.group)
    }

    /// Outdates a file's copies on this group: those that are behind, and the rest if another can stand in for them.
    /// Returns whether one does.
    async fn outdate_copies(
        &self,
        inode: InodeNumber,
        copies: &[CopyMap],
        is_restored: bool,
    ) -> Result<bool, Failure> {
        outdate(self.context, inode, |copy| self.affects(copy) && !copy.is_current()).await?;
        // A copy that is down may be gone too, and after a restore any may have missed writes.
        let can_stand_in = |copy: &CopyMap| {
            copy.is_current() && !self.affects(copy) && !self.context.data_links().is_down(copy.map.groups())
        };
        if is_restored || !copies.iter().any(can_stand_in) {
            return Ok(false);
        }
        outdate(self.context, inode, |copy| self.affects(copy)).await
    }

    /// A file whose record may be behind its servers is poisoned for as far as it may reach.
    async fn extent_to_poison(
        &self,
        inode: &Inode,
        map: &StripeMap,
        is_restored: bool,
    ) -> Result<ForfeitedFile, Failure> {
        let position = map.groups().iter().position(|own| *own == self.group);
        let bytes_on_group = |end| position.map_or(0, |position| map.bytes_before(position, end));
        let lease_generation = inode.lease_generation + u64::from(writers::has_lost(inode));
        let mut bytes = bytes_on_group(inode.written_end);
        let mut is_changing = !inode.writers.is_empty() || inode.clearing.is_some();
        if is_changing || is_restored {
            let remains = self.remains_of(map.inode()).await?;
            is_changing |= remains.state.newest_generation > inode.lease_generation;
            if is_changing {
                let end = sound_end(inode, [remains.state].into_iter()).min(FILE_BYTES);
                bytes = remains.bytes_to_poison(map.code(), bytes_on_group(end).div_ceil(map.stripe_bytes()));
            }
        }
        Ok(ForfeitedFile { inode: map.inode().0, lease_generation, bytes, unless_current: !is_changing })
    }

    /// Poisons the copies that have come to the group since the backup. They are in no record yet, and fsck will find
    /// them.
    async fn poison_arrivals(&self) -> Result<(), Failure> {
        let code = self.roster.code();
        let mut rest = bands::EVERYTHING;
        while !rest.is_empty() {
            let inventories = self.list_extents(&mut rest).await?;
            let mut filled = BTreeSet::new();
            for file in inventories.iter().flat_map(|inventory| &inventory.files) {
                if file.state.is_some_and(|state| state.share.is_some()) {
                    filled.insert(file.inode());
                }
            }
            let mut files = Vec::new();
            for inode in filled {
                let remains = self.remains_of(inode).await?;
                let width = remains.state.share.map_or(1, |share| share.width.max(1));
                let declared_stripes =
                    remains.state.end.min(FILE_BYTES).div_ceil(code.stripe_bytes() * u64::from(width));
                files.push(ForfeitedFile {
                    inode: inode.0,
                    lease_generation: remains.state.newest_generation,
                    bytes: remains.bytes_to_poison(code, declared_stripes),
                    unless_current: true,
                });
            }
            self.poison(files).await?;
        }
        Ok(())
    }

    /// Has the lost roles poison their share of these files.
    async fn poison(&self, files: Vec<ForfeitedFile>) -> Result<(), Failure> {
        if files.is_empty() {
            return Ok(());
        }
        debug!(group = %self.group, files = files.len(), "poisoning what is lost");
        let call = |role| (role, Operation::Forfeit(Forfeit { files: files.clone() }), Vec::new());
        let plan =
            |_| self.roster.lost.iter().filter_map(|role| self.roster.code().role(*role)).map(call).collect();
        self.context.data_links().call(self.group, plan).await.map_err(interrupted)?;
        Ok(())
    }

    async fn remains_of(&self, stored_as: InodeNumber) -> Result<Remains, Failure> {
        let mut remains = Remains { state: FileState::default(), stripes: 0 };
        let mut rest = bands::whole(stored_as);
        while !rest.is_empty() {
            for inventory in self.list_extents(&mut rest).await? {
                for state in inventory.files.iter().filter_map(|file| file.state) {
                    remains.state = remains.state.merged(state);
                }
                for span in inventory.spans {
                    let end = bands::bands_in(stored_as, &span.into()).end.div_ceil(STRIPE_BANDS);
                    remains.stripes = remains.stripes.max(end);
                }
            }
        }
        Ok(remains)
    }

    /// Asks the survivors what they have in `rest`, and leaves there the part that their answers do not cover.
    async fn list_extents(&self, rest: &mut Span) -> Result<Vec<Inventory>, Failure> {
        let survey = Operation::Survey(Survey { spans: vec![rest.clone().into()] });
        let plan =
            |_| self.roster.presence().current().map(|role| (role, survey.clone(), Vec::new())).collect();
        let answers = self.context.data_links().call(self.group, plan).await.map_err(interrupted)?;
        let inventories: Vec<_> = answers.replies().filter_map(|reply| reply.inventory.clone()).collect();
        let covered = inventories.iter().filter_map(|inventory| inventory.covered);
        rest.start = covered.map(|span| Span::from(span).end).fold(rest.end, u128::min);
        Ok(inventories)
    }
}
