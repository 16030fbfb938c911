//! Comparing a shard's files with what the data servers hold.
//!
//! A `Survey` asks a server to list its extents, and the `Inventory` that answers it has each file's state there.
//! A *stray* is data that no layout and no discard accounts for. To *poison* data, which the protocol calls
//! `Forfeit`, is to make every read of it fail.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use cpfs_layout::bands::{self, EVERYTHING, Span};
use cpfs_layout::spans::SpanSet;
use cpfs_layout::{GroupId, InodeNumber};
use cpfs_net::striping::Answers;
use cpfs_net::striping::files::{CopyMap, current_copies, stored_as};
use cpfs_proto::command::Kind;
use cpfs_proto::data_request::Operation;
use cpfs_proto::{
    ClusterRecord, Discard, DiscardedCopy, FileState, Finding, Forfeit, ForfeitedFile, GroupRecord, Inode,
    Inventory, LayoutCopy, Phase, Reconcile, Survey,
};
use futures::future::try_join_all;

use super::files::{finding, interrupted, read_page};
use super::holdings::{Held, Judgement, judge};
use super::reports::Tracker;
use crate::failure::Failure;
use crate::leader::LeaderContext;
use crate::leader::coordinator::Place;
use crate::replicated::store::Rows;
use crate::replicated::store::keys::{self, Counter};
use crate::tasks::shards::Emitter;

/// The files that the data servers hold under a range of numbers.
struct Holdings {
    /// It lists all that is stored under these.
    numbers: RangeInclusive<u64>,
    /// For each number, the state on each group that has some of it.
    files: BTreeMap<InodeNumber, BTreeMap<GroupId, FileState>>,
}

/// A check of one shard's files.
struct Check {
    context: LeaderContext,
    /// The rows from before any data server was asked.
    rows: Arc<Rows>,
    /// The groups that can answer.
    groups: Vec<GroupId>,
    /// If it is restored no file is being made, so every inode that the rows lack is a stray.
    cluster: ClusterRecord,
    repair: bool,
}

/// This shard's share of the check.
pub async fn check_data(context: LeaderContext, emitter: Emitter, repair: bool) -> Result<(), Failure> {
    let mut tracker = Tracker::new(emitter);
    let rows = context.copy_rows();
    let cluster = rows.cluster()?;
    let mut groups = Vec::new();
    let mut has_skipped_group = false;
    for record in cluster.groups.iter().filter(|record| !record.disks.is_empty()) {
        let group = GroupId(record.id);
        if context.phase(group)? <= Phase::Pending {
            let problem = format!("group {group} was not checked: it is Pending");
            tracker.add_findings([Finding { problem, ..Finding::default() }]);
            has_skipped_group = true;
        } else {
            groups.push(group);
        }
    }
    // Since the backup, any file may have moved to a group that cannot be asked.
    let repair = repair && !(has_skipped_group && cluster.restored);
    let check = Check { context, rows, groups, cluster, repair };
    let mut next = Some(0);
    while let Some(first) = next {
        let holdings = check.list_from(first).await?;
        check.compare(&holdings, &mut tracker).await?;
        tracker.add_findings(check.find_strays(&holdings).await?);
        next = holdings.numbers.end().checked_add(1);
    }
    tracker.report().await;
    Ok(())
}

impl Check {
    /// What the servers hold of this shard's files, from one number on, for as far as they all answer at once.
    async fn list_from(&self, first: u64) -> Result<Holdings, Failure> {
        let survey = Survey { spans: vec![(bands::whole(InodeNumber(first)).start..EVERYTHING.end).into()] };
        let mut files = BTreeMap::<InodeNumber, BTreeMap<GroupId, FileState>>::new();
        let mut end = EVERYTHING.end;
        for (group, inventories) in self.groups.iter().zip(self.list_groups(&survey).await?) {
            for inventory in inventories {
                if let Some(covered) = inventory.covered {
                    end = end.min(Span::from(covered).end);
                }
                for file in inventory.files {
                    let state = files.entry(file.inode()).or_default().entry(*group).or_default();
                    *state = state.merged(file.state.unwrap_or_default());
                }
            }
        }
        let last = bands::inode_of(end.saturating_sub(1)).0.max(first);
        files.retain(|number, _| number.0 <= last && self.answers_for(*number));
        Ok(Holdings { numbers: first..=last, files })
    }

    /// A shard answers for its own numbers. Shard 0 also answers for the shards that were added after a backup.
    fn answers_for(&self, number: InodeNumber) -> bool {
        let is_forgotten = self.cluster.restored && u32::from(number.shard()) >= self.cluster.shard_count();
        self.rows.is_local(number) || (is_forgotten && self.context.shard() == 0)
    }

    /// What the groups hold of one file, under both its numbers.
    async fn list_file(&self, inode: InodeNumber) -> Result<Held, Failure> {
        let headers = SpanSet::from_iter([inode, inode.alternate()].map(bands::header));
        let survey = Survey { spans: headers.spans().map(Into::into).collect() };
        let mut held = Held::new();
        for (group, inventories) in self.groups.iter().zip(self.list_groups(&survey).await?) {
            for file in inventories.iter().flat_map(|inventory| &inventory.files) {
                let place = Place { group: group.0, is_alternate: file.inode() != inode };
                let state = held.entry(place).or_default();
                *state = state.merged(file.state.unwrap_or_default());
            }
        }
        Ok(held)
    }

    /// Each group's inventories, in the order of `self.groups`.
    async fn list_groups(&self, survey: &Survey) -> Result<Vec<Vec<Inventory>>, Failure> {
        let listing: Vec<_> = self.groups.iter().map(|group| self.list_group(*group, survey)).collect();
        try_join_all(listing).await
    }

    /// The inventories of at least four servers that were current when they answered.
    async fn list_group(&self, group: GroupId, survey: &Survey) -> Result<Vec<Inventory>, Failure> {
        loop {
            let answers = self.ask_all(group, Operation::Survey(survey.clone())).await?;
            let records = self.context.rows().cluster()?.groups;
            let record = records.iter().find(|record| record.id == group.0);
            let roster = record.map(GroupRecord::roster).unwrap_or_default();
            if !roster.lost.is_empty() {
                return Err(Failure::Interrupted(format!("group {group} is accepting a loss")));
            }
            if roster.epoch == answers.epoch {
                let current =
                    answers.answers.into_iter().filter(|(role, _)| !roster.is_stale((*role).into()));
                return Ok(current.filter_map(|(_, (reply, _))| reply.inventory).collect());
            }
        }
    }

    async fn ask_all(&self, group: GroupId, operation: Operation) -> Result<Answers, Failure> {
        self.context.data_links().ask_all(group, operation).await.map_err(interrupted)
    }

    /// Compares each file in the range with what the servers hold.
    async fn compare(&self, holdings: &Holdings, tracker: &mut Tracker) -> Result<(), Failure> {
        let mut next = Some(*holdings.numbers.start());
        while let Some(from) = next
            && holdings.numbers.contains(&from)
        {
            let mut page = read_page(&self.rows, from)?;
            next = page.next;
            page.inodes.retain(|inode| holdings.numbers.contains(&inode.number));
            for inode in &page.inodes {
                let is_listed = inode.groups().all(|id| self.groups.contains(&GroupId(id)));
                if inode.layout.is_none() || !is_listed {
                    continue;
                }
                let mut held = Held::new();
                for (group, state) in holdings.files.get(&inode.number()).into_iter().flatten() {
                    held.insert(Place { group: group.0, is_alternate: false }, *state);
                }
                // What lies under its alternate number is in another range, so a mismatch needs a closer look.
                if judge(inode, &held, &self.cluster) != Judgement::Agrees {
                    tracker.add_findings(self.compare_file(inode).await?);
                }
            }
            tracker.advance(page.inodes.len()).await;
        }
        Ok(())
    }

    /// Looks closely at one file, and repairs it if that was asked for. It goes by the record as it is now, which is
    /// no older than what the servers said.
    async fn compare_file(&self, before: &Inode) -> Result<Option<Finding>, Failure> {
        let number = before.number();
        let held = self.list_file(number).await?;
        let Some(inode) = self.context.inode(number)? else { return Ok(None) };
        // A file that has been written or moved since is known to be where its record says.
        if inode.links == 0 || inode.lease_generation != before.lease_generation {
            return Ok(None);
        }
        match judge(&inode, &held, &self.cluster) {
            Judgement::Agrees => Ok(None),
            Judgement::Follow(copy, state) => Ok(Some(self.follow(&inode, copy, state).await?)),
            Judgement::NoData if !self.repair => Ok(Some(finding(number, "has no data on its servers"))),
            Judgement::NoData => {
                self.poison(&inode).await?;
                Ok(Some(finding(number, "has no data on its servers; reading it now fails, so delete it")))
            }
        }
    }

    /// Reports a file that should go by one copy. A repair makes its record say so.
    async fn follow(&self, inode: &Inode, copy: LayoutCopy, state: FileState) -> Result<Finding, Failure> {
        let is_moved = !inode.copies().iter().any(|own| own.groups == copy.groups);
        let problem = if is_moved {
            "is on other groups than its record says"
        } else if state.newest_generation > inode.lease_generation {
            "is newer on its data servers than its record"
        } else {
            "has a copy that may lack some of its data"
        };
        if self.repair {
            let reconcile = Reconcile {
                inode: inode.number,
                from_generation: inode.lease_generation,
                state: Some(state),
                copy: Some(copy),
            };
            self.context.propose(Kind::Reconcile(reconcile)).await?;
        }
        Ok(Finding { repaired: self.repair, ..finding(inode.number(), problem) })
    }

    /// Poisons a file that has lost all its data, which would otherwise read as zeros.
    async fn poison(&self, inode: &Inode) -> Result<(), Failure> {
        let copies = current_copies(inode).map_err(|unknown| Failure::Refused(unknown.to_string()))?;
        for CopyMap { map, .. } in &copies {
            for (position, group) in map.groups().iter().enumerate() {
                let file = ForfeitedFile {
                    inode: map.inode().0,
                    lease_generation: inode.lease_generation,
                    bytes: map.bytes_before(position, inode.written_end),
                    unless_current: false,
                };
                self.ask_all(*group, Operation::Forfeit(Forfeit { files: vec![file] })).await?;
            }
        }
        Ok(())
    }

    /// The file that data under this number would be of, as it is now.
    fn owner(&self, number: InodeNumber) -> Result<Option<Inode>, Failure> {
        let own = self.context.inode(number)?;
        let alternate = self.context.inode(number.alternate())?;
        Ok(own.or(alternate).filter(|inode| inode.layout.is_some()))
    }

    /// The last generation that is stray under this number on this group. `None` if a layout or a discard has that
    /// place.
    fn stray_generation(&self, number: InodeNumber, group: GroupId) -> Result<Option<u64>, Failure> {
        let owner = self.owner(number)?;
        if self.context.rows().get(&keys::discard(group.0, number))?.is_some() {
            return Ok(None);
        }
        let Some(owner) = owner else { return Ok(Some(u64::MAX)) };
        let is_here =
            |copy: &LayoutCopy| stored_as(owner.number, copy) == number && copy.groups.contains(&group.0);
        if owner.copies().iter().any(is_here) {
            return Ok(None);
        }
        let is_living = owner.links > 0 || !self.cluster.restored;
        Ok(Some(if is_living { owner.lease_generation } else { u64::MAX }))
    }

    /// Reports the strays among the holdings. A repair discards them.
    async fn find_strays(&self, holdings: &Holdings) -> Result<Vec<Finding>, Failure> {
        let last_counter = self.rows.get(&keys::counter(Counter::Inode))?.unwrap_or(0);
        let mut strays = BTreeMap::<GroupId, Vec<DiscardedCopy>>::new();
        let mut findings = Vec::new();
        for (&number, states) in &holdings.files {
            // A number that had not been given out is a new file's.
            if !self.cluster.restored && number.counter() > last_counter {
                continue;
            }
            for &group in states.keys() {
                if let Some(stray) = self.find_stray(number, group, &mut findings).await? {
                    strays.entry(group).or_default().push(stray);
                }
            }
        }
        for (group, copies) in strays {
            let problem = format!("has data on group {group}, and no record that says so");
            for copy in &copies {
                findings.push(Finding { repaired: self.repair, ..finding(copy.inode(), &problem) });
            }
            if self.repair {
                self.ask_all(group, Operation::Discard(Discard { copies })).await?;
            }
        }
        Ok(findings)
    }

    /// Returns what to discard, if the data under this number on this group is a stray.
    async fn find_stray(
        &self,
        number: InodeNumber,
        group: GroupId,
        findings: &mut Vec<Finding>,
    ) -> Result<Option<DiscardedCopy>, Failure> {
        if self.stray_generation(number, group)?.is_none() {
            return Ok(None);
        }
        // It may be where its file has moved to since the backup.
        if let Some(owner) = self.owner(number)?
            && self.cluster.restored
            && owner.links > 0
        {
            if !self.repair {
                return Ok(None);
            }
            findings.extend(self.compare_file(&owner).await?);
        }
        let Some(lease_generation) = self.stray_generation(number, group)? else { return Ok(None) };
        // It may have been removed since it was listed, with its file or after a move.
        let place = Place { group: group.0, is_alternate: false };
        if !self.cluster.restored && !self.list_file(number).await?.contains_key(&place) {
            return Ok(None);
        }
        Ok(Some(DiscardedCopy { inode: number.0, lease_generation }))
    }
}
