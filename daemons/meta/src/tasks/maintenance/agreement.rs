//! Comparing a shard's files with what the data servers hold.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use cpfs_layout::bands::{self, EVERYTHING, Span};
use cpfs_layout::spans::SpanSet;
use cpfs_layout::{GroupId, InodeNumber};
use cpfs_net::files::{CopyMap, current_copies, stored_as};
use cpfs_proto::command::Kind;
use cpfs_proto::data_request::Operation;
use cpfs_proto::{
    ClusterRecord, Discard, DiscardedCopy, FileState, Finding, Forfeit, ForfeitedFile, GroupRecord, Inode,
    Inventory, Phase, Reconcile, Survey,
};
use futures::future::try_join_all;

use super::holdings::{Held, Verdict, judge};
use super::{LeaderContext, Tracker, finding, page, refused};
use crate::failure::Failure;
use crate::replicated::store::Rows;
use crate::replicated::store::keys::{self, Counter};
use crate::tasks::jobs::Place;

/// For each inode, what each group that has some of it knows of it.
type Holdings = BTreeMap<u64, BTreeMap<u32, FileState>>;

struct Check {
    context: LeaderContext,
    /// From before any data server was asked.
    rows: Arc<Rows>,
    /// Those that can answer.
    groups: Vec<u32>,
    /// If it is restored no file is being made, so every inode that the rows lack is a stray.
    cluster: ClusterRecord,
    repair: bool,
}

pub async fn check_data(context: LeaderContext, mut tracker: Tracker, repair: bool) -> Result<(), Failure> {
    let rows = context.rows();
    let mut groups = Vec::new();
    let mut is_complete = true;
    let cluster = rows.cluster()?;
    for group in cluster.groups.iter().filter(|group| !group.disks.is_empty()) {
        if context.phase(group.id)? <= Phase::Pending {
            tracker
                .progress
                .findings
                .push(finding(0, format!("group {} was not checked: it is Pending", group.id)));
            is_complete = false;
        } else {
            groups.push(group.id);
        }
    }
    // Since the backup, any file may have moved to a group that cannot be asked.
    let repair = repair && (is_complete || !cluster.restored);
    let check = Check { context, rows, groups, cluster, repair };
    let mut next = Some(0);
    while let Some(first) = next {
        let (holdings, last) = check.survey(first).await?;
        check.compare(first..=last, &holdings, &mut tracker).await?;
        tracker.progress.findings.extend(check.strays(&holdings).await?);
        next = last.checked_add(1);
    }
    tracker.report().await;
    Ok(())
}

impl Check {
    /// What the servers hold from an inode on, and the last inode that this is complete for.
    async fn survey(&self, first: u64) -> Result<(Holdings, u64), Failure> {
        let survey = Survey { spans: vec![(bands::whole(InodeNumber(first)).start..EVERYTHING.end).into()] };
        let surveys: Vec<_> =
            self.groups.iter().map(|group| self.survey_group(*group, survey.clone())).collect();
        let mut holdings = Holdings::new();
        let mut end = EVERYTHING.end;
        for (group, inventories) in self.groups.iter().zip(try_join_all(surveys).await?) {
            for inventory in inventories {
                end = end.min(inventory.covered.map_or(end, |covered| Span::from(covered).end));
                for file in inventory.files {
                    let state = holdings.entry(file.inode).or_default().entry(*group).or_default();
                    *state = state.merged(file.state.unwrap_or_default());
                }
            }
        }
        let last = bands::inode_of(end.saturating_sub(1)).0.max(first);
        // Shard 0 answers for the shards that were added after a backup.
        let is_forgotten = |shard: u8| {
            self.rows.shard == 0 && self.cluster.restored && u32::from(shard) >= self.cluster.shard_count()
        };
        holdings.retain(|inode, _| {
            *inode <= last && (self.rows.is_local(*inode) || is_forgotten(InodeNumber(*inode).shard()))
        });
        Ok((holdings, last))
    }

    /// From at least four servers that were current when they answered.
    async fn survey_group(&self, id: u32, survey: Survey) -> Result<Vec<Inventory>, Failure> {
        loop {
            let answers = self
                .context
                .links
                .ask_all(GroupId(id), Operation::Survey(survey.clone()))
                .await
                .map_err(refused)?;
            let groups = self.context.active.store.rows.read().cluster()?.groups;
            let roster =
                groups.iter().find(|group| group.id == id).map(GroupRecord::roster).unwrap_or_default();
            if !roster.lost.is_empty() {
                return Err(Failure::Interrupted(format!("group {id} is accepting a loss")));
            }
            if roster.epoch == answers.epoch {
                let current =
                    answers.answers.into_iter().filter(|(role, _)| !roster.is_stale((*role).into()));
                return Ok(current.filter_map(|(_, (reply, _))| reply.inventory).collect());
            }
        }
    }

    async fn compare(
        &self,
        numbers: RangeInclusive<u64>,
        holdings: &Holdings,
        tracker: &mut Tracker,
    ) -> Result<(), Failure> {
        let mut next = Some(*numbers.start());
        while let Some(from) = next.filter(|from| numbers.contains(from)) {
            let mut inodes;
            (inodes, next) = page(&self.rows, from)?;
            inodes.retain(|inode| numbers.contains(&inode.number));
            let is_surveyed = |inode: &&Inode| inode.groups().all(|id| self.groups.contains(&id));
            for before in inodes.iter().filter(|inode| inode.layout.is_some()).filter(is_surveyed) {
                let held = holdings.get(&before.number).into_iter().flatten();
                let held = held
                    .map(|(group, state)| (Place { group: *group, is_alternate: false }, *state))
                    .collect();
                // What lies under its alternate number is in another part of the survey.
                if judge(before, &held, &self.cluster) != Verdict::Agrees {
                    tracker.progress.findings.extend(self.compare_file(before).await?);
                }
            }
            tracker.advance(inodes.len()).await;
        }
        Ok(())
    }

    async fn survey_file(&self, inode: InodeNumber) -> Result<Held, Failure> {
        let spans = SpanSet::from_iter([inode, inode.alternate()].map(bands::header))
            .spans()
            .map(Into::into)
            .collect();
        let survey = Survey { spans };
        let mut held = Held::new();
        let surveys: Vec<_> =
            self.groups.iter().map(|group| self.survey_group(*group, survey.clone())).collect();
        for (group, inventories) in self.groups.iter().zip(try_join_all(surveys).await?) {
            for file in inventories.iter().flat_map(|inventory| &inventory.files) {
                let state =
                    held.entry(Place { group: *group, is_alternate: file.inode != inode.0 }).or_default();
                *state = state.merged(file.state.unwrap_or_default());
            }
        }
        Ok(held)
    }

    /// It goes by the record as it is now, which is no older than what the servers said.
    async fn compare_file(&self, before: &Inode) -> Result<Option<Finding>, Failure> {
        let held = self.survey_file(InodeNumber(before.number)).await?;
        // One that has been written or moved since is known to be where its record says.
        let is_unchanged =
            |inode: &Inode| inode.links > 0 && inode.lease_generation == before.lease_generation;
        let Some(inode) = self.context.inode(before.number)?.filter(is_unchanged) else { return Ok(None) };
        let number = inode.number;
        let generation = inode.lease_generation;
        match judge(&inode, &held, &self.cluster) {
            Verdict::Agrees => Ok(None),
            Verdict::Follow(copy, state) => {
                let is_moved = !inode.copies().iter().any(|own| own.groups == copy.groups);
                if self.repair {
                    let reconcile = Reconcile {
                        inode: number,
                        from_generation: generation,
                        state: Some(state),
                        copy: Some(copy),
                    };
                    self.context.active.propose(Kind::Reconcile(reconcile)).await?;
                }
                let problem = if is_moved {
                    "is on other groups than its record says"
                } else if state.newest_generation > generation {
                    "is newer on its data servers than its record"
                } else {
                    "has a copy that may lack some of its data"
                };
                Ok(Some(Finding { repaired: self.repair, ..finding(number, problem) }))
            }
            Verdict::NoData if !self.repair => Ok(Some(finding(number, "has no data on its servers"))),
            Verdict::NoData => {
                self.forfeit(&inode).await?;
                Ok(Some(finding(number, "has no data on its servers; reading it now fails, so delete it")))
            }
        }
    }

    async fn forfeit(&self, inode: &Inode) -> Result<(), Failure> {
        let copies = current_copies(inode).map_err(|unknown| Failure::Refused(unknown.to_string()))?;
        for CopyMap { map, .. } in &copies {
            for (position, group) in map.groups().iter().enumerate() {
                let lease_generation = inode.lease_generation;
                let bytes = map.bytes_before(position, inode.written_end);
                let files = vec![ForfeitedFile {
                    inode: map.inode().0,
                    lease_generation,
                    bytes,
                    unless_current: false,
                }];
                self.context
                    .links
                    .ask_all(*group, Operation::Forfeit(Forfeit { files }))
                    .await
                    .map_err(refused)?;
            }
        }
        Ok(())
    }

    /// The file that data under this number would be of, as it is now.
    fn owner(&self, stored_as: u64) -> Result<Option<Inode>, Failure> {
        let own = self.context.inode(stored_as)?;
        Ok(own
            .or(self.context.inode(InodeNumber(stored_as).alternate().0)?)
            .filter(|inode| inode.layout.is_some()))
    }

    /// Whether a layout or a discard has this place, and if not, the last generation that is stray there.
    fn stray_generation(&self, number: u64, group: u32) -> Result<Option<u64>, Failure> {
        let owner = self.owner(number)?;
        let has_place = |inode: &Inode| {
            inode
                .copies()
                .iter()
                .any(|copy| stored_as(inode.number, copy).0 == number && copy.groups.contains(&group))
        };
        let is_discarded =
            self.context.active.store.rows.read().get(&keys::discard(group, number))?.is_some();
        let is_known = is_discarded || owner.as_ref().is_some_and(has_place);
        let living = owner.filter(|inode| inode.links > 0 || !self.cluster.restored);
        Ok((!is_known).then(|| living.map_or(u64::MAX, |inode| inode.lease_generation)))
    }

    /// Data that belongs to no file. A number that had not been given out is a new file's.
    async fn strays(&self, holdings: &Holdings) -> Result<Vec<Finding>, Failure> {
        let counter = self.rows.get(&keys::counter(Counter::Inode))?.unwrap_or(0);
        let mut strays = BTreeMap::<_, Vec<_>>::new();
        let mut findings = Vec::new();
        let old = holdings
            .iter()
            .filter(|(number, _)| self.cluster.restored || InodeNumber(**number).counter() <= counter);
        for (number, group) in
            old.flat_map(|(number, held)| held.keys().map(|group| (*number, *group))).collect::<Vec<_>>()
        {
            if self.stray_generation(number, group)?.is_none() {
                continue;
            }
            // It may be where its file has moved to since the backup.
            match self.owner(number)?.filter(|owner| self.cluster.restored && owner.links > 0) {
                Some(owner) if self.repair => findings.extend(self.compare_file(&owner).await?),
                Some(_) => continue,
                None => {}
            }
            // It may have been removed since the survey, with its file or after a move.
            let place = Place { group, is_alternate: false };
            if let Some(lease_generation) = self.stray_generation(number, group)?
                && (self.cluster.restored
                    || self.survey_file(InodeNumber(number)).await?.contains_key(&place))
            {
                strays.entry(group).or_default().push(DiscardedCopy { inode: number, lease_generation });
            }
        }
        for (group, copies) in strays {
            let problem = format!("has data on group {group}, and no record that says so");
            findings.extend(
                copies.iter().map(|it| Finding { repaired: self.repair, ..finding(it.inode, &problem) }),
            );
            if self.repair {
                self.context
                    .links
                    .ask_all(GroupId(group), Operation::Discard(Discard { copies }))
                    .await
                    .map_err(refused)?;
            }
        }
        Ok(findings)
    }
}
